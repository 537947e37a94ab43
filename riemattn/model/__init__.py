"""What a fit decides and learns: the plan, the recipes' base classes and the fitted model.

This package is private, and knows nothing of the estimators that use it.
"""

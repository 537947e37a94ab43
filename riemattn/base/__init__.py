"""The base classes of the estimators, which implement the scikit-learn and skorch protocols.

This package is private.
"""

"""Read and check what users pass: X, y, weights, groups and settings.

The transformers and the estimators share this private package, so that they accept the same inputs and
raise the same errors. Start with ``reading`` for X, ``training_set`` for the other arguments of ``fit``,
and ``settings`` for the constructors' arguments.
"""

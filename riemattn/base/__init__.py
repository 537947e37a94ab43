"""The scikit-learn and skorch protocols that all the estimators share. Private."""

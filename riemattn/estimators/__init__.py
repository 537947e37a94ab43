"""The networks as scikit-learn classifiers and regressors, built on skorch."""

from riemattn.estimators.matt import MAttClassifier, MAttRegressor

__all__ = ["MAttClassifier", "MAttRegressor"]

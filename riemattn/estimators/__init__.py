"""The networks as scikit-learn classifiers and regressors, built on skorch."""

from riemattn.estimators.coratt import CorAttClassifier, CorAttRegressor
from riemattn.estimators.matt import MAttClassifier, MAttRegressor

__all__ = ["CorAttClassifier", "CorAttRegressor", "MAttClassifier", "MAttRegressor"]

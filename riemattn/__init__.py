"""Decode EEG with Riemannian geometry and attention, as scikit-learn estimators."""

from riemattn.estimators import MAttClassifier, MAttRegressor

__version__ = "0.1.0"
__all__ = ["MAttClassifier", "MAttRegressor"]

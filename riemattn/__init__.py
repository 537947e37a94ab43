"""Decode EEG with Riemannian geometry and attention, as scikit-learn estimators."""

from riemattn.estimators import CorAttClassifier, CorAttRegressor, MAttClassifier, MAttRegressor
from riemattn.features import (
    CorrelationMatrices,
    Covariances,
    FilterBank,
    FilterBankDE,
    PCARankReducer,
    Recenter,
    TangentSpace,
)

__version__ = "0.1.0"
__all__ = [
    "CorAttClassifier",
    "CorAttRegressor",
    "CorrelationMatrices",
    "Covariances",
    "FilterBank",
    "FilterBankDE",
    "MAttClassifier",
    "MAttRegressor",
    "PCARankReducer",
    "Recenter",
    "TangentSpace",
]

"""Decode EEG with Riemannian geometry and attention, as scikit-learn estimators."""

from riemattn.cleaning.cleaner import Cleaner
from riemattn.estimators import (
    BiMAClassifier,
    BiMARegressor,
    CorAttClassifier,
    CorAttRegressor,
    MAttClassifier,
    MAttRegressor,
    SpatioTemporalFusionClassifier,
    SpatioTemporalFusionRegressor,
    SPDTransNetClassifier,
    SPDTransNetRegressor,
    WindowedClassifier,
    WindowedRegressor,
)
from riemattn.features import (
    CorrelationMatrices,
    Covariances,
    FilterBank,
    FilterBankDE,
    PCARankReducer,
    Recenter,
    TangentSpace,
)
from riemattn.inputs.sequence import EpochSequence

__version__ = "0.1.0"
__all__ = [
    "BiMAClassifier",
    "BiMARegressor",
    "Cleaner",
    "CorAttClassifier",
    "CorAttRegressor",
    "CorrelationMatrices",
    "Covariances",
    "EpochSequence",
    "FilterBank",
    "FilterBankDE",
    "MAttClassifier",
    "MAttRegressor",
    "PCARankReducer",
    "Recenter",
    "SPDTransNetClassifier",
    "SPDTransNetRegressor",
    "SpatioTemporalFusionClassifier",
    "SpatioTemporalFusionRegressor",
    "TangentSpace",
    "WindowedClassifier",
    "WindowedRegressor",
]

"""Decode EEG with Riemannian geometry and attention, as scikit-learn estimators."""

from riemattn.cleaning.cleaner import Cleaner
from riemattn.estimators import (
    BiMAClassifier,
    BiMARegressor,
    ClassicalClassifier,
    ClassicalRegressor,
    CorAttClassifier,
    CorAttRegressor,
    MAttClassifier,
    MAttRegressor,
    NetworkClassifier,
    NetworkRegressor,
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
from riemattn.inputs.versioning import VERSION

__version__ = VERSION
__all__ = [
    "BiMAClassifier",
    "BiMARegressor",
    "ClassicalClassifier",
    "ClassicalRegressor",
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
    "NetworkClassifier",
    "NetworkRegressor",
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

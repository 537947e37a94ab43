"""The public scikit-learn classifiers and regressors, which ``riemattn`` exports.

Each model's file holds its settings and its recipe, the object that says how to build the model from
them. The methods that all the models share, such as ``fit`` and ``predict``, are in ``riemattn.base``.
"""

from riemattn.estimators.bima import BiMAClassifier, BiMARegressor
from riemattn.estimators.classical import ClassicalClassifier, ClassicalRegressor
from riemattn.estimators.coratt import CorAttClassifier, CorAttRegressor
from riemattn.estimators.fusion import SpatioTemporalFusionClassifier, SpatioTemporalFusionRegressor
from riemattn.estimators.matt import MAttClassifier, MAttRegressor
from riemattn.estimators.own import NetworkClassifier, NetworkRegressor
from riemattn.estimators.spdtransnet import SPDTransNetClassifier, SPDTransNetRegressor
from riemattn.estimators.windowed import WindowedClassifier, WindowedRegressor

__all__ = [
    "BiMAClassifier",
    "BiMARegressor",
    "ClassicalClassifier",
    "ClassicalRegressor",
    "CorAttClassifier",
    "CorAttRegressor",
    "MAttClassifier",
    "MAttRegressor",
    "NetworkClassifier",
    "NetworkRegressor",
    "SPDTransNetClassifier",
    "SPDTransNetRegressor",
    "SpatioTemporalFusionClassifier",
    "SpatioTemporalFusionRegressor",
    "WindowedClassifier",
    "WindowedRegressor",
]

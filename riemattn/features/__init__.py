"""The public scikit-learn transformers, from trials to filtered bands, matrices and feature vectors."""

from riemattn.features.covariances import CorrelationMatrices, Covariances
from riemattn.features.entropy import FilterBankDE
from riemattn.features.filter_bank import FilterBank
from riemattn.features.rank import PCARankReducer
from riemattn.features.recenter import Recenter
from riemattn.features.tangent import TangentSpace

__all__ = [
    "CorrelationMatrices",
    "Covariances",
    "FilterBank",
    "FilterBankDE",
    "PCARankReducer",
    "Recenter",
    "TangentSpace",
]

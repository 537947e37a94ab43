"""The five networks and their layers, as plain ``torch.nn.Module`` classes.

The estimators build and train these networks. They can also be used in any torch training loop, and the
layers can be combined into a network of your own for :class:`~riemattn.NetworkClassifier`.
"""

from riemattn.nn.bima import BiMA
from riemattn.nn.coratt import CorAtt, CorrelationAttention
from riemattn.nn.front_end import FrontEnd
from riemattn.nn.fusion import SpatioTemporalFusion
from riemattn.nn.masked_attention import MaskedSelfAttention
from riemattn.nn.matrices import (
    BiMap,
    Correlations,
    EigenvalueFloor,
    SegmentCovariances,
    TangentVectors,
    TraceNorm,
)
from riemattn.nn.matt import MAtt, SPDAttention
from riemattn.nn.pooling import AttentionPooling
from riemattn.nn.spdtransnet import SPDTransNet
from riemattn.nn.structured_attention import StructurePreservingAttention

__all__ = [
    "AttentionPooling",
    "BiMA",
    "BiMap",
    "CorAtt",
    "CorrelationAttention",
    "Correlations",
    "EigenvalueFloor",
    "FrontEnd",
    "MAtt",
    "MaskedSelfAttention",
    "SPDAttention",
    "SPDTransNet",
    "SegmentCovariances",
    "SpatioTemporalFusion",
    "StructurePreservingAttention",
    "TangentVectors",
    "TraceNorm",
]

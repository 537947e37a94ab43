"""The networks as plain ``torch.nn.Module`` classes, for use without the estimators."""

from riemattn.nn.bima import BiMA
from riemattn.nn.coratt import CorAtt
from riemattn.nn.fusion import SpatioTemporalFusion
from riemattn.nn.matt import MAtt
from riemattn.nn.spdtransnet import SPDTransNet

__all__ = ["BiMA", "CorAtt", "MAtt", "SPDTransNet", "SpatioTemporalFusion"]

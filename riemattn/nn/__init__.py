"""The networks as plain ``torch.nn.Module`` classes, for use without the estimators."""

from riemattn.nn.coratt import CorAtt
from riemattn.nn.matt import MAtt

__all__ = ["CorAtt", "MAtt"]

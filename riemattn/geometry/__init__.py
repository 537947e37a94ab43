"""Stateless, differentiable functions on batches of symmetric matrices, in plain torch.

The networks, the transformers and the classical decoders are built on this package. Only the names in
``__all__`` are public.
"""

from riemattn.geometry.affine import riemannian_mean
from riemattn.geometry.correlation import off_exp, off_log, scaled_exp, scaled_log
from riemattn.geometry.linalg import eigh
from riemattn.geometry.spectral import expm, floor_eigenvalues, invsqrtm, logm, sqrtm

__all__ = [
    "eigh",
    "expm",
    "floor_eigenvalues",
    "invsqrtm",
    "logm",
    "off_exp",
    "off_log",
    "riemannian_mean",
    "scaled_exp",
    "scaled_log",
    "sqrtm",
]

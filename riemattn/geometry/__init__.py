"""Stateless, differentiable functions on batches of symmetric matrices."""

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

"""Stateless, differentiable functions on batches of symmetric matrices."""

from riemattn.geometry.linalg import eigh
from riemattn.geometry.spectral import expm, floor_eigenvalues, invsqrtm, logm, sqrtm

__all__ = ["eigh", "expm", "floor_eigenvalues", "invsqrtm", "logm", "sqrtm"]

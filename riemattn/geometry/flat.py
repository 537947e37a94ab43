"""Symmetric matrices as points of a flat space, where the logarithmic geometries do their work."""

import math

import torch
from torch import Tensor

from riemattn.backend.constants import constant
from riemattn.geometry.precision import full_precision


def upper_triangle(matrices: Tensor, *, diagonal: bool = True, isometric: bool = False) -> Tensor:
    """List the entries of the upper triangle, row by row.

    Parameters
    ----------
    matrices : Tensor, shape (..., n, n)
        Symmetric.
    diagonal : bool, default=True
        Whether to keep the diagonal.
    isometric : bool, default=False
        Whether to weight the other entries by the square root of 2, which keeps the norm.

    Returns
    -------
    Tensor, shape (..., n (n + 1) / 2), or (..., n (n - 1) / 2) without the diagonal
        The entries.
    """
    places, weights = _triangle(matrices.shape[-1], diagonal, matrices.dtype, matrices.device)
    entries = matrices.flatten(-2).gather(-1, places.expand(*matrices.shape[:-2], -1))
    return entries * weights if isometric else entries


@constant
def _triangle(
    n: int, diagonal: bool, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Give the places of the upper triangle in a flattened matrix, and their isometric weights."""
    rows, columns = torch.triu_indices(n, n, int(not diagonal), device=device)
    return rows * n + columns, (1 + (rows != columns).to(dtype)).sqrt()


def from_upper_triangle(vectors: Tensor, *, diagonal: bool = True) -> Tensor:
    """Undo the isometric :func:`upper_triangle`: (..., entries) to (..., n, n)."""
    n = math.isqrt(8 * vectors.shape[-1] + 1) // 2 + int(not diagonal)
    rows, columns = torch.triu_indices(n, n, int(not diagonal), device=vectors.device)
    matrices = vectors.new_zeros(*vectors.shape[:-1], n, n)
    entries = torch.where(rows == columns, vectors, vectors / math.sqrt(2))
    matrices[..., rows, columns] = matrices[..., columns, rows] = entries
    return matrices


@full_precision
def pairwise_distances(left: Tensor, right: Tensor) -> Tensor:
    """Measure the Frobenius distance of every pair.

    Parameters
    ----------
    left : Tensor, shape (..., n_left, n, n)
        Matrices.
    right : Tensor, shape (..., n_right, n, n)
        Matrices.

    Returns
    -------
    Tensor, shape (..., n_left, n_right)
        The distances. Their gradient is zero where two matrices coincide.
    """
    # The differences are taken one by one, as expanding their squares would cancel digits.
    mode = "donot_use_mm_for_euclid_dist"
    return torch.cdist(left.flatten(-2), right.flatten(-2), compute_mode=mode)


@full_precision
def congruence(matrices: Tensor, maps: Tensor) -> Tensor:
    """Compute ``W A W^T`` for several maps, as two large products instead of many small ones.

    Parameters
    ----------
    matrices : Tensor, shape (..., n, n)
        The symmetric matrices ``A``.
    maps : Tensor, shape (n_maps, k, n)
        The maps ``W``.

    Returns
    -------
    Tensor, shape (n_maps, ..., k, k)
        Every matrix under every map.
    """
    n_maps, k, n = maps.shape
    if matrices.shape[-2:] != (n, n):
        raise ValueError(
            f"Expected matrices (..., {n}, {n}); got the shape {tuple(matrices.shape)}."
        )
    half = (maps @ matrices.reshape(-1, n).mT).view(n_maps, -1, n)
    whole = (half @ maps.mT).view(n_maps, k, -1, k)
    return whole.transpose(1, 2).reshape(n_maps, *matrices.shape[:-2], k, k)


def symmetric(matrices: Tensor) -> Tensor:
    """Average matrices (..., n, n) with their transposes, so that both triangles count alike."""
    return (matrices + matrices.mT) / 2


def identity_like(matrices: Tensor) -> Tensor:
    """Give the identity (n, n) that suits matrices (..., n, n). It is shared: do not write to it."""
    return _identity(matrices.shape[-1], matrices.dtype, matrices.device)


@constant
def _identity(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(n, dtype=dtype, device=device)


def diagonal_of(matrices: Tensor) -> Tensor:
    """View the diagonals (..., n) of matrices (..., n, n)."""
    return matrices.diagonal(dim1=-2, dim2=-1)


def in_chunks(tensor: Tensor, size: int) -> tuple[Tensor, ...]:
    """Split the first axis, except in a graph, which has to leave its length free."""
    return (tensor,) if torch.compiler.is_compiling() else tensor.split(size)

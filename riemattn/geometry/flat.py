"""Euclidean operations on batches of symmetric matrices: vectorisation, distances and congruence.

Once a logarithm has mapped matrices to a flat space, these are all that is needed to work with them.
The rest of ``geometry``, the networks, the transformers and the classical decoders use them.
"""

import math

import torch
from torch import Tensor

from riemattn.backend.constants import cached_constant
from riemattn.geometry.precision import full_precision


def upper_triangle(matrices: Tensor, *, diagonal: bool = True, isometric: bool = False) -> Tensor:
    """Return the entries of each matrix's upper triangle as a vector, row by row.

    Parameters
    ----------
    matrices : Tensor, shape (..., n, n)
        Symmetric.
    diagonal : bool, default=True
        Whether to keep the diagonal.
    isometric : bool, default=False
        Whether to multiply the off-diagonal entries by the square root of 2, so that the norm of the
        vector equals the Frobenius norm of the matrix.

    Returns
    -------
    Tensor, shape (..., n (n + 1) / 2), or (..., n (n - 1) / 2) without the diagonal
        The entries.
    """
    indices, weights = _triangle_indices(
        matrices.shape[-1], diagonal, matrices.dtype, matrices.device
    )
    entries = matrices.flatten(-2).gather(-1, indices.expand(*matrices.shape[:-2], -1))
    return entries * weights if isometric else entries


@cached_constant
def _triangle_indices(
    n: int, diagonal: bool, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Return the indices of the upper triangle in a flattened matrix, and their isometric weights."""
    rows, columns = torch.triu_indices(n, n, int(not diagonal), device=device)
    return rows * n + columns, (1 + (rows != columns).to(dtype)).sqrt()


def from_upper_triangle(vectors: Tensor, *, diagonal: bool = True) -> Tensor:
    """Rebuild symmetric matrices (..., n, n) from the vectors of ``upper_triangle(isometric=True)``."""
    n = math.isqrt(8 * vectors.shape[-1] + 1) // 2 + int(not diagonal)
    rows, columns = torch.triu_indices(n, n, int(not diagonal), device=vectors.device)
    matrices = vectors.new_zeros(*vectors.shape[:-1], n, n)
    entries = torch.where(rows == columns, vectors, vectors / math.sqrt(2))
    matrices[..., rows, columns] = matrices[..., columns, rows] = entries
    return matrices


@full_precision
def pairwise_distances(left: Tensor, right: Tensor) -> Tensor:
    """Compute the Frobenius distance between every matrix in ``left`` and every matrix in ``right``.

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
    # Subtract directly. The faster |a|^2 - 2 a.b + |b|^2 loses precision for nearby matrices.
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
    left_product = (maps @ matrices.reshape(-1, n).mT).view(n_maps, -1, n)
    product = (left_product @ maps.mT).view(n_maps, k, -1, k)
    return product.transpose(1, 2).reshape(n_maps, *matrices.shape[:-2], k, k)


def symmetric(matrices: Tensor) -> Tensor:
    """Return the symmetric part ``(A + A^T) / 2`` of matrices (..., n, n)."""
    return (matrices + matrices.mT) / 2


def identity_like(matrices: Tensor) -> Tensor:
    """Return the identity (n, n) with the size, dtype and device of matrices (..., n, n).

    The result is cached and shared between callers, so do not modify it in place.
    """
    return _identity(matrices.shape[-1], matrices.dtype, matrices.device)


@cached_constant
def _identity(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(n, dtype=dtype, device=device)


def diagonal_of(matrices: Tensor) -> Tensor:
    """Return a view (..., n) of the diagonals of matrices (..., n, n)."""
    return matrices.diagonal(dim1=-2, dim2=-1)


def in_chunks(tensor: Tensor, size: int) -> tuple[Tensor, ...]:
    """Split a tensor along its first axis into chunks of at most ``size`` rows.

    While torch traces a graph the tensor stays whole, because splitting would fix the graph's batch size.
    """
    return (tensor,) if torch.compiler.is_compiling() else tensor.split(size)

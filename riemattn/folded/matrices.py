"""The few matrix functions that the folded networks need."""

import functools

import numpy as np
from numpy.typing import NDArray

from riemattn.backend.matrices import jacobi_eigh
from riemattn.geometry.linalg import MAX_SIZE


def eigh(matrices: NDArray) -> tuple[NDArray, NDArray]:
    """Give eigenvalues (n_matrices, n) and eigenvectors (n_matrices, n, n), as rows."""
    if matrices.shape[-1] > MAX_SIZE:
        values, vectors = np.linalg.eigh(matrices)
        return values, vectors.mT
    values, vectors = np.empty(matrices.shape[:2], matrices.dtype), np.empty_like(matrices)
    jacobi_eigh(matrices, values, vectors)
    return values, vectors


def compose(values: NDArray, vectors: NDArray) -> NDArray:
    """Undo :func:`eigh`."""
    return (vectors.mT * values[..., None, :]) @ vectors


@functools.cache
def triangle(size: int) -> tuple[NDArray, NDArray]:
    """Give the flat indices of the upper triangle, and the weights that keep the norm."""
    rows, columns = np.triu_indices(size)
    return rows * size + columns, np.where(rows == columns, 1, 2**0.5).astype(np.float32)

"""Compiled linear algebra on many small matrices at once, called by ``geometry.linalg``.

LAPACK takes one matrix at a time, and a row of 20 numbers cannot fill a vector unit. Here ``LANES``
matrices are stored as one ``block[column, row, lane]``, so each scalar operation of the textbook
algorithm becomes a vector operation (see ``backend.simd``) and all matrices advance in lockstep.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from riemattn.backend.compilation import compiled
from riemattn.backend.simd import (
    LANES,
    aligned_zeros,
    copysign,
    load,
    maximum,
    sqrt,
    store,
)

MAX_SWEEPS = 30  # Jacobi's method usually converges in under ten sweeps.
# The stopping threshold of Jacobi's method, in machine epsilons. It can exceed one because it is
# compared with an upper bound on the error, and that bound is far from tight.
TOLERANCE = 16


@compiled
def jacobi_eigh(matrices: NDArray, values: NDArray, vectors: NDArray) -> None:
    """Diagonalise symmetric matrices by one-sided Jacobi rotations of their Cholesky factors.

    If ``A = L L^T`` and rotations make the columns of ``L`` orthogonal, then the columns point
    along the eigenvectors of ``A``, and their squared lengths are the eigenvalues. A matrix that is not
    positive definite is first shifted by a multiple of the identity.

    Parameters
    ----------
    matrices : ndarray, shape (n_matrices, n, n)
        Finite and symmetric; the lower triangle is read.
    values : ndarray, shape (n_matrices, n)
        Receives the eigenvalues, ascending.
    vectors : ndarray, shape (n_matrices, n, n)
        Receives the eigenvectors, as rows.
    """
    n_matrices, n, _ = matrices.shape
    eps = np.finfo(matrices.dtype).eps
    source, block = aligned_zeros(n, n, matrices), aligned_zeros(n, n, matrices)
    squared_norms = np.empty((n, LANES), matrices.dtype)
    rotations = np.empty((n, 2, LANES), matrices.dtype)
    scale, maxima = np.empty(LANES, matrices.dtype), np.empty((2, LANES), matrices.dtype)
    for start in range(0, n_matrices, LANES):
        _copy_to_block(matrices, start, source)
        _normalise(source, scale)
        shift = _factorise_shifted(source, block, eps)
        _squared_norms(block, squared_norms)
        for _ in range(MAX_SWEEPS):
            _sweep(block, squared_norms, rotations, maxima)
            _squared_norms(block, squared_norms)
            # A rotation disturbs pairs that were already made orthogonal. So the cosines left after a
            # sweep are bounded by its largest cosine times the tangent of its largest rotation.
            if not (maxima[0] * maxima[1] > (TOLERANCE * eps) ** 2).any():
                break
        ranks = _ranks(squared_norms)
        for j in range(n):
            inverse_length = 1 / sqrt(load(squared_norms, (j,)))
            for i in range(n):
                store(block, (j, i), load(block, (j, i)) * inverse_length)
        for lane in range(min(LANES, n_matrices - start)):
            for j in range(n):
                rank = ranks[j, lane]
                values[start + lane, rank] = (squared_norms[j, lane] - shift[lane]) * scale[lane]
                for i in range(n):
                    vectors[start + lane, rank, i] = block[j, i, lane]


@compiled
def cholesky_solve(matrices: NDArray, vectors: NDArray, solutions: NDArray) -> None:
    """Solve ``A x = b`` by Cholesky factorisation. ``x`` is NaN where ``A`` is not positive definite.

    Parameters
    ----------
    matrices : ndarray, shape (n_matrices, n, n)
        The matrices ``A``.
    vectors : ndarray, shape (n_matrices, n)
        The right-hand sides ``b``.
    solutions : ndarray, shape (n_matrices, n)
        Receives ``x``.
    """
    n_matrices, n = vectors.shape
    block, x = aligned_zeros(n, n, matrices), np.zeros((n, LANES), matrices.dtype)
    for start in range(0, n_matrices, LANES):
        n_used = min(LANES, n_matrices - start)
        _copy_to_block(matrices, start, block)
        _cholesky(block)
        for lane in range(n_used):
            for i in range(n):
                x[i, lane] = vectors[start + lane, i]
        for i in range(n):  # Forward substitution with L.
            total = load(x, (i,))
            for k in range(i):
                total -= load(block, (k, i)) * load(x, (k,))
            store(x, (i,), total / load(block, (i, i)))
        for i in range(n - 1, -1, -1):  # Back substitution with L^T.
            total = load(x, (i,))
            for k in range(i + 1, n):
                total -= load(block, (i, k)) * load(x, (k,))
            store(x, (i,), total / load(block, (i, i)))
        for lane in range(n_used):
            for i in range(n):
                solutions[start + lane, i] = x[i, lane]


@compiled
def _copy_to_block(matrices: NDArray, start: int, block: NDArray) -> None:
    """Copy the lower triangles of ``LANES`` matrices from ``start`` on; spare lanes repeat the last one."""
    for lane in range(LANES):
        index = min(start + lane, len(matrices) - 1)
        for row in range(len(block)):
            for column in range(row + 1):
                block[column, row, lane] = matrices[index, row, column]


@compiled
def _normalise(block: NDArray, scale: NDArray) -> None:
    """Divide each matrix by its largest absolute entry, and write that divisor to ``scale`` (LANES,).

    Later products then neither overflow nor underflow, whatever the units of the data.
    """
    n = len(block)
    largest = load(block, (0, 0)) * 0 + np.finfo(block.dtype).tiny
    for j in range(n):
        for i in range(j, n):
            largest = maximum(copysign(load(block, (j, i)), 1), largest)
    for j in range(n):
        for i in range(j, n):
            store(block, (j, i), load(block, (j, i)) / largest)
    store(scale, (), largest)


@compiled
def _cholesky(block: NDArray) -> None:
    """Overwrite each matrix with its Cholesky factor, which holds NaN if it is not positive definite."""
    for j in range(len(block)):
        for i in range(j, len(block)):
            entry = load(block, (j, i))
            for k in range(j):
                entry -= load(block, (k, i)) * load(block, (k, j))
            store(block, (j, i), sqrt(entry) if i == j else entry / load(block, (j, j)))


@compiled
def _factorise_shifted(source: NDArray, block: NDArray, eps: float) -> NDArray:
    """Write the Cholesky factor of ``A + shift I`` to ``block``, for each matrix ``A`` in ``source``.

    Return the shifts (LANES,). A shift is zero if ``A`` is positive definite, and otherwise large enough
    to make the sum so.
    """
    n = len(block)
    shift = np.zeros(LANES, block.dtype)
    for _ in range(2):
        for j in range(n):
            for i in range(n):
                store(block, (j, i), load(source, (j, i)))
            store(block, (j, j), load(block, (j, j)) + load(shift, ()))
        _cholesky(block)
        is_definite = np.ones(LANES, np.bool_)
        for j in range(n):
            for lane in range(LANES):
                is_definite[lane] &= block[j, j, lane] > eps
        if is_definite.all():
            break
        squares = load(shift, ()) * 0
        for j in range(n):
            for i in range(j, n):
                squares += load(source, (j, i)) * load(source, (j, i))
        store(shift, (), sqrt(2 * squares) + 0.1)  # The Frobenius norm bounds every eigenvalue.
        for lane in range(LANES):
            if is_definite[lane]:
                shift[lane] = 0
    return shift


@compiled
def _squared_norms(block: NDArray, squared_norms: NDArray) -> None:
    """Write the squared length of each column to ``squared_norms`` (n, LANES)."""
    for j in range(len(block)):
        store(squared_norms, (j,), _dot(block, j, j))


@compiled
def _dot(block: NDArray, p: int, q: int) -> Any:
    """Return the dot product of the columns ``p`` and ``q``, as a vector with one lane for each matrix."""
    total = load(block, (p, 0)) * load(block, (q, 0))
    for i in range(1, len(block)):
        total += load(block, (p, i)) * load(block, (q, i))
    return total


@compiled
def _sweep(block: NDArray, squared_norms: NDArray, rotations: NDArray, maxima: NDArray) -> None:
    """Rotate each pair of columns once, so that the two become orthogonal.

    ``squared_norms`` (n, LANES) is kept up to date, and ``rotations`` (n, 2, LANES) is workspace. For the
    stopping test, ``maxima[0]`` receives the largest squared cosine between two columns, and ``maxima[1]``
    the largest squared tangent of a rotation.
    """
    n = len(block)
    maxima[:] = 0
    # Pairs (p, q) with the same p + q share no column. Each of the three inner loops handles all such
    # pairs, so that the processor can overlap their independent operations.
    for index_sum in range(1, 2 * n - 2):
        first, stop = max(0, index_sum - n + 1), (index_sum + 1) // 2
        for p in range(first, stop):
            store(rotations, (p, 0), _dot(block, p, index_sum - p))
        for p in range(first, stop):
            q = index_sum - p
            a, b = load(squared_norms, (p,)), load(squared_norms, (q,))
            dot = load(rotations, (p, 0))
            half_gap = (b - a) * 0.5
            radius = sqrt(half_gap * half_gap + dot * dot) + 1e-30
            tan = dot / (half_gap + copysign(radius, half_gap))
            cos = 1 / sqrt(1 + tan * tan)
            store(maxima, (0,), maximum(dot * dot / (a * b), load(maxima, (0,))))
            store(maxima, (1,), maximum(tan * tan, load(maxima, (1,))))
            store(rotations, (p, 0), cos * tan / (1 + cos))
            store(rotations, (p, 1), cos * tan)
            store(squared_norms, (p,), a - tan * dot)
            store(squared_norms, (q,), b + tan * dot)
        for p in range(first, stop):
            q = index_sum - p
            # Rutishauser's form of the rotation, with the tangent of half the angle. In the usual
            # form, a cosine that rounds to one would lengthen the columns.
            half_tan, sin = load(rotations, (p, 0)), load(rotations, (p, 1))
            for i in range(n):
                x, y = load(block, (p, i)), load(block, (q, i))
                store(block, (p, i), x - sin * (y + half_tan * x))
                store(block, (q, i), y + sin * (x - half_tan * y))


@compiled
def _ranks(norms: NDArray) -> NDArray:
    """Return the rank (n, LANES) of each column within its matrix, in ascending order of ``norms``."""
    ranks = np.zeros(norms.shape, np.uint32)
    for j in range(len(norms)):
        for k in range(j):
            for lane in range(LANES):
                is_smaller = np.uint32(norms[j, lane] < norms[k, lane])
                ranks[k, lane] += is_smaller
                ranks[j, lane] += np.uint32(1) - is_smaller
    return ranks

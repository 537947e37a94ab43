"""Compiled linear algebra that works on many small matrices at once.

LAPACK takes one matrix at a time, and a row of 20 numbers cannot fill a vector unit. Here ``LANES``
matrices are stored as one ``block[column, row, lane]``, so each scalar operation of the textbook
algorithm becomes a vector operation and all matrices advance in lockstep.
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

MAX_SWEEPS = 30  # Jacobi's method converges in under ten.
LEAK = 16  # In rounding errors. The bound that it limits is far from tight.


@compiled
def jacobi_eigh(matrices: NDArray, values: NDArray, vectors: NDArray) -> None:
    """Diagonalise by one-sided Jacobi rotations of the Cholesky factor.

    If ``A = L L^T`` and rotations make the columns of ``L`` orthogonal, these are the
    eigenvectors of ``A`` and their squared lengths its eigenvalues.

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
    norms, rotations = np.empty((n, LANES), matrices.dtype), np.empty((n, 2, LANES), matrices.dtype)
    scale, worst = np.empty(LANES, matrices.dtype), np.empty((2, LANES), matrices.dtype)
    for start in range(0, n_matrices, LANES):
        _gather(matrices, start, source)
        _normalise(source, scale)
        shift = _factorise_shifted(source, block, eps)
        _squared_norms(block, norms)
        for _ in range(MAX_SWEEPS):
            _sweep(block, norms, rotations, worst)
            _squared_norms(block, norms)
            # What a sweep leaves is at most its largest cosine, leaked by its largest rotation.
            if not (worst[0] * worst[1] > (LEAK * eps) ** 2).any():
                break
        ranks = _ranks(norms)
        for j in range(n):
            inverse_length = 1 / sqrt(load(norms, (j,)))
            for i in range(n):
                store(block, (j, i), load(block, (j, i)) * inverse_length)
        for lane in range(min(LANES, n_matrices - start)):
            for j in range(n):
                rank = ranks[j, lane]
                values[start + lane, rank] = (norms[j, lane] - shift[lane]) * scale[lane]
                for i in range(n):
                    vectors[start + lane, rank, i] = block[j, i, lane]


@compiled
def cholesky_solve(matrices: NDArray, vectors: NDArray, solutions: NDArray) -> None:
    """Solve ``A x = b`` for positive definite ``A``; any other gives NaN.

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
        used = min(LANES, n_matrices - start)
        _gather(matrices, start, block)
        _cholesky(block)
        for lane in range(used):
            for i in range(n):
                x[i, lane] = vectors[start + lane, i]
        for i in range(n):
            total = load(x, (i,))
            for k in range(i):
                total -= load(block, (k, i)) * load(x, (k,))
            store(x, (i,), total / load(block, (i, i)))
        for i in range(n - 1, -1, -1):
            total = load(x, (i,))
            for k in range(i + 1, n):
                total -= load(block, (i, k)) * load(x, (k,))
            store(x, (i,), total / load(block, (i, i)))
        for lane in range(used):
            for i in range(n):
                solutions[start + lane, i] = x[i, lane]


@compiled
def _gather(matrices: NDArray, start: int, block: NDArray) -> None:
    """Copy lower triangles into the block; spare lanes repeat the last matrix."""
    for lane in range(LANES):
        index = min(start + lane, len(matrices) - 1)
        for row in range(len(block)):
            for column in range(row + 1):
                block[column, row, lane] = matrices[index, row, column]


@compiled
def _normalise(block: NDArray, scale: NDArray) -> None:
    """Divide each matrix by its largest entry, so that no unit overflows."""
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
    """Overwrite each matrix with its factor. One that is not positive definite gets NaN."""
    for j in range(len(block)):
        for i in range(j, len(block)):
            entry = load(block, (j, i))
            for k in range(j):
                entry -= load(block, (k, i)) * load(block, (k, j))
            store(block, (j, i), sqrt(entry) if i == j else entry / load(block, (j, j)))


@compiled
def _factorise_shifted(source: NDArray, block: NDArray, eps: float) -> NDArray:
    """Put Cholesky factors in ``block``, shifting what has none, and return the shifts."""
    n = len(block)
    shift = np.zeros(LANES, block.dtype)
    for _ in range(2):
        for j in range(n):
            for i in range(n):
                store(block, (j, i), load(source, (j, i)))
            store(block, (j, j), load(block, (j, j)) + load(shift, ()))
        _cholesky(block)
        definite = np.ones(LANES, np.bool_)
        for j in range(n):
            for lane in range(LANES):
                definite[lane] &= block[j, j, lane] > eps
        if definite.all():
            break
        squares = load(shift, ()) * 0
        for j in range(n):
            for i in range(j, n):
                squares += load(source, (j, i)) * load(source, (j, i))
        store(shift, (), sqrt(2 * squares) + 0.1)  # The Frobenius norm bounds every eigenvalue.
        for lane in range(LANES):
            if definite[lane]:
                shift[lane] = 0
    return shift


@compiled
def _squared_norms(block: NDArray, norms: NDArray) -> None:
    for j in range(len(block)):
        store(norms, (j,), _dot(block, j, j))


@compiled
def _dot(block: NDArray, p: int, q: int) -> Any:
    total = load(block, (p, 0)) * load(block, (q, 0))
    for i in range(1, len(block)):
        total += load(block, (p, i)) * load(block, (q, i))
    return total


@compiled
def _sweep(block: NDArray, norms: NDArray, rotations: NDArray, worst: NDArray) -> None:
    """Make each pair of columns orthogonal once, noting the largest squared cosine and tangent."""
    n = len(block)
    worst[:] = 0
    # Pairs with the same p + q share no column, so each stage overlaps the latencies of many.
    for total in range(1, 2 * n - 2):
        first, stop = max(0, total - n + 1), (total + 1) // 2
        for p in range(first, stop):
            store(rotations, (p, 0), _dot(block, p, total - p))
        for p in range(first, stop):
            a, b, dot = load(norms, (p,)), load(norms, (total - p,)), load(rotations, (p, 0))
            half_gap = (b - a) * 0.5
            radius = sqrt(half_gap * half_gap + dot * dot) + 1e-30
            tan = dot / (half_gap + copysign(radius, half_gap))
            cos = 1 / sqrt(1 + tan * tan)
            store(worst, (0,), maximum(dot * dot / (a * b), load(worst, (0,))))
            store(worst, (1,), maximum(tan * tan, load(worst, (1,))))
            store(rotations, (p, 0), cos * tan / (1 + cos))
            store(rotations, (p, 1), cos * tan)
            store(norms, (p,), a - tan * dot)
            store(norms, (total - p,), b + tan * dot)
        for p in range(first, stop):
            # Rutishauser's form: a cosine that rounds to one would lengthen the columns.
            half_tan, sin = load(rotations, (p, 0)), load(rotations, (p, 1))
            for i in range(n):
                x, y = load(block, (p, i)), load(block, (total - p, i))
                store(block, (p, i), x - sin * (y + half_tan * x))
                store(block, (total - p, i), y + sin * (x - half_tan * y))


@compiled
def _ranks(norms: NDArray) -> NDArray:
    """Give each column its place in ascending order."""
    ranks = np.zeros(norms.shape, np.uint32)
    for j in range(len(norms)):
        for k in range(j):
            for lane in range(LANES):
                before = np.uint32(norms[j, lane] < norms[k, lane])
                ranks[k, lane] += before
                ranks[j, lane] += np.uint32(1) - before
    return ranks

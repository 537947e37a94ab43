"""Batched eigendecompositions and linear solves, each by the fastest solver for its shape and device.

Batches of small matrices on the CPU go to the numba kernels in ``backend.matrices``, and all others to
torch. The other modules of ``geometry`` are built on these functions.
"""

import math

import numpy as np
import torch
from torch import Tensor

from riemattn.backend.matrices import cholesky_solve, jacobi_eigh
from riemattn.backend.threads import run_in_threads
from riemattn.geometry.precision import full_precision

# For fewer or larger matrices than this, LAPACK was measured to be as fast as the numba kernels.
MIN_BATCH = 6
MAX_SIZE = 48


@full_precision
def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Diagonalise symmetric matrices.

    No gradient flows through the result, because eigenvectors are not differentiable at repeated
    eigenvalues. Differentiate a matrix function such as :func:`logm` instead.

    Parameters
    ----------
    matrices : Tensor, shape (..., n, n)
        Symmetric, of any definiteness. A matrix with NaN or infinite entries gets NaN eigenvalues.

    Returns
    -------
    values : Tensor, shape (..., n)
        Eigenvalues, ascending.
    vectors : Tensor, shape (..., n, n)
        Eigenvectors, as columns.

    See Also
    --------
    logm : A function of the eigenvalues, with a gradient.

    Examples
    --------
    >>> import torch
    >>> from riemattn import geometry
    >>> C = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
    >>> torch.allclose(geometry.eigh(C)[0], torch.tensor([0.5, 1.5]), atol=1e-3)
    True
    """
    matrices = matrices.detach()
    require_square(matrices)
    # A traced graph can hold neither the numba kernels nor a branch that depends on the values.
    if torch.compiler.is_compiling():
        return _lapack_eigh(matrices)
    on_cpu = matrices.is_cpu
    if not on_cpu or not math.isfinite(matrices.sum()):
        is_not_finite = ~matrices.isfinite().flatten(-2).all(-1, keepdim=True)
        finite = matrices.masked_fill(is_not_finite.unsqueeze(-1), 0)
        values, vectors = _cpu_eigh(finite) if on_cpu else _device_eigh(finite)
        return values.masked_fill(is_not_finite, torch.nan), vectors
    return _cpu_eigh(matrices)


def require_square(matrices: Tensor) -> None:
    """Raise a ``ValueError`` unless the tensor has the shape (..., n, n)."""
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(f"Expected square matrices (..., n, n), got {tuple(matrices.shape)}.")


def solve_positive(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Solve ``A x = b`` for positive definite ``A``, without a gradient.

    Parameters
    ----------
    matrices : Tensor, shape (..., n, n)
        The matrices ``A``.
    vectors : Tensor, shape (..., n)
        The right-hand sides ``b``.

    Returns
    -------
    Tensor, shape (..., n)
        The solutions; NaN where ``A`` is not positive definite.
    """
    matrices, vectors, n = matrices.detach(), vectors.detach(), vectors.shape[-1]
    if not _prefers_numba(matrices):
        factor, failed = torch.linalg.cholesky_ex(matrices)
        halfway = torch.linalg.solve_triangular(factor, vectors.unsqueeze(-1), upper=False)
        solutions = torch.linalg.solve_triangular(factor.mT, halfway, upper=True).squeeze(-1)
        # Mark failures with NaN, computed as 0 / 0. A NaN constant would be copied from the host, and
        # torch 2.8 cannot export one.
        is_solved = (failed == 0).to(solutions.dtype).unsqueeze(-1)
        return solutions * (is_solved / is_solved)
    solutions = vectors.new_empty(vectors.shape)
    cholesky_solve(
        matrices.contiguous().view(-1, n, n).numpy(),
        vectors.contiguous().view(-1, n).numpy(),
        solutions.view(-1, n).numpy(),
    )
    return solutions


def _prefers_numba(matrices: Tensor) -> bool:
    """Check whether the numba kernels can take these matrices, and are faster on them than LAPACK."""
    return (
        not torch.compiler.is_compiling()
        and matrices.is_cpu
        and matrices.shape[-1] <= MAX_SIZE
        and matrices.shape[:-2].numel() >= MIN_BATCH
    )


def _device_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Diagonalise matrices on their GPU, and fall back on the CPU if the GPU's solver fails."""
    try:
        return torch.linalg.eigh(matrices)
    except RuntimeError as error:
        if not isinstance(error, torch.linalg.LinAlgError) and "cusolver" not in str(error).lower():
            raise
    # CUDA's solver can fail to converge on repeated eigenvalues, which the CPU's solvers handle.
    values, vectors = _cpu_eigh(matrices.cpu())
    return values.to(matrices.device), vectors.to(matrices.device)


def _lapack_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    # Double precision costs LAPACK little, and makes it as accurate as the Jacobi kernel.
    values, vectors = torch.linalg.eigh(matrices.double())
    return values.to(matrices.dtype), vectors.to(matrices.dtype)


def _cpu_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Diagonalise finite matrices on the CPU, by the Jacobi kernel or by LAPACK."""
    if not _prefers_numba(matrices):
        return _lapack_eigh(matrices)
    n = matrices.shape[-1]
    flat = np.ascontiguousarray(matrices.numpy()).reshape(-1, n, n)
    values, vectors = np.empty(flat.shape[:2], flat.dtype), np.empty_like(flat)
    run_in_threads(
        lambda rows: jacobi_eigh(flat[rows], values[rows], vectors[rows]), len(flat), 20 * n**3
    )
    return (
        torch.from_numpy(values.reshape(matrices.shape[:-1])),
        torch.from_numpy(vectors.reshape(matrices.shape).mT),
    )

"""Solve for the diagonal matrices that ``off_exp`` and ``scaled_log`` in ``geometry.correlation`` need.

Neither diagonal has a closed form, so both are found by Newton's method. The gradients come from implicit
differentiation at the solution, and not from backpropagation through the iterations.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor
from torch.autograd.function import FunctionCtx, once_differentiable

from riemattn.geometry.flat import diagonal_of, in_chunks
from riemattn.geometry.linalg import eigh, solve_positive
from riemattn.geometry.precision import full_precision
from riemattn.geometry.spectral import EXP, from_eigendecomposition, scale_in_eigenbasis

MAX_STEPS = 100  # Newton's method needs far fewer, unless it cannot converge.
# The off-log solver usually needs about four steps. If it needs many more, rounding errors are stalling
# it, so it continues in float64.
STEPS_BEFORE_FLOAT64 = 9
# On a GPU each convergence test has to wait for the device. So a solver tests only at these intervals,
# which are the numbers of steps that it usually needs on EEG.
STEPS_PER_DEVICE_TEST = {"off-log": 3, "log-scaled": 10}
# An exported graph cannot test for convergence, so it takes several times the usual number of steps.
EXPORTED_STEPS = {"off-log": 12, "log-scaled": 30}


def exp_with_unit_diagonal(points: Tensor, tol: float | None) -> Tensor:
    """Compute ``exp(S + D)`` (..., n, n), with the diagonal ``D`` that gives the result a unit diagonal.

    ``S`` is ``points``, which must be symmetric. If ``tol`` is None, the tolerance follows from the dtype.
    """
    return _UnitDiagonalExp.apply(points, tol or _default_tolerance(points))


def unit_row_sum_scaling(correlations: Tensor, tol: float | None) -> Tensor:
    """Find the positive ``x`` (..., n) with ``C x = 1 / x``, for correlation matrices ``C`` (..., n, n).

    Every row of ``diag(x) C diag(x)`` then sums to one. If ``tol`` is None, the tolerance follows from the
    dtype.
    """
    return _RowSumScaling.apply(correlations, tol or _default_tolerance(correlations))


def _default_tolerance(matrices: Tensor) -> float:
    return 1e-10 if matrices.dtype == torch.float64 else 1e-4


def _should_stop(residual: Tensor, tol: float, step: int, solver: str) -> bool:
    """Check whether the named solver has converged or run out of steps, and warn if it has run out."""
    if residual.is_meta:  # A meta tensor holds no values, and one step runs every operation.
        return step > 0
    if torch.compiler.is_exporting():
        return step == EXPORTED_STEPS[solver]
    is_test_due = step > 0 and step % STEPS_PER_DEVICE_TEST[solver] == 0
    if not (residual.is_cpu or is_test_due or step == MAX_STEPS):
        return False
    # Ignore NaN residuals: more steps cannot repair such a matrix, and its result will be NaN too.
    max_error = float(residual.abs().nan_to_num(0).max()) if residual.numel() else 0.0
    if max_error > tol and step == MAX_STEPS:
        warnings.warn(
            f"The {solver} solver did not converge in {MAX_STEPS} steps: its relative error is "
            f"{max_error:.1e}, above {tol:.1e}. The matrices are nearly singular; raise `shrinkage` "
            "or work in float64.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return max_error <= tol or step == MAX_STEPS


def _hessians_in_chunks(vectors: Tensor, loewner: Tensor) -> Iterator[Tensor]:
    """Yield :func:`_diagonal_hessian` for a few matrices at a time, so that the products fit in cache."""
    n = vectors.shape[-1]
    rows, columns = torch.triu_indices(n, n, device=vectors.device)
    # The sum is symmetric in i and j, so take only the pairs i <= j, and count those with i < j twice.
    weights = (loewner[:, rows, columns] * torch.where(rows == columns, 1, 2)).sqrt_()
    size = max(1, (2**18 if vectors.device.type == "cpu" else 2**26) // n**3)
    for basis, weight in zip(in_chunks(vectors.mT, size), in_chunks(weights, size), strict=True):
        products = basis.index_select(1, rows).mul_(basis.index_select(1, columns))
        products.mul_(weight.unsqueeze(-1))
        yield products.mT @ products


def _diagonal_hessian(vectors: Tensor, loewner: Tensor) -> Tensor:
    """Return the Jacobian (n_matrices, n, n) of ``diag(exp(A))`` with respect to ``diag(A)``.

    It is ``H_ab = sum_ij U_ai U_aj U_bi U_bj K_ij``, where ``U`` holds the eigenvectors of ``A``, and
    ``K`` (``loewner``) the divided differences of the exponential at the eigenvalues. ``H`` is positive
    definite, as it is also the Hessian of ``trace(exp(A))``.
    """
    return torch.cat(list(_hessians_in_chunks(vectors, loewner)))


class _UnitDiagonalExp(torch.autograd.Function):
    """Solves ``log diag(exp(S + D)) = 0`` for the diagonal ``D``, here called ``shift``."""

    @staticmethod
    def forward(ctx: FunctionCtx, points: Tensor, tol: float) -> Tensor:
        matrices = points.reshape(-1, *points.shape[-2:])
        shift = fallback_shift = torch.zeros_like(matrices[..., 0])
        best_error = torch.full_like(shift[..., :1], torch.inf)
        for step in range(MAX_STEPS + 1):
            if step == STEPS_BEFORE_FLOAT64:
                matrices = matrices.double()
            values, vectors = eigh(matrices + shift.diag_embed())
            largest = values[..., -1:]  # Subtracted, so that the exponential cannot overflow.
            diagonal = (vectors.square() * (values - largest).exp().unsqueeze(-2)).sum(-1)
            residual = diagonal.log() + largest
            if _should_stop(residual, tol, step, "off-log"):
                break
            # Take Newton's step, unless the previous step increased the error. In that case go back
            # and take the fixed-point step instead, which is slow but is always a contraction
            # (Archakov and Hansen, 2021).
            error = residual.abs().amax(-1, keepdim=True)
            improved = error <= best_error.clamp_min(tol)
            hessian = _diagonal_hessian(vectors, EXP.loewner_matrix(values - largest))
            newton_shift = shift - solve_positive(hessian, diagonal * residual)
            fallback_shift = torch.where(improved, shift - residual, fallback_shift)
            shift = torch.where(improved & newton_shift.isfinite(), newton_shift, fallback_shift)
            best_error = torch.where(improved, error, torch.inf)
        values, vectors = values.to(points.dtype), vectors.to(points.dtype)
        ctx.save_for_backward(values, vectors)
        return from_eigendecomposition(values.exp(), vectors).view(points.shape)

    @staticmethod
    @once_differentiable
    @full_precision
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        values, vectors = ctx.saved_tensors
        loewner = EXP.loewner_matrix(values)
        grad_at_fixed_shift = scale_in_eigenbasis(grad.reshape(vectors.shape), vectors, loewner)
        # The shift moves with the input to keep the diagonal at one, which adds a correction.
        hessian = _diagonal_hessian(vectors, loewner)
        multipliers = solve_positive(hessian, diagonal_of(grad_at_fixed_shift))
        correction = scale_in_eigenbasis(multipliers.diag_embed(), vectors, loewner)
        return (grad_at_fixed_shift - correction).view(grad.shape), None


class _RowSumScaling(torch.autograd.Function):
    """Solves ``C x = s`` and ``x * s = 1`` by Newton steps in both ``x`` and ``s``.

    The steps are damped so that both vectors stay positive. The solver works in float64, because ``x``
    grows as ``C`` nears singularity, and ``C x`` then loses precision by cancellation.
    """

    @staticmethod
    def forward(ctx: FunctionCtx, correlations: Tensor, tol: float) -> Tensor:
        matrices = correlations.double()
        system, diagonal = matrices.clone(), diagonal_of(matrices)
        x = torch.ones_like(diagonal)
        s = torch.ones_like(diagonal)
        for step in range(MAX_STEPS + 1):
            product = (x.unsqueeze(-2) @ matrices).squeeze(-2)
            if _should_stop(x * product - 1, tol, step, "log-scaled"):
                break
            curvature, inverse = s / x, 1 / x
            diagonal_of(system).copy_(diagonal + curvature)
            dx = solve_positive(system, inverse - product)
            ds = inverse - s - curvature * dx
            # Take the full step, unless that would shrink an entry of x or s by more than 95%.
            largest_decrease = torch.minimum(dx / x, ds / s).amin(-1, keepdim=True).neg()
            step_size = 0.95 / largest_decrease.clamp_min(0.95)
            x, s = x.addcmul(step_size, dx), s.addcmul(step_size, ds)
        diagonal_of(system).copy_(diagonal + x**-2)  # The Jacobian of C x - 1 / x, for backward.
        ctx.save_for_backward(system, x)
        return x.to(correlations.dtype)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        system, x = ctx.saved_tensors
        multipliers = solve_positive(system, grad.double()).to(grad.dtype)
        outer = multipliers.unsqueeze(-1) * (-0.5 * x).to(grad.dtype).unsqueeze(-2)
        return outer + outer.mT, None

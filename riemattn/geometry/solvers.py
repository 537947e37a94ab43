"""The two diagonal problems of correlation geometry: Newton's method, differentiated implicitly."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor
from torch.autograd.function import once_differentiable

from riemattn.geometry.flat import diagonal_of, in_chunks
from riemattn.geometry.linalg import eigh, solve_positive
from riemattn.geometry.precision import full_precision
from riemattn.geometry.spectral import EXP, compose, pull_back

MAX_STEPS = 100  # Newton's method needs far fewer, unless it cannot converge.
# Newton's method needs about four; if it takes longer, rounding is in the way.
STEPS_BEFORE_FLOAT64 = 9
# Off the CPU a stopping test waits for the device, so the first comes after the usual steps on EEG.
STEPS_PER_DEVICE_TEST = {"off-log": 3, "log-scaled": 10}
# An exported graph cannot test, so it takes several times the usual steps.
EXPORTED_STEPS = {"off-log": 12, "log-scaled": 30}


def exp_with_unit_diagonal(points: Tensor, tol: float | None) -> Tensor:
    """Compute ``exp(S + D)`` (..., n, n) with the diagonal ``D`` that makes its diagonal one."""
    return _UnitDiagonalExp.apply(points, tol or _default_tolerance(points))


def unit_row_sum_scaling(correlations: Tensor, tol: float | None) -> Tensor:
    """Find the positive ``x`` (..., n) with ``C x = 1 / x``, for matrices ``C`` (..., n, n)."""
    return _RowSumScaling.apply(correlations, tol or _default_tolerance(correlations))


def _default_tolerance(matrices: Tensor) -> float:
    return 1e-10 if matrices.dtype == torch.float64 else 1e-4


def _is_done(residual: Tensor, tol: float, step: int, solver: str) -> bool:
    if residual.is_meta:  # It holds no values: one step shows every operation.
        return step > 0
    if torch.compiler.is_exporting():
        return step == EXPORTED_STEPS[solver]
    is_due = step > 0 and step % STEPS_PER_DEVICE_TEST[solver] == 0
    if not (residual.is_cpu or is_due or step == MAX_STEPS):
        return False
    # A matrix that has gone NaN cannot recover, and its result shows it.
    worst = float(residual.abs().nan_to_num(0).max()) if residual.numel() else 0.0
    if worst > tol and step == MAX_STEPS:
        warnings.warn(
            f"The {solver} solver did not converge in {MAX_STEPS} steps: its relative error is "
            f"{worst:.1e}, above {tol:.1e}. The matrices are nearly singular; raise `shrinkage` "
            "or work in float64.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return worst <= tol or step == MAX_STEPS


def _rows_of_hessian(vectors: Tensor, slopes: Tensor) -> Iterator[Tensor]:
    # In chunks, to hold the (n, n^2) products in cache.
    n = vectors.shape[-1]
    rows, columns = torch.triu_indices(n, n, device=vectors.device)
    weights = (slopes[:, rows, columns] * torch.where(rows == columns, 1, 2)).sqrt_()
    size = max(1, 2**18 // n**3) if vectors.device.type == "cpu" else max(1, 2**26 // n**3)
    for basis, weight in zip(in_chunks(vectors.mT, size), in_chunks(weights, size), strict=True):
        products = basis.index_select(1, rows).mul_(basis.index_select(1, columns))
        products.mul_(weight.unsqueeze(-1))
        yield products.mT @ products


def _diagonal_hessian(vectors: Tensor, slopes: Tensor) -> Tensor:
    """Differentiate the diagonal of ``exp(A)`` by the diagonal of ``A``."""
    return torch.cat(list(_rows_of_hessian(vectors, slopes)))


class _UnitDiagonalExp(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, tol: float) -> Tensor:
        flat = points.reshape(-1, *points.shape[-2:])
        shift = safe_shift = torch.zeros_like(flat[..., 0])
        best_error = torch.full_like(shift[..., :1], torch.inf)
        for step in range(MAX_STEPS + 1):
            if step == STEPS_BEFORE_FLOAT64:
                flat = flat.double()
            values, vectors = eigh(flat + shift.diag_embed())
            top = values[..., -1:]
            diagonal = (vectors.square() * (values - top).exp().unsqueeze(-2)).sum(-1)
            residual = diagonal.log() + top
            if _is_done(residual, tol, step, "off-log"):
                break
            # Newton's step, unless the last one did harm: then the fixed-point step from before
            # it, which is slow but always contracts (Archakov and Hansen, 2021).
            error = residual.abs().amax(-1, keepdim=True)
            improved = error <= best_error.clamp_min(tol)
            hessian = _diagonal_hessian(vectors, EXP.slopes(values - top))
            newton = shift - solve_positive(hessian, diagonal * residual)
            safe_shift = torch.where(improved, shift - residual, safe_shift)
            shift = torch.where(improved & newton.isfinite(), newton, safe_shift)
            best_error = torch.where(improved, error, torch.inf)
        values, vectors = values.to(points.dtype), vectors.to(points.dtype)
        ctx.save_for_backward(values, vectors)
        return compose(values.exp(), vectors).view(points.shape)

    @staticmethod
    @once_differentiable
    @full_precision
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        values, vectors = ctx.saved_tensors
        slopes = EXP.slopes(values)
        free = pull_back(grad.reshape(vectors.shape), vectors, slopes)
        multipliers = solve_positive(_diagonal_hessian(vectors, slopes), diagonal_of(free))
        return (free - pull_back(multipliers.diag_embed(), vectors, slopes)).view(grad.shape), None


class _RowSumScaling(torch.autograd.Function):
    """Solves ``C x = s, x s = 1`` by damped Newton steps in both unknowns, which keep them positive.

    In float64, since ``x`` grows as ``C`` nears singularity and ``C x`` then cancels.
    """

    @staticmethod
    def forward(ctx: Any, correlations: Tensor, tol: float) -> Tensor:
        matrices = correlations.double()
        system, diagonal = matrices.clone(), diagonal_of(matrices)
        x = torch.ones_like(diagonal)
        s = torch.ones_like(diagonal)
        for step in range(MAX_STEPS + 1):
            product = (x.unsqueeze(-2) @ matrices).squeeze(-2)
            if _is_done(x * product - 1, tol, step, "log-scaled"):
                break
            curvature, inverse = s / x, 1 / x
            diagonal_of(system).copy_(diagonal + curvature)
            dx = solve_positive(system, inverse - product)
            ds = inverse - s - curvature * dx
            length = 0.95 / torch.minimum(dx / x, ds / s).amin(-1, keepdim=True).neg().clamp_min(
                0.95
            )
            x, s = x.addcmul(length, dx), s.addcmul(length, ds)
        diagonal_of(system).copy_(diagonal + x**-2)
        ctx.save_for_backward(system, x)
        return x.to(correlations.dtype)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        system, x = ctx.saved_tensors
        multipliers = solve_positive(system, grad.double()).to(grad.dtype)
        outer = multipliers.unsqueeze(-1) * (-0.5 * x).to(grad.dtype).unsqueeze(-2)
        return outer + outer.mT, None

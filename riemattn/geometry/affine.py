"""The affine-invariant geometry of symmetric positive definite matrices."""

import warnings
from typing import Any

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor
from torch.autograd.function import once_differentiable

from riemattn.geometry.flat import identity_like, symmetric
from riemattn.geometry.linalg import eigh
from riemattn.geometry.spectral import LOG, compose, expm, logm, pull_back

_CHUNK_VALUES = 2**18  # Fits the processor's cache.


def whitened_log(matrices: Tensor, whitening: Tensor, floor: float = 0.0) -> Tensor:
    """Compute ``log(W A W^T)`` for matrices (..., n, n), with eigenvalues no lower than a floor."""
    values, vectors = _whitened_eigh(matrices, whitening)
    return compose(values.clamp_min(floor).log(), vectors)


def riemannian_mean(
    matrices: Tensor, weights: Tensor | None = None, tol: float = 1e-9, max_steps: int = 50
) -> Tensor:
    """Find the matrix with the least squared affine-invariant distance to all others.

    Parameters
    ----------
    matrices : Tensor, shape (n_matrices, n, n)
        Symmetric positive definite.
    weights : Tensor, shape (n_matrices,), optional
        Their weights.
    tol : float, default=1e-9
        The norm of the gradient at which to stop, unless rounding errors are larger.
    max_steps : int, default=50
        After so many steps a ``ConvergenceWarning`` is given.

    Returns
    -------
    Tensor, shape (n, n)
        The mean. It has a gradient in the matrices and in the weights.

    See Also
    --------
    riemattn.TangentSpace : Flattens matrices around this mean.

    Examples
    --------
    >>> import torch
    >>> from riemattn import geometry
    >>> C = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
    >>> torch.allclose(geometry.riemannian_mean(torch.stack([C, 4 * C])), 2 * C, atol=1e-3)
    True
    """
    weights = matrices.new_ones(len(matrices)) if weights is None else weights
    weights = weights / weights.sum()
    whitening = _whitening_of_mean(matrices, weights, tol, max_steps)
    root = torch.linalg.inv(whitening)
    if not (torch.is_grad_enabled() and (matrices.requires_grad or weights.requires_grad)):
        return root @ root.mT
    # The mean is where the logarithms average to zero. One step of Newton's method from there has
    # no length, and has the gradient of the solution.
    points = whitening @ matrices @ whitening.mT
    step = _NewtonStep.apply(torch.tensordot(weights, logm(points), 1), points, weights)
    return root @ (identity_like(root) + step) @ root.mT


class _NewtonStep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, mean_log: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(points, weights)
        return torch.zeros_like(mean_log)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        """Solve with the Hessian, by conjugate gradients."""
        points, weights = ctx.saved_tensors
        values, vectors = eigh(symmetric(points))
        curvatures = LOG.slopes(values) * (values.unsqueeze(1) + values.unsqueeze(2)) / 2
        solution = torch.zeros_like(grad)
        residual = direction = symmetric(grad)
        enough = (10 * torch.finfo(grad.dtype).eps * residual.norm()) ** 2
        for _ in range(grad.numel()):
            if (size := residual.square().sum()) <= enough:
                break
            product = torch.tensordot(weights, pull_back(direction, vectors, curvatures), 1)
            length = size / (direction * product).sum()
            solution, residual = solution + length * direction, residual - length * product
            direction = residual + residual.square().sum() / size * direction
        return solution, None, None


@torch.no_grad()
def _whitening_of_mean(matrices: Tensor, weights: Tensor, tol: float, max_steps: int) -> Tensor:
    """Find a ``W`` (n, n) under which the mean of the matrices is the identity."""
    matrices = symmetric(matrices)
    # The start is the arithmetic mean at equal traces, which no artefact can dominate.
    traces = matrices.diagonal(dim1=-2, dim2=-1).sum(-1)
    start = torch.tensordot(weights / traces, matrices, 1) * (weights @ traces.log()).exp()
    values, vectors = eigh(start)
    whitening = compose(values.rsqrt(), vectors)
    condition = float(values[-1] / values[0])
    previous, length = None, 1.0
    for _ in range(max_steps):
        gradient, rounding = _mean_log(matrices, weights, whitening, condition)
        if gradient.norm() <= max(tol, rounding):
            break
        # Barzilai and Borwein's step. Moving the whitening along the geodesic transports the last
        # gradient for free, and as the curvature is at least one, no good step is longer than one.
        if previous is not None:
            change = previous - gradient
            length = float(
                (length * (previous * change).sum() / change.square().sum()).clamp(0.05, 1)
            )
        whitening, previous = expm(-length / 2 * gradient) @ whitening, gradient
    else:
        warnings.warn(
            f"The Riemannian mean did not converge in {max_steps} steps: its gradient is "
            f"{gradient.norm():.1e}. The matrices are nearly singular; reduce or shrink them.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return whitening


def _whitened_eigh(matrices: Tensor, whitening: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = eigh(whitening @ matrices @ whitening.mT)
    # Only rounding could have made an eigenvalue smaller than this.
    return values.maximum(values[..., -1:] * torch.finfo(values.dtype).eps), vectors


def _mean_log(
    matrices: Tensor, weights: Tensor, whitening: Tensor, condition: float
) -> tuple[Tensor, float]:
    """Average the whitened logarithms, and estimate the rounding error of that."""
    total, error = torch.zeros_like(whitening), 0.0
    size = max(32, _CHUNK_VALUES // whitening.numel())
    for chunk, some_weights in zip(matrices.split(size), weights.split(size), strict=True):
        values, vectors = _whitened_eigh(chunk, whitening)
        total += torch.tensordot(some_weights, compose(values.log(), vectors), 1)
        error += float(some_weights @ (condition * values[:, -1] / values[:, 0]))
    return total, min(error * torch.finfo(matrices.dtype).eps, 1e-2)

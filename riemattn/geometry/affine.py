"""The affine-invariant geometry of symmetric positive definite matrices: their mean and tangent space.

``TangentSpace``, ``Recenter`` and the preparation of the fusion and sleep networks' inputs use this to
find a reference matrix, and to map covariances to the tangent space at that reference.
"""

import warnings
from typing import Any

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor
from torch.autograd.function import FunctionCtx, once_differentiable

from riemattn.geometry.flat import identity_like, symmetric
from riemattn.geometry.linalg import eigh
from riemattn.geometry.spectral import LOG, expm, from_eigendecomposition, logm, scale_in_eigenbasis

_CHUNK_VALUES = 2**18  # A chunk of matrices with this many entries fits the processor's cache.


def whitened_log(matrices: Tensor, whitening: Tensor, floor: float = 0.0) -> Tensor:
    """Compute ``log(W A W^T)`` for matrices ``A`` (..., n, n) and a whitening ``W``, without a gradient.

    With ``W = M^(-1/2)``, this maps ``A`` to the tangent space at ``M``. Eigenvalues below ``floor`` are
    raised to it before the logarithm is taken.
    """
    values, vectors = _whitened_eigh(matrices, whitening)
    return from_eigendecomposition(values.clamp_min(floor).log(), vectors)


def riemannian_mean(
    matrices: Tensor, weights: Tensor | None = None, tol: float = 1e-9, max_steps: int = 50
) -> Tensor:
    """Compute the Riemannian (Frechet) mean of symmetric positive definite matrices.

    The mean ``M`` minimises ``sum_i w_i |log(M^(-1/2) A_i M^(-1/2))|^2``, the weighted sum of its squared
    affine-invariant distances to the matrices ``A_i``. It is found by gradient descent.

    Parameters
    ----------
    matrices : Tensor, shape (n_matrices, n, n)
        Symmetric positive definite.
    weights : Tensor, shape (n_matrices,), optional
        The weight of each matrix. By default all are equal.
    tol : float, default=1e-9
        The norm of the gradient at which to stop, unless rounding errors are larger.
    max_steps : int, default=50
        The most steps to take. If they are not enough, a ``ConvergenceWarning`` is given.

    Returns
    -------
    Tensor, shape (n, n)
        The mean. It is differentiable with respect to the matrices and the weights.

    See Also
    --------
    riemattn.TangentSpace : Maps matrices to the tangent space at this mean.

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
    # Implicit differentiation. At the mean, the logarithms of the whitened matrices average to zero. A
    # Newton step from there is zero, so it leaves the value alone, but it gives the mean its gradient.
    whitened = whitening @ matrices @ whitening.mT
    step = _NewtonStep.apply(torch.tensordot(weights, logm(whitened), 1), whitened, weights)
    return root @ (identity_like(root) + step) @ root.mT


class _NewtonStep(torch.autograd.Function):
    """The Newton step ``H^-1 mean_log`` at the mean, where ``H`` is the Hessian of the mean's objective.

    The step itself is zero, as ``mean_log`` is. Only the backward pass has to solve a system.
    """

    @staticmethod
    def forward(ctx: FunctionCtx, mean_log: Tensor, whitened: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(whitened, weights)
        return torch.zeros_like(mean_log)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        """Solve ``H x = grad`` by conjugate gradients."""
        whitened, weights = ctx.saved_tensors
        values, vectors = eigh(symmetric(whitened))
        curvatures = LOG.loewner_matrix(values) * (values.unsqueeze(1) + values.unsqueeze(2)) / 2
        solution = torch.zeros_like(grad)
        residual = direction = symmetric(grad)
        squared_tol = (10 * torch.finfo(grad.dtype).eps * residual.norm()) ** 2
        for _ in range(grad.numel()):
            if (squared_norm := residual.square().sum()) <= squared_tol:
                break
            hessian_product = torch.tensordot(
                weights, scale_in_eigenbasis(direction, vectors, curvatures), 1
            )
            step_size = squared_norm / (direction * hessian_product).sum()
            solution = solution + step_size * direction
            residual = residual - step_size * hessian_product
            direction = residual + residual.square().sum() / squared_norm * direction
        return solution, None, None


@torch.no_grad()
def _whitening_of_mean(matrices: Tensor, weights: Tensor, tol: float, max_steps: int) -> Tensor:
    """Find a whitening ``W`` (n, n) such that the Riemannian mean of all ``W A W^T`` is the identity."""
    matrices = symmetric(matrices)
    # Start from the arithmetic mean of the matrices, each rescaled to the geometric mean of the traces,
    # so that a large artefact cannot dominate it.
    traces = matrices.diagonal(dim1=-2, dim2=-1).sum(-1)
    start = torch.tensordot(weights / traces, matrices, 1) * (weights @ traces.log()).exp()
    values, vectors = eigh(start)
    whitening = from_eigendecomposition(values.rsqrt(), vectors)
    condition_number = float(values[-1] / values[0])
    previous_gradient, step_size = None, 1.0
    for _ in range(max_steps):
        gradient, rounding_error = _mean_log(matrices, weights, whitening, condition_number)
        if gradient.norm() <= max(tol, rounding_error):
            break
        # The step size is Barzilai and Borwein's. The previous gradient needs no parallel transport,
        # because the whitening moves along the geodesic. The Hessian's eigenvalues are at least one,
        # so a step size above one is never right.
        if previous_gradient is not None:
            change = previous_gradient - gradient
            proposed = step_size * (previous_gradient * change).sum() / change.square().sum()
            step_size = float(proposed.clamp(0.05, 1))
        whitening, previous_gradient = expm(-step_size / 2 * gradient) @ whitening, gradient
    else:
        warnings.warn(
            f"The Riemannian mean did not converge in {max_steps} steps: its gradient is "
            f"{gradient.norm():.1e}. The matrices are nearly singular; reduce or shrink them.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return whitening


def _whitened_eigh(matrices: Tensor, whitening: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues and eigenvectors of ``W A W^T``, with the eigenvalues kept positive."""
    values, vectors = eigh(whitening @ matrices @ whitening.mT)
    # Only rounding could have made an eigenvalue smaller than this.
    return values.maximum(values[..., -1:] * torch.finfo(values.dtype).eps), vectors


def _mean_log(
    matrices: Tensor, weights: Tensor, whitening: Tensor, condition_number: float
) -> tuple[Tensor, float]:
    """Return the weighted mean (n, n) of ``log(W A W^T)``, and an estimate of its rounding error.

    ``condition_number`` is that of the initial estimate of the mean, whose whitening magnifies rounding.
    """
    total, error = torch.zeros_like(whitening), 0.0
    chunk_size = max(32, _CHUNK_VALUES // whitening.numel())
    for chunk, chunk_weights in zip(
        matrices.split(chunk_size), weights.split(chunk_size), strict=True
    ):
        values, vectors = _whitened_eigh(chunk, whitening)
        total += torch.tensordot(chunk_weights, from_eigendecomposition(values.log(), vectors), 1)
        error += float(chunk_weights @ (condition_number * values[:, -1] / values[:, 0]))
    return total, min(error * torch.finfo(matrices.dtype).eps, 1e-2)

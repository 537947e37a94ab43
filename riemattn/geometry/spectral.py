"""Functions of symmetric matrices, with gradients that stay exact where eigenvalues meet.

For ``A = U diag(w) U^T`` the derivative of ``f(A)`` scales each entry, in the eigenbasis, by the
divided difference ``(f(w_i) - f(w_j)) / (w_i - w_j)`` (Daleckii and Krein). Each function states
that quotient in a form that has no cancellation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from riemattn.geometry.flat import identity_like, symmetric
from riemattn.geometry.linalg import eigh, require_square
from riemattn.geometry.precision import full_precision


class Spectral(NamedTuple):
    """A scalar function and its divided difference, given the lower and the higher argument.

    With ``floors_zeros``, eigenvalues that only rounding tells from zero are raised to that rounding.
    """

    value: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor, Tensor], Tensor]
    floors_zeros: bool = False

    def slopes(self, values: Tensor) -> Tensor:
        """Map eigenvalues (..., n) to the divided differences of every pair (..., n, n)."""
        rows, columns = values.unsqueeze(-1), values.unsqueeze(-2)
        return self.slope(torch.minimum(rows, columns), torch.maximum(rows, columns))


# Gaps are raised to this: the quotient then equals its limit, and nothing is subnormal.
_TINY_GAP = 1e-17
_ROUNDING = 30  # The error of an eigenvalue, in machine epsilons of the largest.
_SILENCE = 1e-24  # The rounding of a matrix of zeros. It lies below any variance of EEG in volts.


def _log_slope(low: Tensor, high: Tensor) -> Tensor:
    gap = (high - low).div_(low).clamp_min_(_TINY_GAP)
    return gap.log1p().div_(gap).div_(low)


def _exp_slope(low: Tensor, high: Tensor) -> Tensor:
    gap = (low - high).clamp_max_(-_TINY_GAP)
    return gap.expm1().div_(gap).mul_(high.exp())


def _sqrt_slope(low: Tensor, high: Tensor) -> Tensor:
    return 1 / (low.sqrt() + high.sqrt())


def _rectifier_slope(low: Tensor, high: Tensor) -> Tensor:
    return (high / (high - low)).masked_fill(high <= 0, 0).masked_fill(low > 0, 1)


RECTIFIER = Spectral(torch.relu, _rectifier_slope)
LOG = Spectral(torch.log, _log_slope)
LOG_OF_SEMIDEFINITE = LOG._replace(floors_zeros=True)
EXP = Spectral(torch.exp, _exp_slope)
SQRT = Spectral(torch.sqrt, _sqrt_slope)
INVSQRT = Spectral(
    torch.rsqrt, lambda low, high: -_sqrt_slope(low, high) / low.sqrt() / high.sqrt()
)


def compose(values: Tensor, vectors: Tensor) -> Tensor:
    """Build ``U diag(w) U^T`` (..., n, n) from eigenvalues (..., n) and vectors (..., n, n)."""
    return (vectors * values.unsqueeze(-2)) @ vectors.mT


def pull_back(grad: Tensor, vectors: Tensor, slopes: Tensor) -> Tensor:
    """Turn the gradient (..., n, n) of ``f(A)`` into that of the symmetric ``A``."""
    rotated = vectors.mT @ grad @ vectors
    return vectors @ (rotated + rotated.mT).mul_(slopes).mul_(0.5) @ vectors.mT


def _evaluate(matrices: Tensor, function: Spectral, lowest: float) -> tuple[Tensor, Tensor, Tensor]:
    """Give ``f(A)``, and the eigenvalues and eigenvectors of ``A``."""
    values, vectors = eigh(matrices)
    if lowest > -torch.inf:
        values.clamp_min_(lowest)
    if function.floors_zeros:
        rounding = (_ROUNDING * torch.finfo(values.dtype).eps * values[..., -1:]).clamp_min(
            _SILENCE
        )
        values = torch.where(values.abs() < rounding, rounding, values)
    return compose(function.value(values), vectors), values, vectors


class _MatrixFunction(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, matrices: Tensor, function: Spectral, lowest: float
    ) -> tuple[Tensor, Tensor]:
        result, values, vectors = _evaluate(matrices, function, lowest)
        ctx.function = function
        ctx.save_for_backward(values, vectors)
        ctx.mark_non_differentiable(values)
        return result, values

    @staticmethod
    @once_differentiable
    @full_precision
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor, None, None]:
        values, vectors = ctx.saved_tensors
        return pull_back(grad, vectors, ctx.function.slopes(values)), None, None


@full_precision
def apply_spectral(
    matrices: Tensor, function: Spectral, lowest: float = -torch.inf
) -> tuple[Tensor, Tensor]:
    """Return ``f(A)`` (..., n, n) and, as a by-product, the eigenvalues of ``A`` (..., n).

    ``lowest`` is a bound that the eigenvalues are known to keep, and only rounding could cross.
    """
    if matrices.requires_grad:
        return _MatrixFunction.apply(matrices, function, lowest)
    return _evaluate(matrices, function, lowest)[:2]


def logm(matrices: Tensor) -> Tensor:
    """Take the matrix logarithm.

    Parameters
    ----------
    matrices : Tensor, shape (..., n, n)
        Symmetric positive definite.

    Returns
    -------
    Tensor, shape (..., n, n)
        Symmetric.

    See Also
    --------
    expm : The inverse.

    Examples
    --------
    >>> import torch
    >>> from riemattn import geometry
    >>> C = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
    >>> torch.allclose(geometry.expm(geometry.logm(C)), C, atol=1e-3)
    True
    """
    return apply_spectral(_checked(matrices), LOG)[0]


def semidefinite_logm(matrices: Tensor) -> Tensor:
    """Take :func:`logm` of covariances (..., n, n) that may be singular, as after an average reference."""
    return apply_spectral(_checked(matrices), LOG_OF_SEMIDEFINITE)[0]


def expm(matrices: Tensor) -> Tensor:
    """Take the matrix exponential.

    Parameters
    ----------
    matrices : Tensor, shape (..., n, n)
        Symmetric.

    Returns
    -------
    Tensor, shape (..., n, n)
        Symmetric positive definite.

    See Also
    --------
    logm : The inverse.

    Examples
    --------
    >>> import torch
    >>> from riemattn import geometry
    >>> C = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
    >>> torch.allclose(geometry.expm(geometry.logm(C)), C, atol=1e-3)
    True
    """
    return apply_spectral(_checked(matrices), EXP)[0]


def sqrtm(matrices: Tensor) -> Tensor:
    """Take the positive definite square root.

    Parameters
    ----------
    matrices : Tensor, shape (..., n, n)
        Symmetric positive definite.

    Returns
    -------
    Tensor, shape (..., n, n)
        Symmetric positive definite.

    See Also
    --------
    invsqrtm : Its inverse matrix.

    Examples
    --------
    >>> import torch
    >>> from riemattn import geometry
    >>> C = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
    >>> torch.allclose(geometry.sqrtm(C @ C), C, atol=1e-3)
    True
    """
    return apply_spectral(_checked(matrices), SQRT)[0]


def invsqrtm(matrices: Tensor) -> Tensor:
    """Take the inverse of the positive definite square root.

    Parameters
    ----------
    matrices : Tensor, shape (..., n, n)
        Symmetric positive definite.

    Returns
    -------
    Tensor, shape (..., n, n)
        Symmetric positive definite.

    See Also
    --------
    sqrtm : Its inverse matrix.

    Examples
    --------
    >>> import torch
    >>> from riemattn import geometry
    >>> C = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
    >>> torch.allclose(geometry.invsqrtm(C @ C), C.inverse(), atol=1e-3)
    True
    """
    return apply_spectral(_checked(matrices), INVSQRT)[0]


def floor_eigenvalues(matrices: Tensor, floor: float | Tensor) -> Tensor:
    """Raise every eigenvalue below a floor to it.

    Parameters
    ----------
    matrices : Tensor, shape (..., n, n)
        Symmetric.
    floor : float, or Tensor of shape () or (...)
        The lowest eigenvalue allowed. A tensor gets its gradient.

    Returns
    -------
    Tensor, shape (..., n, n)
        Symmetric, with the same eigenvectors.

    See Also
    --------
    eigh : The eigenvalues.

    Examples
    --------
    >>> import torch
    >>> from riemattn import geometry
    >>> C = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
    >>> torch.allclose(geometry.floor_eigenvalues(C, 2.0), 2 * torch.eye(2), atol=1e-3)
    True
    """
    floors = floor[..., None, None] if isinstance(floor, Tensor) else floor
    lowest = floors * identity_like(matrices)
    return apply_spectral(_checked(matrices) - lowest, RECTIFIER)[0] + lowest


def _checked(matrices: Tensor) -> Tensor:
    require_square(matrices)
    return symmetric(matrices)

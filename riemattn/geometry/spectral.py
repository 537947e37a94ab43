"""Functions of symmetric matrices, with gradients that stay exact at repeated eigenvalues.

For ``A = U diag(w) U^T``, the matrix function is ``f(A) = U diag(f(w)) U^T``. Its derivative scales
each entry, in the eigenbasis, by the divided difference ``(f(w_i) - f(w_j)) / (w_i - w_j)`` (Daleckii
and Krein). Each function here computes that quotient in a form that has no cancellation. The networks,
the transformers and the classical decoders take their matrix logarithms and roots from this module.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from riemattn.geometry.flat import identity_like, symmetric
from riemattn.geometry.linalg import eigh, require_square
from riemattn.geometry.precision import full_precision


class SpectralFunction(NamedTuple):
    """A scalar function ``f`` to apply to eigenvalues, with the divided difference that its gradient needs.

    Attributes
    ----------
    value : callable
        Computes ``f(w)``.
    divided_difference : callable
        Computes ``(f(high) - f(low)) / (high - low)`` from ``(low, high)``, with ``low <= high``. Where
        the two are equal, it returns the derivative of ``f``.
    floors_zeros : bool
        Whether eigenvalues within the rounding error of zero are raised to that error before ``f`` is
        applied, so that a singular matrix has a finite logarithm.
    """

    value: Callable[[Tensor], Tensor]
    divided_difference: Callable[[Tensor, Tensor], Tensor]
    floors_zeros: bool = False

    def loewner_matrix(self, values: Tensor) -> Tensor:
        """Return the divided differences (..., n, n) of every pair of the eigenvalues (..., n)."""
        rows, columns = values.unsqueeze(-1), values.unsqueeze(-2)
        return self.divided_difference(torch.minimum(rows, columns), torch.maximum(rows, columns))


# Smaller gaps between eigenvalues are raised to this, which avoids 0 / 0. It is small enough for the
# divided difference to equal the derivative, and large enough to avoid subnormal numbers.
_TINY_GAP = 1e-17
# The rounding error of an eigenvalue is taken as this many machine epsilons of the largest eigenvalue.
_ROUNDING_EPSILONS = 30
# The rounding error assumed for a matrix of zeros. It lies below any variance of EEG in volts.
_MIN_ROUNDING_ERROR = 1e-24


def _log_divided_difference(low: Tensor, high: Tensor) -> Tensor:
    gap = (high - low).div_(low).clamp_min_(_TINY_GAP)
    return gap.log1p().div_(gap).div_(low)


def _exp_divided_difference(low: Tensor, high: Tensor) -> Tensor:
    gap = (low - high).clamp_max_(-_TINY_GAP)
    return gap.expm1().div_(gap).mul_(high.exp())


def _sqrt_divided_difference(low: Tensor, high: Tensor) -> Tensor:
    return 1 / (low.sqrt() + high.sqrt())


def _invsqrt_divided_difference(low: Tensor, high: Tensor) -> Tensor:
    return -_sqrt_divided_difference(low, high) / low.sqrt() / high.sqrt()


def _rectifier_divided_difference(low: Tensor, high: Tensor) -> Tensor:
    return (high / (high - low)).masked_fill(high <= 0, 0).masked_fill(low > 0, 1)


RECTIFIER = SpectralFunction(torch.relu, _rectifier_divided_difference)
LOG = SpectralFunction(torch.log, _log_divided_difference)
LOG_OF_SEMIDEFINITE = LOG._replace(floors_zeros=True)
EXP = SpectralFunction(torch.exp, _exp_divided_difference)
SQRT = SpectralFunction(torch.sqrt, _sqrt_divided_difference)
INVSQRT = SpectralFunction(torch.rsqrt, _invsqrt_divided_difference)


def from_eigendecomposition(values: Tensor, vectors: Tensor) -> Tensor:
    """Build ``U diag(w) U^T`` (..., n, n) from eigenvalues (..., n) and eigenvectors (..., n, n)."""
    return (vectors * values.unsqueeze(-2)) @ vectors.mT


def scale_in_eigenbasis(matrices: Tensor, vectors: Tensor, factors: Tensor) -> Tensor:
    """Compute ``U (K * sym(U^T G U)) U^T``, where ``*`` is elementwise and ``sym`` symmetrises.

    ``G`` is ``matrices``, ``U`` is ``vectors`` and ``K`` is ``factors``, all of shape (..., n, n). If
    ``U`` holds the eigenvectors of ``A`` and ``K`` the divided differences of ``f``, this turns a gradient
    ``G`` with respect to ``f(A)`` into the gradient with respect to the symmetric ``A``.
    """
    rotated = vectors.mT @ matrices @ vectors
    return vectors @ (rotated + rotated.mT).mul_(factors).mul_(0.5) @ vectors.mT


def _evaluate(
    matrices: Tensor, function: SpectralFunction, min_eigenvalue: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``f(A)``, and the eigenvalues and eigenvectors of ``A``."""
    values, vectors = eigh(matrices)
    if min_eigenvalue > -torch.inf:
        values.clamp_min_(min_eigenvalue)
    if function.floors_zeros:
        relative_error = _ROUNDING_EPSILONS * torch.finfo(values.dtype).eps
        rounding_error = (relative_error * values[..., -1:]).clamp_min(_MIN_ROUNDING_ERROR)
        values = torch.where(values.abs() < rounding_error, rounding_error, values)
    return from_eigendecomposition(function.value(values), vectors), values, vectors


class _MatrixFunction(torch.autograd.Function):
    """Computes ``f(A)`` and the eigenvalues of ``A``. Only ``f(A)`` has a gradient."""

    @staticmethod
    def forward(
        ctx: Any, matrices: Tensor, function: SpectralFunction, min_eigenvalue: float
    ) -> tuple[Tensor, Tensor]:
        result, values, vectors = _evaluate(matrices, function, min_eigenvalue)
        ctx.function = function
        ctx.save_for_backward(values, vectors)
        ctx.mark_non_differentiable(values)
        return result, values

    @staticmethod
    @once_differentiable
    @full_precision
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor, None, None]:
        values, vectors = ctx.saved_tensors
        return scale_in_eigenbasis(grad, vectors, ctx.function.loewner_matrix(values)), None, None


@full_precision
def matrix_function(
    matrices: Tensor, function: SpectralFunction, min_eigenvalue: float = -torch.inf
) -> tuple[Tensor, Tensor]:
    """Return ``f(A)`` (..., n, n) and, as a by-product, the ascending eigenvalues of ``A`` (..., n).

    ``min_eigenvalue`` is a known lower bound on the eigenvalues, such as a ridge that was added to ``A``.
    Eigenvalues that rounding has pushed below the bound are raised to it, and the gradient ignores this.
    """
    if matrices.requires_grad:
        return _MatrixFunction.apply(matrices, function, min_eigenvalue)
    return _evaluate(matrices, function, min_eigenvalue)[:2]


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
    return matrix_function(_symmetrised(matrices), LOG)[0]


def semidefinite_logm(matrices: Tensor) -> Tensor:
    """Take the logarithm of covariances (..., n, n) that may be singular, as after an average reference.

    Eigenvalues within the rounding error of zero are raised to that error, so the result is finite.
    """
    return matrix_function(_symmetrised(matrices), LOG_OF_SEMIDEFINITE)[0]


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
    return matrix_function(_symmetrised(matrices), EXP)[0]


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
    invsqrtm : The inverse of the square root.

    Examples
    --------
    >>> import torch
    >>> from riemattn import geometry
    >>> C = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
    >>> torch.allclose(geometry.sqrtm(C @ C), C, atol=1e-3)
    True
    """
    return matrix_function(_symmetrised(matrices), SQRT)[0]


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
    sqrtm : The square root itself.

    Examples
    --------
    >>> import torch
    >>> from riemattn import geometry
    >>> C = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
    >>> torch.allclose(geometry.invsqrtm(C @ C), C.inverse(), atol=1e-3)
    True
    """
    return matrix_function(_symmetrised(matrices), INVSQRT)[0]


def floor_eigenvalues(matrices: Tensor, floor: float | Tensor) -> Tensor:
    """Replace every eigenvalue ``w`` by ``max(w, floor)``.

    Parameters
    ----------
    matrices : Tensor, shape (..., n, n)
        Symmetric.
    floor : float, or Tensor of shape () or (...)
        The lowest eigenvalue allowed. If it is a tensor, gradients flow to it too.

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
    floor_matrices = floors * identity_like(matrices)
    return matrix_function(_symmetrised(matrices) - floor_matrices, RECTIFIER)[0] + floor_matrices


def _symmetrised(matrices: Tensor) -> Tensor:
    """Check that matrices are square, and return their symmetric part."""
    require_square(matrices)
    return symmetric(matrices)

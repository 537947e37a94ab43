"""The two flat geometries of full-rank correlation matrices (Thanwerdas, 2024).

The off-log metric ("olm") and the log-scaled metric ("lsm") each have a logarithm that maps correlation
matrices one to one onto a vector space of symmetric matrices, where distances and means are Euclidean.
CorAtt, the layers in ``nn.matrices`` and the transformers in ``features`` use these maps.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from riemattn.geometry.flat import diagonal_of, identity_like, symmetric
from riemattn.geometry.precision import full_precision
from riemattn.geometry.solvers import exp_with_unit_diagonal, unit_row_sum_scaling
from riemattn.geometry.spectral import expm, logm


def to_correlation(covariances: Tensor, shrinkage: float = 0.0, floor: float = 0.0) -> Tensor:
    """Scale covariance matrices to a unit diagonal.

    Parameters
    ----------
    covariances : Tensor, shape (..., n, n)
        Symmetric positive semi-definite.
    shrinkage : float, default=0
        The result is ``(1 - shrinkage) C + shrinkage I``, so no eigenvalue is below this.
    floor : float, default=0
        Smaller variances are raised to this, so that a flat signal correlates with nothing.

    Returns
    -------
    Tensor, shape (..., n, n)
        Correlation matrices.
    """
    tiny = torch.finfo(covariances.dtype).tiny
    scale = diagonal_of(covariances).clamp_min(max(floor, tiny)).rsqrt()
    scaled = covariances * scale.unsqueeze(-1) * ((1 - shrinkage) * scale).unsqueeze(-2)
    return off_diagonal(scaled) + identity_like(scaled)


def off_diagonal(matrices: Tensor) -> Tensor:
    """Zero the diagonal of matrices (..., n, n)."""
    return matrices * (1 - identity_like(matrices))


def zero_row_sums(matrices: Tensor) -> Tensor:
    """Change the diagonal of matrices (..., n, n) so that every row sums to zero."""
    return matrices - matrices.sum(-1, keepdim=True) * identity_like(matrices)


def off_log(correlations: Tensor) -> Tensor:
    """Map correlation matrices to the flat space of the off-log metric.

    The result is ``Off(log C)``: the matrix logarithm, with its diagonal set to zero.

    Parameters
    ----------
    correlations : Tensor, shape (..., n, n)
        Correlation matrices of full rank.

    Returns
    -------
    Tensor, shape (..., n, n)
        Symmetric, with a zero diagonal.

    See Also
    --------
    off_exp : The inverse.

    Examples
    --------
    >>> import torch
    >>> from riemattn import geometry
    >>> C = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
    >>> torch.allclose(geometry.off_exp(geometry.off_log(C)), C, atol=1e-3)
    True
    """
    return off_diagonal(logm(correlations))


@full_precision
def off_exp(points: Tensor, tol: float | None = None) -> Tensor:
    """Map symmetric matrices back to correlation matrices, as the inverse of :func:`off_log`.

    The result is ``exp(S + D)``, where the diagonal matrix ``D`` is solved for so that the result has a
    unit diagonal.

    Parameters
    ----------
    points : Tensor, shape (..., n, n)
        Symmetric, with a zero diagonal.
    tol : float, optional
        Relative tolerance of the solver: by default 1e-4 in float32 and 1e-10 in float64.
        A ``ConvergenceWarning`` says when it is not met.

    Returns
    -------
    Tensor, shape (..., n, n)
        Correlation matrices.

    See Also
    --------
    off_log : The inverse.

    Examples
    --------
    >>> import torch
    >>> from riemattn import geometry
    >>> C = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
    >>> torch.allclose(geometry.off_exp(geometry.off_log(C)), C, atol=1e-3)
    True
    """
    return exp_with_unit_diagonal(symmetric(points), tol)


@full_precision
def scaled_log(correlations: Tensor, tol: float | None = None) -> Tensor:
    """Map correlation matrices to the flat space of the log-scaled metric.

    The result is ``log(D C D)``, where the positive diagonal matrix ``D`` is solved for so that every row
    of ``D C D`` sums to one.

    Parameters
    ----------
    correlations : Tensor, shape (..., n, n)
        Correlation matrices of full rank.
    tol : float, optional
        Relative tolerance of the solver, as in :func:`off_exp`.

    Returns
    -------
    Tensor, shape (..., n, n)
        Symmetric, with rows that sum to zero.

    See Also
    --------
    scaled_exp : The inverse.

    Examples
    --------
    >>> import torch
    >>> from riemattn import geometry
    >>> C = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
    >>> torch.allclose(geometry.scaled_exp(geometry.scaled_log(C)), C, atol=1e-3)
    True
    """
    scale = unit_row_sum_scaling(symmetric(correlations), tol)
    return logm(correlations * (scale.unsqueeze(-1) * scale.unsqueeze(-2)))


def scaled_exp(points: Tensor) -> Tensor:
    """Map symmetric matrices back to correlation matrices, as the inverse of :func:`scaled_log`.

    The result is ``Cor(exp S)``: the matrix exponential, scaled to a unit diagonal.

    Parameters
    ----------
    points : Tensor, shape (..., n, n)
        Symmetric, with rows that sum to zero.

    Returns
    -------
    Tensor, shape (..., n, n)
        Correlation matrices.

    See Also
    --------
    scaled_log : The inverse.

    Examples
    --------
    >>> import torch
    >>> from riemattn import geometry
    >>> C = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
    >>> torch.allclose(geometry.scaled_exp(geometry.scaled_log(C)), C, atol=1e-3)
    True
    """
    return to_correlation(expm(points))


class FlatGeometry(NamedTuple):
    """The maps that define a flat geometry.

    ``log`` maps matrices to the geometry's flat space, and ``exp`` maps them back. ``project`` takes any
    symmetric matrix into the flat space.
    """

    log: Callable[[Tensor], Tensor]
    exp: Callable[[Tensor], Tensor]
    project: Callable[[Tensor], Tensor]


CORRELATION_GEOMETRIES = {
    "olm": FlatGeometry(off_log, off_exp, off_diagonal),
    "lsm": FlatGeometry(scaled_log, scaled_exp, zero_row_sums),
}

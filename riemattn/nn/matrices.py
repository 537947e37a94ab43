"""Public layers that turn signals into matrices, transform the matrices, and turn them into vectors.

They are building blocks for a network of the user's own. MAtt and CorAtt share the constants here, but
call the functions in ``riemattn.geometry`` directly.
"""

from torch import Tensor, nn

from riemattn.geometry.correlation import CORRELATION_GEOMETRIES, to_correlation
from riemattn.geometry.covariance import normalise_trace, segment_moments
from riemattn.geometry.flat import congruence, identity_like, upper_triangle
from riemattn.geometry.spectral import floor_eigenvalues, semidefinite_logm
from riemattn.nn.orthogonal import Stiefel

EIGENVALUE_FLOOR = 1e-4  # The threshold of the ReEig layer in the published MAtt.
MIN_VARIANCE = 1e-6  # Keeps the correlations of a flat signal finite.


class SegmentCovariances(nn.Module):
    """Cut signals into consecutive segments, and compute the covariance matrix of each segment.

    It maps (n_trials, n_signals, n_times) to (n_trials, n_segments, n_signals, n_signals). A segment ``X``
    with the mean ``m`` gives ``(X - m)(X - m)^T / length``.

    Parameters
    ----------
    n_segments : int, default=1
        The number of segments. If it does not divide ``n_times``, the first are one sample longer.

    See Also
    --------
    FrontEnd : Learns filters first.

    Examples
    --------
    >>> import torch
    >>> from riemattn import nn
    >>> nn.SegmentCovariances(3)(torch.randn(5, 4, 60)).shape
    torch.Size([5, 3, 4, 4])
    """

    def __init__(self, n_segments: int = 1) -> None:
        super().__init__()
        self.n_segments = n_segments

    def forward(self, signals: Tensor) -> Tensor:
        """Return the covariance matrix of each segment."""
        if signals.ndim != 3 or signals.shape[2] < 2 * self.n_segments:
            raise ValueError(
                f"Expected signals (n_trials, n_signals, n_times) with two samples for each of "
                f"{self.n_segments} segments; got the shape {tuple(signals.shape)}."
            )
        return segment_moments(signals, self.n_segments)[1]


class TraceNorm(nn.Module):
    """Map covariances (..., n, n) to ``C / trace(C) + ridge I``, which is positive definite.

    Parameters
    ----------
    ridge : float, default=1e-5
        Added to the diagonal, so that no eigenvalue of the result is lower.

    See Also
    --------
    Correlations : Discards the power of each signal too.

    Examples
    --------
    >>> import torch
    >>> from riemattn import nn
    >>> nn.TraceNorm(ridge=0)(torch.eye(2)).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """

    def __init__(self, ridge: float = 1e-5) -> None:
        super().__init__()
        self.ridge = ridge

    def forward(self, covariances: Tensor) -> Tensor:
        """Return the normalised matrices."""
        return normalise_trace(covariances) + self.ridge * identity_like(covariances)


class Correlations(nn.Module):
    """Turn covariances (..., n, n) into correlation matrices, shrunk towards the identity.

    The result is ``(1 - shrinkage) D C D + shrinkage I``, where the diagonal matrix ``D`` holds the
    inverse standard deviations.

    Parameters
    ----------
    shrinkage : float, default=1e-3
        The weight of the identity. No eigenvalue of the result is lower.

    See Also
    --------
    CorrelationAttention : Attends between correlation matrices.

    Examples
    --------
    >>> import torch
    >>> from riemattn import nn
    >>> nn.Correlations(0)(torch.tensor([[4.0, 1], [1, 1]])).tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    """

    def __init__(self, shrinkage: float = 1e-3) -> None:
        super().__init__()
        self.shrinkage = shrinkage

    def forward(self, covariances: Tensor) -> Tensor:
        """Return the correlation matrices."""
        return to_correlation(covariances, self.shrinkage, MIN_VARIANCE)


class BiMap(nn.Module):
    """Map matrices (..., n_in, n_in) to ``W C W^T`` (..., n_out, n_out), with orthonormal rows in ``W``.

    ``W`` comes from the QR decomposition of unconstrained weights, so its rows stay orthonormal under any
    optimizer (compare Huang and Van Gool, 2017).

    Parameters
    ----------
    n_in, n_out : int
        The numbers of rows of the input and the output matrices. ``n_out`` is at most ``n_in``.

    See Also
    --------
    EigenvalueFloor : The rectifier that usually follows.

    Examples
    --------
    >>> import torch
    >>> from riemattn import nn
    >>> nn.BiMap(4, 2)(torch.eye(4).expand(5, 4, 4)).shape
    torch.Size([5, 2, 2])
    """

    def __init__(self, n_in: int, n_out: int) -> None:
        super().__init__()
        self.maps = Stiefel(1, n_out, n_in)

    def forward(self, matrices: Tensor) -> Tensor:
        """Return ``W C W^T`` for each matrix ``C``."""
        return congruence(matrices, self.maps())[0]


class EigenvalueFloor(nn.Module):
    """Map symmetric matrices (..., n, n) to ``U max(w, floor) U^T``, the layer also called ReEig.

    Parameters
    ----------
    floor : float or torch.nn.Parameter, default=1e-4
        Lower eigenvalues are raised to this value. Pass a parameter to have it learned.

    See Also
    --------
    riemattn.geometry.floor_eigenvalues : The same operation as a function.

    Examples
    --------
    >>> import torch
    >>> from riemattn import nn
    >>> nn.EigenvalueFloor(2.0)(torch.eye(2)).tolist()
    [[2.0, 0.0], [0.0, 2.0]]
    """

    def __init__(self, floor: float | Tensor = EIGENVALUE_FLOOR) -> None:
        super().__init__()
        self.floor = floor

    def forward(self, matrices: Tensor) -> Tensor:
        """Return the matrices with their low eigenvalues raised."""
        return floor_eigenvalues(matrices, self.floor)


class TangentVectors(nn.Module):
    """Vectorise the upper triangle of each matrix's logarithm, row by row: the layer also called LogEig.

    It maps (..., n, n) to (..., n (n + 1) / 2). In the two geometries of correlation matrices the
    diagonal is redundant, so the result is (..., n (n - 1) / 2). The zero eigenvalues of a singular
    covariance are raised to the size of the rounding error, so that it has a logarithm too.

    Parameters
    ----------
    geometry : {"spd", "olm", "lsm"}, default="spd"
        The logarithm: that of positive definite matrices, or the off-log or the log-scaled one of
        correlation matrices.
    isometric : bool, default=False
        Whether to weight the entries off the diagonal by the square root of 2, as pyriemann and
        spd_learn do. The papers of MAtt and CorAtt do not.

    See Also
    --------
    riemattn.geometry.logm : The logarithm.

    Examples
    --------
    >>> import torch
    >>> from riemattn import nn
    >>> nn.TangentVectors()(torch.eye(4).expand(5, 3, 4, 4)).shape
    torch.Size([5, 3, 10])
    """

    def __init__(self, geometry: str = "spd", isometric: bool = False) -> None:
        super().__init__()
        if geometry not in ("spd", *CORRELATION_GEOMETRIES):
            raise ValueError(f'`geometry` must be "spd", "olm" or "lsm"; got {geometry!r}.')
        self.geometry, self.isometric = geometry, isometric

    def forward(self, matrices: Tensor) -> Tensor:
        """Return the tangent vectors."""
        if self.geometry == "spd":
            return upper_triangle(semidefinite_logm(matrices), isometric=self.isometric)
        logs = CORRELATION_GEOMETRIES[self.geometry].log(matrices)
        return upper_triangle(logs, diagonal=False, isometric=self.isometric)

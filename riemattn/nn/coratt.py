"""CorAtt: attention on the manifold of full-rank correlation matrices.

``CorAttClassifier`` and ``CorAttRegressor`` train this network. The layers before and after its attention
are in ``nn.covariance_network``, and the two geometries are in ``geometry.correlation``.
"""

from typing import Any

from torch import Tensor, nn

from riemattn.geometry.correlation import CORRELATION_GEOMETRIES, to_correlation
from riemattn.geometry.flat import congruence, upper_triangle
from riemattn.nn.attention import FlatAttention, set_uniform_attention
from riemattn.nn.covariance_network import CovarianceNetwork
from riemattn.nn.matrices import MIN_VARIANCE
from riemattn.nn.orthogonal import Cayley


class CorAtt(CovarianceNetwork):
    """The correlation manifold self-attention network of Hu et al. (2025).

    The defaults are the published motor-imagery model, in its off-log variant.

    Parameters
    ----------
    n_channels, n_times, n_outputs : int
        The numbers of channels and samples in a trial, and of classes or targets.
    n_filters : int or None, default=20
        The number of filters in the front end. None leaves the front end out.
    geometry : {"olm", "lsm"}, default="olm"
        The geometry of the attention: that of the off-log or of the log-scaled metric.
    tangent_map : {"olm", "lsm"} or None, default="olm"
        The geometry whose logarithm turns the attention's output into features. With None, the features
        are the correlations themselves.
    n_blocks : int, default=1
        How many attention blocks to stack.
    shrinkage : float, default=1e-3
        Each matrix becomes ``(1 - shrinkage) C + shrinkage I``, and so has full rank.
    residual : float, default=0
        The weight of a residual connection: each segment becomes
        ``(1 - residual) * attended + residual * value``, in the space of the logarithms.
    uniform_attention : bool, default=False
        Whether to give every token the same weight, as a control. Nothing else changes.
    **layers
        ``n_spatial_filters``, ``kernel_size``, ``n_segments``, ``pool_size``, ``center_features``,
        ``dropout`` and ``max_shift``, as in :class:`~riemattn.CorAttClassifier`.

    See Also
    --------
    riemattn.CorAttClassifier : Prepares the trials, and trains this network.

    References
    ----------
    Hu et al. (2025), "A Correlation Manifold Self-Attention Network for EEG Decoding".
    https://www.ijcai.org/proceedings/2025/0598.pdf

    Examples
    --------
    >>> import torch
    >>> from riemattn.nn import CorAtt
    >>> CorAtt(22, 438, 4)(torch.randn(5, 22, 438)).shape
    torch.Size([5, 4])
    """

    def __init__(
        self,
        n_channels: int,
        n_times: int | None,
        n_outputs: int,
        *,
        n_filters: int | None = 20,
        geometry: str = "olm",
        tangent_map: str | None = "olm",
        n_blocks: int = 1,
        shrinkage: float = 1e-3,
        residual: float = 0.0,
        uniform_attention: bool = False,
        **layers: Any,
    ) -> None:
        size = n_filters or n_channels
        _require_correlations(size)
        if unknown := {geometry, tangent_map or geometry} - set(CORRELATION_GEOMETRIES):
            raise ValueError(f'`geometry` and `tangent_map` must be "olm" or "lsm"; got {unknown}.')
        super().__init__(
            n_channels, n_times, n_outputs, size * (size - 1) // 2, n_filters=n_filters, **layers
        )
        self.geometry, self.tangent_map, self.shrinkage = geometry, tangent_map, shrinkage
        self.blocks = nn.Sequential(
            *(CorrelationAttention(size, geometry, residual) for _ in range(n_blocks))
        )
        set_uniform_attention(self, uniform_attention)

    def tangent_vectors(self, covariances: Tensor, trust: Tensor | None = None) -> Tensor:
        """Map covariances (n_trials, n_segments, n, n) to (n_trials, n_segments, n_features)."""
        geometry = CORRELATION_GEOMETRIES[self.geometry]
        matrices = geometry.log(to_correlation(covariances, self.shrinkage, MIN_VARIANCE))
        for block in self.blocks:
            matrices = block.in_logarithms(matrices, trust)  # type: ignore[operator]
        if self.tangent_map != self.geometry:  # Otherwise the logarithm would undo the exponential.
            matrices = geometry.exp(matrices)
            if self.tangent_map:
                matrices = CORRELATION_GEOMETRIES[self.tangent_map].log(matrices)
        return upper_triangle(matrices, diagonal=False)


class CorrelationAttention(nn.Module):
    """CorAtt's attention between the correlation matrices of a trial (Hu et al., 2025).

    It keeps the shape (n_trials, n_segments, size, size). The geometry's logarithm maps each matrix to
    a point ``L`` of a flat space. Three learned rotations ``R^T L R``, each projected back onto that
    space, give the queries, keys and values. The values are averaged as in :class:`SPDAttention`, and the
    results are mapped back to correlation matrices.

    Parameters
    ----------
    size : int
        The number of rows of the matrices.
    geometry : {"olm", "lsm"}, default="olm"
        The off-log or the log-scaled metric.
    residual : float, default=0
        How far to move each result back towards its own value.
    uniform_attention : bool, default=False
        Whether to give every token the same weight, as a control. Nothing else changes.

    See Also
    --------
    CorAtt : The whole network, which stays in the flat space from one block to the next.

    Examples
    --------
    >>> import torch
    >>> from riemattn import nn
    >>> C = nn.Correlations()(nn.SegmentCovariances(3)(torch.randn(5, 4, 60)))
    >>> nn.CorrelationAttention(4)(C).shape
    torch.Size([5, 3, 4, 4])
    """

    def __init__(
        self,
        size: int,
        geometry: str = "olm",
        residual: float = 0.0,
        uniform_attention: bool = False,
    ) -> None:
        super().__init__()
        if geometry not in CORRELATION_GEOMETRIES:
            raise ValueError(f'`geometry` must be "olm" or "lsm"; got {geometry!r}.')
        self.geometry = geometry
        self.maps = Cayley(3, size, init_std=2.0)
        self.attention = FlatAttention(residual)
        set_uniform_attention(self, uniform_attention)

    def forward(self, correlations: Tensor) -> Tensor:
        """Return the correlation matrices after attention."""
        geometry = CORRELATION_GEOMETRIES[self.geometry]
        return geometry.exp(self.in_logarithms(geometry.log(correlations)))

    def in_logarithms(self, points: Tensor, trust: Tensor | None = None) -> Tensor:
        """Attend between logarithms (n_trials, n_segments, size, size), and return the same shape.

        This is :meth:`forward` without the logarithm and the exponential. ``trust`` (n_trials, n_segments)
        is a positive weight of at most 1, which multiplies the attention that a segment receives.
        """
        project = CORRELATION_GEOMETRIES[self.geometry].project
        queries, keys, values = project(congruence(points, self.maps().mT))
        return self.attention(queries, keys, values, trust)


class CorrelationTokens(nn.Module):
    """Turn covariances into CorAtt's tokens, the vectorised logarithms of their correlation matrices.

    ``PooledNetwork`` uses this layer. ``size`` is the number of rows of the matrices, and the other
    arguments are as in :class:`CorAtt`.
    """

    def __init__(self, size: int, geometry: str, shrinkage: float) -> None:
        super().__init__()
        _require_correlations(size)
        self.n_features = size * (size - 1) // 2
        self.geometry = geometry
        self.shrinkage = shrinkage

    def forward(self, covariances: Tensor) -> Tensor:
        """Map (n_trials, n_segments, size, size) to (n_trials, n_segments, n_features)."""
        correlations = to_correlation(covariances, self.shrinkage, MIN_VARIANCE)
        logs = CORRELATION_GEOMETRIES[self.geometry].log(correlations)
        return upper_triangle(logs, diagonal=False)


def _require_correlations(size: int) -> None:
    if size < 2:
        raise ValueError(
            "One channel has no correlations. Keep `front_end`, with two filters or more."
        )

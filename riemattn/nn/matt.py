"""MAtt: attention on the manifold of symmetric positive definite matrices."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from riemattn.geometry.covariance import normalise_trace
from riemattn.geometry.flat import congruence, identity_like, symmetric, upper_triangle
from riemattn.geometry.spectral import (
    LOG,
    LOG_OF_SEMIDEFINITE,
    apply_spectral,
    expm,
    floor_eigenvalues,
)
from riemattn.nn.attention import FlatAttention, set_uniform_attention
from riemattn.nn.covariance_network import CovarianceNetwork
from riemattn.nn.matrices import EIGENVALUE_FLOOR
from riemattn.nn.orthogonal import Stiefel
from riemattn.nn.stochastic import RandomGain

# A short segment gives far noisier estimates off the diagonal, and there are many more of them.
OFF_DIAGONAL_WEIGHT = 0.1


class MAtt(CovarianceNetwork):
    """The manifold attention network of Pan, Chou and Wei (2022).

    The defaults are the published motor-imagery model.

    Parameters
    ----------
    n_channels, n_times, n_outputs : int
        The sizes of the data.
    n_filters : int or None, default=20
        Outputs of the front end. None leaves the front end out.
    n_components : int, default=18
        The size of queries, keys and values; at most that of the covariance matrices.
    ridge : float, default=1e-5
        Added to the diagonal of the scaled covariance matrices.
    normalize_trace : bool, default=True
        Whether to divide each matrix by its own trace, or all by the trace that they average.
    residual : float, default=0
        The weight that each segment's own value keeps beside the attention's mean.
    gain_jitter : float, default=0
        In training, amplify each trial by up to ``exp(gain_jitter)``, either way.
    uniform_attention : bool, default=False
        Whether to give every token the same weight, as a control. Nothing else changes.
    **layers
        ``n_spatial_filters``, ``kernel_size``, ``n_segments``, ``pool_size``, ``center_features``,
        ``dropout`` and ``max_shift``, as in :class:`~riemattn.MAttClassifier`.

    See Also
    --------
    riemattn.MAttClassifier : Prepares the trials, and trains this network.

    References
    ----------
    Pan, Chou and Wei (2022), "MAtt: A Manifold Attention Network for EEG Decoding".
    https://arxiv.org/abs/2210.01986

    Examples
    --------
    >>> import torch
    >>> from riemattn.nn import MAtt
    >>> MAtt(22, 438, 4)(torch.randn(5, 22, 438)).shape
    torch.Size([5, 4])
    """

    def __init__(
        self,
        n_channels: int,
        n_times: int | None,
        n_outputs: int,
        *,
        n_filters: int | None = 20,
        n_components: int = 18,
        ridge: float = 1e-5,
        normalize_trace: bool = True,
        residual: float = 0.0,
        gain_jitter: float = 0.0,
        uniform_attention: bool = False,
        **layers: Any,
    ) -> None:
        size = n_filters or n_channels
        if n_components > size:
            raise ValueError(
                f"`n_components` is {n_components}, but the covariance matrices have only {size} "
                f"rows. Lower it{', or raise `n_filters`' if n_filters else ''}."
            )
        n_features = n_components * (n_components + 1) // 2
        super().__init__(n_channels, n_times, n_outputs, n_features, n_filters=n_filters, **layers)
        self.ridge, self.normalize_trace = ridge, normalize_trace
        self.gain = RandomGain(gain_jitter)
        self.maps = Stiefel(3, n_components, size)
        self.attention = FlatAttention(residual)
        set_uniform_attention(self, uniform_attention)

    def tangent_vectors(self, covariances: Tensor, trust: Tensor | None = None) -> Tensor:
        """Map covariances (n_trials, n_segments, n, n) to (n_trials, n_segments, n_features)."""
        if self.normalize_trace:
            covariances = normalise_trace(covariances)
        else:  # Whitened matrices may be large, and are not to vanish beside the ridge.
            scale = 1 if self.takes_matrices else covariances.shape[-1]
            covariances = self.gain(covariances) / scale
        points = covariances + self.ridge * identity_like(covariances)
        logs, value_spectra = _logs_under_maps(points, self.maps(), self.ridge)
        return upper_triangle(self._floor(self.attention(*logs, trust), value_spectra))

    def _floor(self, logs: Tensor, value_spectra: Tensor) -> Tensor:
        """Floor the eigenvalues of the means, which are no lower than those of the values."""
        if self.ridge >= EIGENVALUE_FLOOR:
            return logs
        floor = math.log(EIGENVALUE_FLOOR)
        # Choosing trials would wait for a device, and a graph cannot.
        if not logs.is_cpu or torch.compiler.is_compiling():
            return floor_eigenvalues(logs, floor)
        (at_risk,) = torch.where(value_spectra[..., 0].amin(-1) < EIGENVALUE_FLOOR)
        if not len(at_risk):
            return logs
        return logs.index_copy(0, at_risk, floor_eigenvalues(logs[at_risk], floor))


class SPDAttention(nn.Module):
    """MAtt's attention between the positive definite matrices of a trial (Pan, Chou and Wei, 2022).

    It maps (n_trials, n_segments, n_in, n_in) to (n_trials, n_segments, n_out, n_out). Three maps
    ``W C W^T`` with orthonormal rows give the queries, keys and values. Segment ``i`` becomes
    ``exp(sum_j a_ij log V_j)``, where ``a_i`` is the softmax of ``1 / (1 + ln(1 + d_ij))`` and
    ``d_ij = |log Q_i - log K_j|``.

    Parameters
    ----------
    n_in, n_out : int
        The sizes of the matrices. ``n_out`` is at most ``n_in``.
    residual : float, default=0
        How far to move each result back towards its own value. The weights are nearly uniform,
        so without this a second block could hardly tell the segments apart.
    uniform_attention : bool, default=False
        Whether to give every token the same weight, as a control. Nothing else changes.

    See Also
    --------
    MAtt : The whole network, which skips the exponential that its logarithm would undo.

    Examples
    --------
    >>> import torch
    >>> from riemattn import nn
    >>> C = nn.SegmentCovariances(3)(torch.randn(5, 4, 60))
    >>> nn.SPDAttention(4, 2)(C).shape
    torch.Size([5, 3, 2, 2])
    """

    def __init__(
        self, n_in: int, n_out: int, residual: float = 0.0, uniform_attention: bool = False
    ) -> None:
        super().__init__()
        self.maps = Stiefel(3, n_out, n_in)
        self.attention = FlatAttention(residual)
        set_uniform_attention(self, uniform_attention)

    def forward(self, matrices: Tensor) -> Tensor:
        """Give the mixed matrices."""
        logs, _ = _logs_under_maps(symmetric(matrices), self.maps(), -torch.inf)
        return expm(self.attention(*logs))


def _logs_under_maps(points: Tensor, maps: Tensor, lowest: float) -> tuple[Tensor, Tensor]:
    """Give the logarithms (3, ..., k, k) of queries, keys and values, and the values' eigenvalues."""
    log = LOG if lowest > 0 else LOG_OF_SEMIDEFINITE
    if maps.shape[-2] == maps.shape[-1]:  # A rotation commutes with the logarithm.
        logs, spectra = apply_spectral(points, log, lowest)
        return congruence(logs, maps), spectra
    logs, spectra = apply_spectral(congruence(points, maps), log, lowest)
    return logs, spectra[2]


class CovarianceTokens(nn.Module):
    """MAtt's tokens alone: the logarithms of covariance matrices of some ``size``, as vectors.

    The other arguments are those of :class:`MAtt`.
    """

    def __init__(self, size: int, ridge: float, normalize_trace: bool, gain_jitter: float) -> None:
        super().__init__()
        self.n_features = size * (size + 1) // 2
        self.ridge = ridge
        self.normalize_trace = normalize_trace
        self.gain = RandomGain(gain_jitter)

    def forward(self, covariances: Tensor) -> Tensor:
        """Map (n_trials, n_segments, size, size) to (n_trials, n_segments, n_features)."""
        scale = normalise_trace if self.normalize_trace else self.gain
        identity = identity_like(covariances)
        logs, _ = apply_spectral(scale(covariances) + self.ridge * identity, LOG, self.ridge)
        return upper_triangle(logs * identity.clamp_min(OFF_DIAGONAL_WEIGHT))

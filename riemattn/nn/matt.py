"""MAtt: attention on the manifold of symmetric positive definite matrices.

``MAttClassifier`` and ``MAttRegressor`` train this network. The layers before and after its attention are
in ``nn.covariance_network``.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from riemattn.geometry.covariance import normalise_trace
from riemattn.geometry.flat import congruence, identity_like, symmetric, upper_triangle
from riemattn.geometry.spectral import (
    LOG,
    LOG_OF_SEMIDEFINITE,
    expm,
    floor_eigenvalues,
    matrix_function,
)
from riemattn.nn.attention import FlatAttention, set_uniform_attention
from riemattn.nn.covariance_network import CovarianceNetwork
from riemattn.nn.matrices import EIGENVALUE_FLOOR
from riemattn.nn.orthogonal import Stiefel
from riemattn.nn.stochastic import RandomGain

# `CovarianceTokens` scales the off-diagonal entries by this factor. In a short segment they are far
# noisier than the diagonal entries, and there are many more of them.
OFF_DIAGONAL_WEIGHT = 0.1


class MAtt(CovarianceNetwork):
    """The manifold attention network of Pan, Chou and Wei (2022).

    The defaults are the published motor-imagery model.

    Parameters
    ----------
    n_channels, n_times, n_outputs : int
        The numbers of channels and samples in a trial, and of classes or targets.
    n_filters : int or None, default=20
        The number of filters in the front end. None leaves the front end out.
    n_components : int, default=18
        The number of rows of the queries, keys and values; at most that of the covariance matrices.
    ridge : float, default=1e-5
        Added to the diagonal of the scaled covariance matrices.
    normalize_trace : bool, default=True
        Whether to divide each covariance matrix by its own trace. If False, all are divided by their
        number of rows, which is their average trace when the signals have unit variance.
    residual : float, default=0
        The weight of a residual connection: each segment becomes
        ``(1 - residual) * attended + residual * value``, in the space of the logarithms.
    gain_jitter : float, default=0
        In training, scale each trial's amplitude by a random factor between ``exp(-gain_jitter)`` and
        ``exp(gain_jitter)``. It has no effect with ``normalize_trace=True``.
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
        else:
            # Input matrices are whitened already and may have many rows. Divided by that number, they
            # could become negligible beside the ridge.
            scale = 1 if self.takes_matrices else covariances.shape[-1]
            covariances = self.gain(covariances) / scale
        regularised = covariances + self.ridge * identity_like(covariances)
        logs, value_eigenvalues = _log_queries_keys_values(regularised, self.maps(), self.ridge)
        attended = self.attention(*logs, trust)
        return upper_triangle(self._rectify(attended, value_eigenvalues))

    def _rectify(self, logs: Tensor, value_eigenvalues: Tensor) -> Tensor:
        """Apply the paper's ReEig layer to the attention's outputs, which are matrix logarithms.

        A log-Euclidean mean has no eigenvalue below the lowest of the matrices that it averages. So only
        the trials in which a value matrix has an eigenvalue below the floor need another decomposition.
        """
        if self.ridge >= EIGENVALUE_FLOOR:
            return logs
        floor = math.log(EIGENVALUE_FLOOR)
        # Selecting trials by their values would wait for the GPU, and cannot be traced into a graph.
        if not logs.is_cpu or torch.compiler.is_compiling():
            return floor_eigenvalues(logs, floor)
        (at_risk,) = torch.where(value_eigenvalues[..., 0].amin(-1) < EIGENVALUE_FLOOR)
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
        The numbers of rows of the input and the output matrices. ``n_out`` is at most ``n_in``.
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
        """Return the positive definite matrices after attention."""
        logs, _ = _log_queries_keys_values(symmetric(matrices), self.maps(), -torch.inf)
        return expm(self.attention(*logs))


def _log_queries_keys_values(
    matrices: Tensor, maps: Tensor, min_eigenvalue: float
) -> tuple[Tensor, Tensor]:
    """Compute ``log(W C W^T)`` for matrices ``C`` (..., n, n) and the three ``maps`` ``W`` (3, k, n).

    Return the logarithms (3, ..., k, k) of the queries, keys and values, and the eigenvalues (..., k) of
    the values. ``min_eigenvalue`` is a known lower bound on the eigenvalues of ``C``. Unless it is
    positive, the matrices may be singular.
    """
    log = LOG if min_eigenvalue > 0 else LOG_OF_SEMIDEFINITE
    if maps.shape[-2] == maps.shape[-1]:
        # A square map is orthogonal, so log(W C W^T) = W log(C) W^T, and one logarithm serves all three.
        logs, eigenvalues = matrix_function(matrices, log, min_eigenvalue)
        return congruence(logs, maps), eigenvalues
    logs, eigenvalues = matrix_function(congruence(matrices, maps), log, min_eigenvalue)
    return logs, eigenvalues[2]


class CovarianceTokens(nn.Module):
    """Turn covariances into MAtt's tokens, the vectorised logarithms of the matrices.

    ``PooledNetwork`` uses this layer. ``size`` is the number of rows of the matrices, and the other
    arguments are as in :class:`MAtt`.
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
        logs, _ = matrix_function(scale(covariances) + self.ridge * identity, LOG, self.ridge)
        return upper_triangle(logs * identity.clamp_min(OFF_DIAGONAL_WEIGHT))

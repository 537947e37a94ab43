"""The base class of MAtt and CorAtt, with the layers that come before and after their attention.

``EuclideanNetwork`` subclasses it too, and ``PooledNetwork`` uses the layer ``Center``.
"""

import torch
from torch import Tensor, nn

from riemattn.geometry.covariance import segment_moments
from riemattn.geometry.flat import identity_like
from riemattn.geometry.precision import full_precision
from riemattn.geometry.resampling import average_pool
from riemattn.geometry.spectral import invsqrtm
from riemattn.geometry.trust import segment_weights
from riemattn.nn.compatibility import with_legacy_methods
from riemattn.nn.front_end import FrontEnd
from riemattn.nn.stochastic import Dropout, RandomShift

# If the last layer reads both tangent vectors and the waveform, these factors scale the two kinds of
# features, and so set how fast it learns from each.
TANGENT_GAIN = 0.1
WAVEFORM_GAIN = 0.3
# Regularises the whitening of the waveform. The filtered signals have about unit variance.
WAVEFORM_RIDGE = 0.2


@with_legacy_methods(_mixed_forward="forward_trials")
class CovarianceNetwork(nn.Module):
    """Front end and segment covariances, then a subclass's ``tangent_vectors``, then one linear layer.

    Parameters
    ----------
    n_channels, n_times, n_outputs : int
        The numbers of channels and samples in a trial, and of classes or targets. With
        ``n_times=None``, a trial is ``n_segments`` matrices instead of signals.
    n_features : int
        The length of a segment's tangent vector.
    n_filters : int or None
        The number of filters in the front end. None leaves the front end out.
    n_spatial_filters : int, default=22
        The number of outputs of the front end's spatial convolution.
    kernel_size : int, default=12
        The length of the front end's temporal convolution, in samples.
    n_segments : int, default=3
        The number of consecutive segments that a trial is cut into, each giving one matrix.
    split : {"time", "filters"}, default="time"
        With "filters" the front end has ``n_segments`` banks of ``n_filters`` instead, and each bank
        gives one matrix over the whole trial.
    pool_size : int, optional
        If given, the last layer also sees the filtered waveform, averaged in bins of this many samples.
    center_features : bool, default=False
        Whether to subtract the training mean from the tangent vectors.
    dropout : float, default=0
        The dropout rate in front of the last layer.
    max_shift : float, default=0
        In training, roll each trial by up to this fraction of its length.
    output_gain : float, default=1
        Multiplies the last layer's inputs, and so sets how fast that layer learns.
    linear_share : float, default=0
        If above zero, the network gets a submodule ``linear``, which is a linear model on fixed features
        of the input. Outside training, the outputs are
        ``(1 - linear_share) * network + linear_share * linear``.
    sfreq : float, default=128
        The sampling rate in Hz. Only ``linear`` uses it.
    """

    # The values for a pickle that lacks these attributes.
    takes_matrices = False
    n_banks = 1
    output_gain = 1.0

    def __init__(
        self,
        n_channels: int,
        n_times: int | None,
        n_outputs: int,
        n_features: int,
        *,
        n_filters: int | None,
        n_spatial_filters: int = 22,
        kernel_size: int = 12,
        n_segments: int = 3,
        split: str = "time",
        pool_size: int | None = None,
        center_features: bool = False,
        dropout: float = 0.0,
        max_shift: float = 0.0,
        output_gain: float = 1.0,
        linear_share: float = 0.0,
        sfreq: float = 128.0,
    ) -> None:
        super().__init__()
        if n_times and 2 * n_segments > n_times:
            raise ValueError(
                f"The trials are too short for `n_segments`={n_segments}: they have {n_times} "
                "samples, and a segment needs two. Lower `n_segments`, or use longer trials."
            )
        for name, size in [
            ("kernel_size", kernel_size if n_filters else 0),
            ("pool_size", pool_size or 0),
        ]:
            if n_times and size > n_times:
                raise ValueError(
                    f"The trials are too short for `{name}`={size}: they have {n_times} samples. "
                    f"Lower `{name}`, or use longer trials."
                )
        self.n_segments, self.pool_size = n_segments, pool_size
        self.shift = RandomShift(max_shift)
        self.n_banks = n_segments if split == "filters" and n_filters else 1
        n_filters = n_filters and n_filters * self.n_banks
        self.front_end = None
        if n_filters:
            n_time_segments = n_segments // self.n_banks
            self.front_end = FrontEnd(
                n_channels, n_spatial_filters, n_filters, kernel_size, n_time_segments
            )
        self.center = Center(n_segments * n_features) if center_features else nn.Identity()
        self.output_gain = output_gain
        self.dropout = Dropout(dropout)
        n_bins = n_times // pool_size if n_times and pool_size else 0
        n_waveform = (n_filters or n_channels) * n_bins
        self.output = nn.Linear(n_segments * n_features + n_waveform, n_outputs)
        self.takes_matrices = n_times is None
        self.linear: nn.Module | None = None
        if linear_share:
            from riemattn.legacy.networks import attach_linear_path, attach_signal_path

            if n_times:
                attach_signal_path(self, (n_channels, n_times, n_outputs), sfreq, linear_share)
            else:
                n_tangent = n_segments * n_channels * (n_channels + 1) // 2
                attach_linear_path(self, n_tangent, n_outputs, linear_share)

    def tangent_vectors(self, covariances: Tensor, trust: Tensor | None = None) -> Tensor:
        """Map covariances (n_trials, n_segments, n, n) to features (n_trials, n_segments, n_features).

        A subclass puts its attention here. ``trust`` (n_trials, n_segments) is a positive weight of at most
        1 for each segment, low where the signal was corrupted.
        """
        raise NotImplementedError

    @full_precision
    def forward(self, trials: Tensor, trust: Tensor | None = None) -> Tensor:
        """Decode trials.

        Parameters
        ----------
        trials : Tensor, shape (n_trials, n_channels, n_times)
            Scaled to an amplitude near one. If the network was built with ``n_times=None``, matrices
            (n_trials, n_segments, n, n) near the identity instead.
        trust : Tensor, shape (n_trials, n_windows), optional
            A weight from 0 to 1 for each of the equal windows that cover a trial, low where the signal
            was corrupted. Segments with low trust receive less attention.

        Returns
        -------
        Tensor, shape (n_trials, n_outputs)
            Logits or predicted targets.
        """
        if self.takes_matrices:
            return self._last_layer(self.center(self.tangent_vectors(trials).flatten(1)))
        return self._decode_signals(trials, trust)

    def _decode_signals(self, trials: Tensor, trust: Tensor | None) -> Tensor:
        """Compute :meth:`forward` for trials that are signals rather than matrices."""
        trials = self.shift(trials)
        if self.front_end:
            covariances, waveform = self.front_end.with_waveform(trials, self.pool_size)
        else:
            covariances = segment_moments(trials, self.n_segments)[1]
            waveform = average_pool(trials, self.pool_size) if self.pool_size else None
        if self.n_banks > 1:
            vectors = self.tangent_vectors(_diagonal_blocks(covariances[:, 0], self.n_banks))
        else:
            trust = None if trust is None else segment_weights(trust, self.n_segments)
            vectors = self.tangent_vectors(covariances, trust)
        features = self.center(vectors.flatten(1))
        if waveform is not None:
            waveform = _whitened_waveform(waveform, covariances.mean(1))
            features = torch.cat([TANGENT_GAIN * features, WAVEFORM_GAIN * waveform], 1)
        return self._last_layer(features)

    def _last_layer(self, features: Tensor) -> Tensor:
        return self.output(self.dropout(self.output_gain * features))


def _diagonal_blocks(matrices: Tensor, n_blocks: int) -> Tensor:
    """Return the diagonal blocks (n_trials, n_blocks, n, n) of matrices with ``n_blocks * n`` rows."""
    blocks = matrices.unflatten(2, (n_blocks, -1)).unflatten(1, (n_blocks, -1))
    return blocks.diagonal(dim1=1, dim2=3).permute(0, 3, 1, 2)


def _whitened_waveform(waveform: Tensor, covariance: Tensor) -> Tensor:
    """Whiten each trial's waveform by that trial's own covariance, which attenuates artefacts.

    The waveform (n_trials, n, n_bins) is returned flattened, and scaled to a mean square of one.
    """
    whitening = invsqrtm(covariance + WAVEFORM_RIDGE * identity_like(covariance))
    waveform = (whitening @ waveform).flatten(1)
    return waveform * (waveform.square().mean(1, keepdim=True) + 1e-6).rsqrt()


class Center(nn.Module):
    """Subtract the mean of the batch in training, and a running average of those means otherwise."""

    running_mean: Tensor
    n_batches: Tensor

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.register_buffer("running_mean", torch.zeros(n_features))
        self.register_buffer("n_batches", torch.zeros(()))

    def forward(self, features: Tensor) -> Tensor:
        """Centre features (n_trials, n_features)."""
        if not self.training:
            return features - self.running_mean
        mean = features.mean(0)
        self.n_batches += 1
        # A plain average of the first ten batches, and an exponential one after that. A purely
        # exponential average would still be biased towards zero after a short training.
        self.running_mean.lerp_(mean.detach(), self.n_batches.reciprocal().clamp_min(0.1))
        return features - (mean if len(features) > 1 else self.running_mean)

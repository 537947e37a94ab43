"""The learned spatial and temporal filters that turn trials into covariance matrices.

``CovarianceNetwork`` and ``PooledNetwork`` start with this layer, and ``training.first_filters`` sets its
initial weights.
"""

import torch
from torch import Tensor, nn

from riemattn.backend.constants import cached_constant
from riemattn.geometry.covariance import segment_lengths, segment_moments
from riemattn.geometry.fourier import padded_convolution
from riemattn.geometry.precision import full_precision
from riemattn.geometry.resampling import average_pool


class FrontEnd(nn.Module):
    """Spatial convolution, batch norm, temporal convolution, batch norm; then segment covariances.

    It maps (n_trials, n_channels, n_times) to (n_trials, n_segments, n_filters, n_filters), and is
    the front end of MAtt and CorAtt. All four layers are linear, so they are computed as one
    convolution. The first norm's statistics follow from the covariance of the channels. The second
    norm's follow from the segments' moments, and it is applied by rescaling the covariances.

    Parameters
    ----------
    n_channels : int
        The number of input channels.
    n_spatial_filters : int
        The number of outputs of the spatial convolution.
    n_filters : int
        The number of outputs of the temporal convolution.
    kernel_size : int
        The length of the temporal convolution, in samples. Each end of a trial is padded with
        ``kernel_size // 2`` zeros.
    n_segments : int
        The number of consecutive segments that a trial is cut into.

    Attributes
    ----------
    whitening : Tensor, shape (n_channels, n_channels)
        A matrix that is applied before the spatial convolution and is not trained. It is initially the
        identity.

    See Also
    --------
    SegmentCovariances : The covariances alone, to follow filters of your own.

    Examples
    --------
    >>> import torch
    >>> from riemattn import nn
    >>> nn.FrontEnd(22, 22, 20, 12, 3)(torch.randn(5, 22, 438)).shape
    torch.Size([5, 3, 20, 20])
    """

    whitening: Tensor

    def __init__(
        self,
        n_channels: int,
        n_spatial_filters: int,
        n_filters: int,
        kernel_size: int,
        n_segments: int,
    ) -> None:
        super().__init__()
        self.n_segments = n_segments
        self.register_buffer("whitening", torch.eye(n_channels))
        # A bias in front of a batch norm would cancel.
        self.spatial = nn.Linear(n_channels, n_spatial_filters, bias=False)
        self.spatial_norm = FoldedNorm(n_spatial_filters)
        self.temporal = nn.Conv1d(n_spatial_filters, n_filters, kernel_size, bias=False)
        self.temporal_norm = FoldedNorm(n_filters)

    def forward(self, trials: Tensor) -> Tensor:
        """Return the covariance matrix of each segment of the filtered trials."""
        return self.with_waveform(trials)[0]

    @full_precision
    def with_waveform(
        self, trials: Tensor, pool_size: int | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Filter the trials, and return the segments' covariances and, optionally, the filtered signals.

        Parameters
        ----------
        trials : Tensor, shape (n_trials, n_channels, n_times)
            The trials.
        pool_size : int, optional
            If given, also return the filtered signals, averaged in bins of this many samples.

        Returns
        -------
        covariances : Tensor, shape (n_trials, n_segments, n_filters, n_filters)
            The covariance matrix of each segment.
        waveform : Tensor, shape (n_trials, n_filters, n_times // pool_size), or None
            The filtered signals, or None if ``pool_size`` is None.
        """
        signals = self._filter(trials)
        means, covariances = segment_moments(signals, self.n_segments)
        if self.training:
            moments = _pooled_moments(means, covariances, signals.shape[-1])
            gain, offset = self.temporal_norm(*moments)
        else:
            gain, offset = self.temporal_norm()
        covariances = covariances * torch.outer(gain, gain)
        if pool_size is None:
            return covariances, None
        waveform = average_pool(signals[..., : trials.shape[-1]], pool_size)
        return covariances, torch.addcmul(offset.unsqueeze(1), gain.unsqueeze(1), waveform)

    def _filter(self, trials: Tensor) -> Tensor:
        """Apply all the layers but the second batch norm, folded into one convolution."""
        spatial = self.spatial.weight @ self.whitening
        if spatial.shape[1] > 2 * len(spatial):  # With many channels, projecting first is cheaper.
            trials = torch.bmm(spatial.expand(trials.shape[0], -1, -1), trials)
            spatial = torch.eye(len(spatial), dtype=trials.dtype, device=trials.device)
        # A channel of ones carries the norm's offset, which the zero padding must not receive.
        inputs = torch.cat([trials, torch.ones_like(trials[:, :1])], 1)
        if self.training:
            count = len(trials) * trials.shape[-1]
            # Centre in float64, because subtracting a large mean would lose precision in float32.
            moments = (inputs @ inputs.mT).sum(0, dtype=torch.float64) / count
            mean = moments[-1, :-1]
            covariance = (moments[:-1, :-1] - torch.outer(mean, mean)).to(spatial.dtype)
            variance = (spatial @ covariance * spatial).sum(1).clamp_min(0)
            gain, offset = self.spatial_norm(spatial @ mean.to(spatial.dtype), variance, count)
        else:
            gain, offset = self.spatial_norm()
        affine = torch.cat([gain.unsqueeze(1) * spatial, offset.unsqueeze(1)], 1)
        return padded_convolution(inputs, affine.mT @ self.temporal.weight)


class FoldedNorm(nn.BatchNorm1d):
    """A batch norm that receives the batch's statistics, and returns a gain and an offset to apply.

    The caller can then fold the normalisation into a neighbouring linear operation.
    """

    running_mean: Tensor
    running_var: Tensor
    momentum: float

    def forward(  # type: ignore[override]
        self, mean: Tensor | None = None, variance: Tensor | None = None, count: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Return the gain and the offset (n_features,) that normalise ``x`` as ``gain * x + offset``.

        If a batch's ``mean`` and ``variance`` over ``count`` samples are given, they are used, and update
        the running statistics. Otherwise the running statistics are used.
        """
        if mean is None or variance is None:
            mean, variance = self.running_mean, self.running_var
        else:
            self.running_mean.lerp_(mean.detach(), self.momentum)
            self.running_var.lerp_(variance.detach() * (count / (count - 1)), self.momentum)
        gain = self.weight * (variance + self.eps).rsqrt()
        return gain, self.bias - gain * mean


def _pooled_moments(means: Tensor, covariances: Tensor, n_times: int) -> tuple[Tensor, Tensor, int]:
    """Return each filter's mean and variance over the batch, and the number of samples behind them.

    They follow from the segments' means and covariances by the law of total variance.
    """
    fractions = _segment_fractions(n_times, means.shape[1], means.dtype, means.device)
    mean = means.mean(0).T @ fractions
    mean_squared_deviations = covariances.diagonal(dim1=-2, dim2=-1) + (means - mean).square()
    return mean, mean_squared_deviations.mean(0).T @ fractions, len(means) * n_times


@cached_constant
def _segment_fractions(
    n_times: int, n_segments: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Return the fraction (n_segments,) of a trial's samples that lies in each segment."""
    lengths = torch.tensor(segment_lengths(n_times, n_segments), dtype=dtype, device="cpu")
    return lengths.to(device) / n_times

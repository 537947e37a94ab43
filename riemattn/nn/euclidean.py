"""Ablations of MAtt and CorAtt that work on the filtered signals, without covariance matrices.

``estimators.covariance`` builds this network when the setting ``attention`` is "euclidean" or None.
"""

from typing import Any

from torch import Tensor, nn

from riemattn.nn.attention import AttentionMap
from riemattn.nn.covariance_network import CovarianceNetwork


class EuclideanNetwork(CovarianceNetwork):
    """The front end and one linear layer, with or without ordinary self-attention in between.

    A token is a segment of the filtered signals, flattened. The queries, keys and values are linear
    combinations of the filters' outputs at each sample.

    Parameters
    ----------
    n_channels, n_times, n_outputs : int
        The numbers of channels and samples in a trial, and of classes or targets.
    attention : {"euclidean"} or None
        With None, the linear layer reads the filtered signals directly.
    n_filters : int or None
        The number of filters in the front end. None leaves the front end out.
    n_segments : int
        The number of tokens. Samples that are left over at the end are dropped.
    **layers
        As in ``CovarianceNetwork``.
    """

    def __init__(
        self,
        n_channels: int,
        n_times: int,
        n_outputs: int,
        *,
        attention: str | None,
        n_filters: int | None,
        n_segments: int,
        **layers: Any,
    ) -> None:
        if n_filters and layers.get("split") == "filters":
            n_filters *= n_segments  # Keep the filters of all the banks, but as a single bank.
        if not attention:
            n_segments = 1
        size = n_filters or n_channels
        layers |= {
            "n_filters": n_filters,
            "n_segments": n_segments,
            "pool_size": None,
            "split": "time",
        }
        width = size * (n_times // n_segments)
        super().__init__(n_channels, n_times, n_outputs, width, **layers)
        self.attention = SegmentAttention(size) if attention else nn.Identity()

    def _decode_signals(self, trials: Tensor, trust: Tensor | None) -> Tensor:
        trials = self.shift(trials)
        signals = self.front_end.with_waveform(trials, 1)[1] if self.front_end else trials
        assert signals is not None
        length = signals.shape[2] // self.n_segments
        segments = signals.unfold(2, length, length)[:, :, : self.n_segments].permute(0, 2, 3, 1)
        return self._last_layer(self.center(self.attention(segments).flatten(1)))


class SegmentAttention(nn.Module):
    """Scaled dot-product attention between segments."""

    def __init__(self, n_filters: int) -> None:
        super().__init__()
        self.maps = nn.Linear(n_filters, 3 * n_filters, bias=False)
        self.weights = AttentionMap()

    def forward(self, segments: Tensor) -> Tensor:
        """Map (n_trials, n_segments, length, n_filters) to (n_trials, n_segments, length * n_filters)."""
        queries, keys, values = (part.flatten(2) for part in self.maps(segments).chunk(3, -1))
        scores = self.weights.zero_if_uniform(queries @ keys.mT / keys.shape[-1] ** 0.5)
        return self.weights(scores.softmax(-1)) @ values

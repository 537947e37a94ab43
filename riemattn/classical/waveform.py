"""Regularised regression on the samples, as for event-related potentials (Blankertz et al., 2011)."""

import math
from typing import Any, Self

from torch import Tensor

from riemattn.classical.decoder import Decoder, Views
from riemattn.classical.problem import Problem, Solution
from riemattn.classical.ridge import Stream, solve_ridge
from riemattn.geometry.resampling import average_pool
from riemattn.geometry.spatial_filters import whitening_of

BIN_SECONDS = 0.03  # Keeps what lies below 16 Hz, as ERPs do.
MAX_BINS = 128
MAX_SOURCES = 64
SHRINKAGE = 0.3


class Waveform(Decoder):
    """Gives the whitened signal, averaged in bins of ``size`` samples."""

    family = "waveform"
    whitening: Tensor  # (n_sources, n_channels)
    size: int

    def forward(self, views: Views) -> Tensor:
        """Give (n_trials, n_sources * n_bins)."""
        return (self.whitening @ average_pool(views.trials, self.size)).flatten(1)

    @classmethod
    def learn(cls, views: Views, problem: Problem, sfreq: float) -> tuple[Self, Solution]:
        """Whiten the channels by what varies from trial to trial."""
        _, n_channels, n_times = views.trials.shape
        size = bin_size(n_times, sfreq)
        binned = average_pool(views.trials, size)
        flat = (binned - binned.mean(0)).transpose(0, 1).flatten(1)
        covariance = flat @ flat.T / flat.shape[1]
        whitening = whitening_of(covariance, SHRINKAGE, min(n_channels, MAX_SOURCES))
        decoder = cls(whitening=whitening, size=size)
        return decoder, decoder.solve(views, problem)

    def solve(self, views: Views, problem: Problem) -> Solution:
        """Let each bin count by its own relevance, as a response takes up little of the trial."""
        by_bin = self(views).unflatten(1, (len(self.whitening), -1)).mT
        solution = solve_ridge([Stream(by_bin)], problem)
        by_source = solution.weight.reshape(*by_bin.shape[1:], -1).swapaxes(0, 1)
        return solution._replace(weight=by_source.reshape(solution.weight.shape))

    def saved(self) -> dict[str, Any]:
        """Give the arguments that make this decoder again."""
        return super().saved() | {"size": self.size}


def bin_size(n_times: int, sfreq: float) -> int:
    """Count the samples in a bin."""
    return min(n_times, max(round(BIN_SECONDS * sfreq), math.ceil(n_times / MAX_BINS)))

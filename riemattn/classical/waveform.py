"""Regularised regression on the samples, as for event-related potentials (Blankertz et al., 2011)."""

import math
from typing import Any, Self

import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.classical.decoder import Decoder, DecoderInputs
from riemattn.classical.problem import RegressionProblem
from riemattn.classical.ridge import BandedFeatures
from riemattn.geometry.resampling import average_pool
from riemattn.geometry.spatial_filters import whitening_matrix

BIN_SECONDS = 0.03  # Keeps what lies below 16 Hz, as ERPs do.
MAX_BINS = 128  # With the next, this bounds the features of a long trial.
MAX_SOURCES = 64  # The weakest directions of a denser cap hold only noise.
WAVEFORM_SHRINKAGE = 0.3  # Much, as full whitening would magnify directions that hold only noise.
N_SLOW_BINS = 8  # A slow potential's course needs no more.
SLOW_SHRINKAGE = 0.01  # Little, as the signal lies in differences beneath the common drift.
LEVEL_SPREAD = (0.3, 10.0)  # In amplitudes of the centred signal.
REACH = 8.0  # Standard deviations.


class Waveform(Decoder):
    """Gives the whitened signal, averaged in bins of ``size`` samples."""

    family = "waveform"
    whitening: Tensor  # (n_sources, n_channels)
    size: int

    def forward(self, views: DecoderInputs) -> Tensor:
        """Give (n_trials, n_sources * n_bins)."""
        return (self.whitening @ average_pool(views.trials, self.size)).flatten(1)

    @classmethod
    def learn(cls, views: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Choose the bins, and whiten the channels."""
        size = bin_size(views.trials.shape[2], sfreq)
        whitening = _whitening(average_pool(views.trials, size), WAVEFORM_SHRINKAGE)
        decoder = cls(whitening=whitening, size=size)
        return decoder, decoder.streams(views)

    def streams(self, views: DecoderInputs) -> list[BandedFeatures]:
        """Let each bin count by its own relevance, as a response takes up little of the trial."""
        return [BandedFeatures(self(views).unflatten(1, (len(self.whitening), -1)).mT)]

    def for_layer(self, weight: NDArray) -> tuple[Self, NDArray]:
        """Order the weights by source, and then by bin."""
        by_bin = weight.reshape(-1, len(self.whitening), weight.shape[1])
        return self, by_bin.swapaxes(0, 1).reshape(weight.shape)

    def get_state(self) -> dict[str, Any]:
        """Give the arguments that make this decoder again."""
        return super().get_state() | {"size": self.size}


def bin_size(n_times: int, sfreq: float) -> int:
    """Count the samples in a bin."""
    return min(n_times, max(round(BIN_SECONDS * sfreq), math.ceil(n_times / MAX_BINS)))


class SlowWave(Decoder):
    """Gives the signal in a few long bins with its mean left in, as for slow cortical potentials."""

    family = "waveform"
    whitening: Tensor  # (n_sources, n_channels)
    centre: Tensor  # (n_channels,), the mean level in training
    reach: Tensor  # (n_channels,), the distance from it beyond which a level is an offset

    def forward(self, views: DecoderInputs) -> Tensor:
        """Give (n_trials, n_sources * n_bins)."""
        levels = views.levels - self.centre
        # Another session's amplifier offset would decide every trial, so it is not believed.
        is_plausible = (levels.abs() <= self.reach).all(1, keepdim=True)
        binned = average_pool(views.trials, max(1, views.trials.shape[2] // N_SLOW_BINS))
        return (self.whitening @ (binned + (levels * is_plausible).float().unsqueeze(2))).flatten(1)

    @classmethod
    def suits(cls, views: DecoderInputs, problem: RegressionProblem, sfreq: float) -> bool:
        """Tell whether the trials' means vary as a baseline-corrected potential would.

        A high-pass filter leaves less, and electrodes' offsets are far larger.
        """
        if views.trials is None or len(views.trials) < 2:
            return False
        return bool(LEVEL_SPREAD[0] < views.levels.std(0).median() < LEVEL_SPREAD[1])

    @classmethod
    def learn(cls, views: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Whiten the channels, which at these frequencies have most of their noise in common."""
        n_channels = views.trials.shape[1]
        spread = views.levels.std(0)
        reach = REACH * spread.maximum(spread.median())
        decoder = cls(whitening=torch.eye(n_channels), centre=views.levels.mean(0), reach=reach)
        binned = decoder(views).unflatten(1, (n_channels, -1))
        decoder.whitening = _whitening(binned, SLOW_SHRINKAGE)
        return decoder, decoder.streams(views)


def _whitening(binned: Tensor, shrinkage: float) -> Tensor:
    """Whiten the channels of (n_trials, n_channels, n_bins) by what varies from trial to trial."""
    flat = (binned - binned.mean(0)).transpose(0, 1).flatten(1)
    return whitening_matrix(flat @ flat.T / flat.shape[1], shrinkage, min(len(flat), MAX_SOURCES))

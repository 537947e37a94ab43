"""Two decoders that regress on the samples themselves, as for evoked potentials (Blankertz et al., 2011).

``Waveform`` reads event-related potentials in short time bins. ``SlowWave`` reads slow cortical potentials
in a few long ones. ``ensemble`` tries both as the family "waveform".
"""

import math
from typing import Self

import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.classical.decoder import Decoder, DecoderInputs
from riemattn.classical.problem import RegressionProblem
from riemattn.classical.ridge import BandedFeatures
from riemattn.geometry.resampling import average_pool
from riemattn.geometry.spatial_filters import whitening_matrix
from riemattn.inputs.parts import SavedState

BIN_SECONDS = 0.03  # Keeps the frequencies below 16 Hz, where event-related potentials lie.
MAX_BINS = 128  # Together with `MAX_SOURCES`, this bounds the number of features of a long trial.
MAX_SOURCES = 64  # With more channels, the weakest directions hold only noise and are left out.
# This whitening is strongly regularised, as full whitening would magnify directions of pure noise.
WAVEFORM_SHRINKAGE = 0.3
N_SLOW_BINS = 8  # Enough for the time course of a slow potential.
# This one is barely regularised, as a slow potential lies in small differences under a common drift.
SLOW_SHRINKAGE = 0.01
# `SlowWave` is tried if the standard deviation of the trials' means lies in this range. Its unit is the
# amplitude of the centred signal.
LEVEL_STD_RANGE = (0.3, 10.0)
MAX_LEVEL_Z_SCORE = 8.0  # A mean that lies further from those of training is taken for a DC offset.


class Waveform(Decoder):
    """Computes the spatially whitened signal, averaged in time bins.

    Attributes
    ----------
    whitening : Tensor, shape (n_sources, n_channels)
        Whitens the variation of the binned signal from trial to trial.
    size : int
        The number of samples in a bin.
    """

    family = "waveform"
    whitening: Tensor
    size: int

    def forward(self, inputs: DecoderInputs) -> Tensor:
        """Compute the binned sources (n_trials, n_sources * n_bins)."""
        return (self.whitening @ average_pool(inputs.trials, self.size)).flatten(1)

    @classmethod
    def learn(cls, inputs: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Choose the size of the bins, and fit the whitening."""
        size = bin_size(inputs.trials.shape[2], sfreq)
        whitening = _fit_whitening(average_pool(inputs.trials, size), WAVEFORM_SHRINKAGE)
        decoder = cls(whitening=whitening, size=size)
        return decoder, decoder.feature_sets(inputs)

    def feature_sets(self, inputs: DecoderInputs) -> list[BandedFeatures]:
        """Return the features as (n_trials, n_bins, n_sources), so that each time bin is one band.

        The ridge then weights each bin by its relevance, which helps as a response fills little of a trial.
        """
        return [BandedFeatures(self(inputs).unflatten(1, (len(self.whitening), -1)).mT)]

    def for_prediction(self, weight: NDArray) -> tuple[Self, NDArray]:
        """Reorder the weights from (bin, source), as in :meth:`feature_sets`, to (source, bin)."""
        by_bin = weight.reshape(-1, len(self.whitening), weight.shape[1])
        return self, by_bin.swapaxes(0, 1).reshape(weight.shape)

    def get_state(self) -> SavedState:
        """Return the keyword arguments that construct this decoder again."""
        return super().get_state() | {"size": self.size}


def bin_size(n_times: int, sfreq: float) -> int:
    """Return the number of samples in a bin: ``BIN_SECONDS``, or more to stay within ``MAX_BINS``."""
    return min(n_times, max(round(BIN_SECONDS * sfreq), math.ceil(n_times / MAX_BINS)))


class SlowWave(Decoder):
    """Computes the whitened signal in a few long bins, with each trial's mean, or *level*, added back.

    Attributes
    ----------
    whitening : Tensor, shape (n_sources, n_channels)
        Whitens the variation of the binned signal from trial to trial.
    centre : Tensor, shape (n_channels,)
        The mean level in training, which is subtracted from every level.
    reach : Tensor, shape (n_channels,)
        The largest plausible distance of a level from ``centre``. If any channel of a trial exceeds it,
        all the levels of that trial are ignored.
    """

    family = "waveform"
    whitening: Tensor
    centre: Tensor
    reach: Tensor

    def forward(self, inputs: DecoderInputs) -> Tensor:
        """Compute the binned sources (n_trials, n_sources * n_bins)."""
        levels = inputs.levels - self.centre
        # Without this check, the amplifier's offset in another session would decide every trial.
        is_plausible = (levels.abs() <= self.reach).all(1, keepdim=True)
        binned = average_pool(inputs.trials, max(1, inputs.trials.shape[2] // N_SLOW_BINS))
        return (self.whitening @ (binned + (levels * is_plausible).float().unsqueeze(2))).flatten(1)

    @classmethod
    def is_suitable(cls, inputs: DecoderInputs, problem: RegressionProblem, sfreq: float) -> bool:
        """Check whether the trials' means vary about as much as a baseline-corrected slow potential would.

        They vary less after a high-pass filter, and far more if they hold the electrodes' offsets.
        """
        if inputs.trials is None or len(inputs.trials) < 2:
            return False
        return bool(LEVEL_STD_RANGE[0] < inputs.levels.std(0).median() < LEVEL_STD_RANGE[1])

    @classmethod
    def learn(cls, inputs: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Fit the range of the levels, and a whitening to remove the slow noise that the channels share."""
        n_channels = inputs.trials.shape[1]
        level_std = inputs.levels.std(0)
        reach = MAX_LEVEL_Z_SCORE * level_std.maximum(level_std.median())
        decoder = cls(whitening=torch.eye(n_channels), centre=inputs.levels.mean(0), reach=reach)
        binned = decoder(inputs).unflatten(1, (n_channels, -1))
        decoder.whitening = _fit_whitening(binned, SLOW_SHRINKAGE)
        return decoder, decoder.feature_sets(inputs)


def _fit_whitening(binned: Tensor, shrinkage: float) -> Tensor:
    """Return the spatial whitening of (n_trials, n_channels, n_bins) after removing the average trial."""
    residuals = (binned - binned.mean(0)).transpose(0, 1).flatten(1)
    covariance = residuals @ residuals.T / residuals.shape[1]
    return whitening_matrix(covariance, shrinkage, min(len(covariance), MAX_SOURCES))

"""A curved function of a few channels' log spectra, as for sleep stages, seizures and gestures.

Such classes lie around each other rather than on two sides of a plane: one sleep stage has more
slow power than a second, and less than a third.
"""

import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

from riemattn.classical.decoder import Decoder, DecoderInputs, spectrum_frequencies
from riemattn.classical.problem import RegressionProblem
from riemattn.classical.ridge import BandedFeatures

MAX_SPECTRUM_CHANNELS = (
    8  # With more, the spatial patterns that the tangent space reads matter more.
)
MIN_SPECTRUM_TRIALS = 100  # With fewer, a plane is all that can be learned.
LOWEST_FREQUENCY = 0.5  # Hz
N_UNITS = 256  # Enough to approximate the kernel, and few enough to solve quickly.
KINK_SPREAD = 0.5  # How far from the mean the units bend, in standard deviations.
FLOOR = 1e-3  # Of a band's median power, so that a flat stretch has a logarithm.


class Spectrum(Decoder):
    """Gives random rectified projections of the standardised log powers in half octaves.

    A ridge regression on them approximates one with an arc-cosine kernel (Cho and Saul, 2009).
    Unlike a Gaussian kernel, that goes on in a straight line beyond the training trials.
    """

    family = "power"
    masks: Tensor  # (n_values, n_bands)
    floor: Tensor  # (n_channels * n_bands,)
    projections: Tensor  # (n_channels * n_bands, n_units)
    offsets: Tensor  # (n_units,)

    def forward(self, views: DecoderInputs) -> Tensor:
        """Give (n_trials, n_units)."""
        powers = (views.spectra.square() @ self.masks).flatten(1)
        return torch.addmm(self.offsets, (powers + self.floor).log(), self.projections).relu()

    @classmethod
    def suits(cls, views: DecoderInputs, problem: RegressionProblem, sfreq: float) -> bool:
        """Tell whether there are few channels and many trials."""
        if views.trials is None:
            return False
        return (
            views.trials.shape[1] <= MAX_SPECTRUM_CHANNELS
            and len(views.trials) >= MIN_SPECTRUM_TRIALS
        )

    @classmethod
    def learn(cls, views: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Standardise the log powers, which needs no labels."""
        masks = half_octaves(views.trials.shape[2], sfreq)
        powers = (views.spectra.square() @ masks).flatten(1)
        floor = FLOOR * powers.median(0).values + 1e-6 * powers.mean() + 1e-12
        logs = (powers + floor).log()
        rng, n_features = np.random.default_rng(0), logs.shape[1]
        directions = torch.from_numpy(rng.standard_normal((n_features + 1, N_UNITS // 2))).float()
        # Each direction comes with its opposite, so that the two can make a plain linear term.
        directions = torch.cat([directions, -directions], 1)
        spreads = logs.std(0).clamp_min(1e-3).unsqueeze(1)
        projections = directions[1:] / spreads / math.sqrt(n_features)
        offsets = KINK_SPREAD * directions[0] - logs.mean(0) @ projections
        decoder = cls(masks=masks, floor=floor, projections=projections, offsets=offsets)
        return decoder, decoder.streams(views)


def half_octaves(n_times: int, sfreq: float) -> Tensor:
    """Mark (n_values, n_bands) the bands that have any bin of the spectrum."""
    frequencies = spectrum_frequencies(n_times, sfreq)
    bands = (2 * (frequencies / LOWEST_FREQUENCY).log2()).floor()
    return (bands.unsqueeze(1) == bands[bands >= 0].unique()).float()

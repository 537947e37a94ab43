"""A decoder that is non-linear in a few channels' log spectra, as for sleep stages, seizures and gestures.

Such classes are often not linearly separable: one sleep stage has more slow power than a second stage, and
less than a third. ``ensemble`` tries this decoder as part of the family "power".
"""

import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

from riemattn.classical.decoder import Decoder, DecoderInputs, spectrum_frequencies
from riemattn.classical.problem import RegressionProblem
from riemattn.classical.ridge import BandedFeatures

# With more channels, the spatial patterns that the tangent space reads matter more than the spectrum.
MAX_SPECTRUM_CHANNELS = 8
MIN_SPECTRUM_TRIALS = 100  # With fewer trials, only a linear function can be learned.
LOWEST_FREQUENCY = 0.5  # Hz
N_UNITS = 256  # Enough random features to approximate the kernel, and few enough to solve quickly.
OFFSET_SPREAD = 0.5  # How far from the mean the units have their kinks, in standard deviations.
# This fraction of a band's median power is added, so a flat trial has a logarithm.
POWER_FLOOR = 1e-3


class Spectrum(Decoder):
    """Computes random ReLU features, ``relu(log(powers + floor) @ projections + offsets)``.

    The powers are those of each channel in half octaves. A ridge regression on these features approximates
    one with an arc-cosine kernel (Cho and Saul, 2009). Unlike a Gaussian kernel, that kernel extrapolates
    linearly beyond the training trials.

    Attributes
    ----------
    masks : Tensor, shape (n_values, n_bands)
        One for the values of the spectrum that lie in each band, and zero for the others.
    floor : Tensor, shape (n_channels * n_bands,)
        Keeps the logarithm finite.
    projections : Tensor, shape (n_channels * n_bands, n_units)
        Gaussian random directions, divided by the standard deviation of each log power in training.
    offsets : Tensor, shape (n_units,)
        Gaussian random offsets, minus the projection of the mean log powers in training.
    """

    family = "power"
    masks: Tensor
    floor: Tensor
    projections: Tensor
    offsets: Tensor

    def forward(self, inputs: DecoderInputs) -> Tensor:
        """Compute the random features (n_trials, n_units)."""
        powers = (inputs.spectra.square() @ self.masks).flatten(1)
        return torch.addmm(self.offsets, (powers + self.floor).log(), self.projections).relu()

    @classmethod
    def is_suitable(cls, inputs: DecoderInputs, problem: RegressionProblem, sfreq: float) -> bool:
        """Check whether there are signals of few channels and many trials."""
        if inputs.trials is None:
            return False
        n_trials, n_channels, _ = inputs.trials.shape
        return n_channels <= MAX_SPECTRUM_CHANNELS and n_trials >= MIN_SPECTRUM_TRIALS

    @classmethod
    def learn(cls, inputs: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Draw the projections from a fixed seed, and fold the log powers' standardisation into them."""
        masks = _half_octave_masks(inputs.trials.shape[2], sfreq)
        powers = (inputs.spectra.square() @ masks).flatten(1)
        floor = POWER_FLOOR * powers.median(0).values + 1e-6 * powers.mean() + 1e-12
        log_powers = (powers + floor).log()
        rng, n_features = np.random.default_rng(0), log_powers.shape[1]
        directions = torch.from_numpy(rng.standard_normal((n_features + 1, N_UNITS // 2))).float()
        # Each direction comes with its opposite, so the layer can form `relu(x) - relu(-x)`, a linear term.
        directions = torch.cat([directions, -directions], 1)
        deviations = log_powers.std(0).clamp_min(1e-3).unsqueeze(1)
        projections = directions[1:] / deviations / math.sqrt(n_features)
        offsets = OFFSET_SPREAD * directions[0] - log_powers.mean(0) @ projections
        decoder = cls(masks=masks, floor=floor, projections=projections, offsets=offsets)
        return decoder, decoder.feature_sets(inputs)


def _half_octave_masks(n_times: int, sfreq: float) -> Tensor:
    """Return the masks (n_values, n_bands) of the non-empty half octaves from ``LOWEST_FREQUENCY`` up."""
    frequencies = spectrum_frequencies(n_times, sfreq)
    bands = (2 * (frequencies / LOWEST_FREQUENCY).log2()).floor()
    return (bands.unsqueeze(1) == bands[bands >= 0].unique()).float()

"""Lower the sampling rate, where the training trials show nothing of use at high frequencies."""

import math

import numpy as np
import torch
from torch import Tensor

LOWEST_RATE = 120.0  # Hz
PASSBAND = 0.4  # Of the new rate.
MIN_TIMES = 32
NEGLIGIBLE_POWER = 1e-4


def useful_factor(trials: Tensor, design: Tensor, sfreq: float) -> int:
    """Find the largest factor that loses nothing which goes with the design (n_trials, n_outputs)."""
    n_times = trials.shape[2]
    factor = max(1, min(int(sfreq // LOWEST_RATE), n_times // MIN_TIMES))
    # Tapered, as a trial's edges would carry the strong rhythms to every frequency.
    spectra = torch.fft.rfft(trials * torch.hann_window(n_times))
    powers = torch.view_as_real(spectra).square().sum(-1)
    frequencies, targets = torch.fft.rfftfreq(n_times, 1 / sfreq), _standardised(design)
    lowest = PASSBAND * sfreq / factor
    for low in lowest * 2 ** np.arange(0, math.log2(sfreq / 2 / lowest), 0.5)[::-1]:
        inside = (frequencies >= low) & (frequencies < low * 2**0.5)
        power = powers[..., inside].sum(2)
        if (power.sum(0) > NEGLIGIBLE_POWER * powers.sum((0, 2))).any():
            levels, waves = power.add(1e-12).log(), torch.view_as_real(spectra[..., inside])
            if _goes_with(levels, targets) or _goes_with(waves.flatten(1), targets):
                return max(1, int(PASSBAND * sfreq / (low * 2**0.5)))
    return factor


def _goes_with(features: Tensor, targets: Tensor) -> bool:
    """Tell whether any feature correlates with a target beyond what the best of so many would."""
    correlations = (targets.T @ _standardised(features)).clamp(-0.999, 0.999)
    scores = correlations.atanh().abs() * max(len(targets) - 3, 1) ** 0.5
    return bool(scores.max() > math.sqrt(2 * math.log(scores.numel())) + 1.2)


def _standardised(values: Tensor) -> Tensor:
    return torch.nn.functional.normalize(values - values.mean(0), dim=0)

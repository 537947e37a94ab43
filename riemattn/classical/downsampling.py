"""Lower the sampling rate, where the training trials show nothing of use at high frequencies."""

import math

import numpy as np
import torch
from torch import Tensor

from riemattn.classical.evidence import association_test

LOWEST_RATE = 120.0  # Hz. It keeps the rhythms of scalp EEG, up to 48 Hz.
PASSBAND = 0.4  # Of the new rate.
MIN_TIMES_LEFT = 32  # So many samples are always left, for segments and kernels.
NEGLIGIBLE_POWER = 1e-4  # Of a channel's total: what a low-pass filter leaves behind.
# Of each test. An alarm only keeps a higher rate, and so costs time.
HIGH_BAND_FALSE_ALARM_RATE = 0.002


def choose_downsampling_factor(trials: Tensor, design: Tensor, sfreq: float) -> int:
    """Find the largest factor that loses nothing which goes with the design (n_trials, n_outputs)."""
    n_times = trials.shape[2]
    factor = max(1, min(int(sfreq // LOWEST_RATE), n_times // MIN_TIMES_LEFT))
    # Tapered, as a trial's edges would carry the strong rhythms to every frequency.
    spectra = torch.fft.rfft(trials * torch.hann_window(n_times))
    powers = torch.view_as_real(spectra).square().sum(-1)
    frequencies = torch.fft.rfftfreq(n_times, 1 / sfreq)
    lowest = PASSBAND * sfreq / factor
    for low in lowest * 2 ** np.arange(0, math.log2(sfreq / 2 / lowest), 0.5)[::-1]:
        inside = (frequencies >= low) & (frequencies < low * 2**0.5)
        power = powers[..., inside].sum(2)
        if (power.sum(0) > NEGLIGIBLE_POWER * powers.sum((0, 2))).any():
            levels = power.add(1e-12).log()
            # Signs, as the coefficients of a loud trial or class would pass for a waveform.
            phases = torch.view_as_real(spectra[..., inside]).flatten(1).sign()
            if _goes_with(levels, design) or _goes_with(phases, design):
                return max(1, int(PASSBAND * sfreq / (low * 2**0.5)))
    return factor


def _goes_with(features: Tensor, design: Tensor) -> bool:
    return bool(association_test(features, design).p_value < HIGH_BAND_FALSE_ALARM_RATE)

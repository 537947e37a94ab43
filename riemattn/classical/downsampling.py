"""Choose how far signals can be downsampled without losing what correlates with the labels.

``model.recipe`` uses this to choose a model's sampling rate, and ``decoders`` to choose the classical
decoders' rate again as more trials arrive.
"""

import math

import numpy as np
import torch
from torch import Tensor

from riemattn.classical.evidence import association_test

LOWEST_RATE = 120.0  # Hz. This rate keeps the rhythms of scalp EEG, which reach up to 48 Hz.
PASSBAND = 0.4  # The highest frequency that survives downsampling, as a fraction of the new rate.
MIN_TIMES_LEFT = 32  # Downsampling leaves at least this many samples, for segments and kernels.
# A band with less than this fraction of every channel's power holds only a low-pass filter's residue.
NEGLIGIBLE_POWER = 1e-4
# The significance level of each test. A false alarm only keeps a higher rate, and so only costs time.
HIGH_BAND_FALSE_ALARM_RATE = 0.002


def choose_downsampling_factor(trials: Tensor, design: Tensor, sfreq: float) -> int:
    """Return the largest downsampling factor that removes no band which correlates with the labels.

    The frequencies that the largest allowed factor would remove are tested in half octaves, from the
    highest down. Each band is tested for its log power, and for a phase-locked waveform. The first band
    that passes either test limits the factor to one that keeps it.

    Parameters
    ----------
    trials : Tensor, shape (n_trials, n_channels, n_times)
        The signals at their full rate, scaled to an amplitude near one.
    design : Tensor, shape (n_trials, n_outputs)
        The design matrix: one-hot labels, or standardised targets.
    sfreq : float
        The full sampling rate.
    """
    n_times = trials.shape[2]
    max_factor = max(1, min(int(sfreq // LOWEST_RATE), n_times // MIN_TIMES_LEFT))
    # Without a taper, the edges of a trial would leak the strong rhythms into every frequency.
    spectra = torch.fft.rfft(trials * torch.hann_window(n_times))
    powers = torch.view_as_real(spectra).square().sum(-1)
    frequencies = torch.fft.rfftfreq(n_times, 1 / sfreq)
    cutoff = PASSBAND * sfreq / max_factor
    lower_edges = cutoff * 2 ** np.arange(0, math.log2(sfreq / 2 / cutoff), 0.5)[::-1]
    for low in lower_edges:
        high = low * 2**0.5
        in_band = (frequencies >= low) & (frequencies < high)
        band_power = powers[..., in_band].sum(2)
        if (band_power.sum(0) > NEGLIGIBLE_POWER * powers.sum((0, 2))).any():
            log_power = band_power.add(1e-12).log()
            # Keep only the signs, or the large coefficients of one trial or class would look phase-locked.
            signs = torch.view_as_real(spectra[..., in_band]).flatten(1).sign()
            if _correlates(log_power, design) or _correlates(signs, design):
                return max(1, int(PASSBAND * sfreq / high))
    return max_factor


def _correlates(features: Tensor, design: Tensor) -> bool:
    """Check whether any of the features (n_trials, n_features) correlates significantly with the labels."""
    return bool(association_test(features, design).p_value < HIGH_BAND_FALSE_ALARM_RATE)

"""Find the stretches of a night in which the electrodes were off."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_opening

from riemattn.inputs.trials import Trials

# Of a night's usual amplitude. Its stages stay within about three times that.
FARTHEST_FROM_USUAL = 5.0
# The size of the steps between samples, over the amplitude. White noise has 1.41, and EEG under 1.
ROUGHEST_SIGNAL = 1.3
SHORTEST_STRETCH = 5  # In epochs. A shorter one within the night is a movement.


def are_electrodes_off(night: Trials) -> NDArray:
    """Mark the epochs (n_epochs,) of one night, in time order, that hold no signal of the sleeper.

    The night is judged by its own middle, as its unit is unknown. Flat epochs and white noise
    have no say in where that is, so there may be any amount of them.
    """
    amplitude, steps = np.concatenate(list(map(_sizes, night.chunks())), 1)
    is_smooth = (steps < ROUGHEST_SIGNAL * amplitude).any(1)
    if is_smooth.sum() < 2 * SHORTEST_STRETCH:  # This is no EEG, or too little to judge by.
        return np.zeros(len(night), bool)
    _, middle, _ = np.array_split(amplitude[is_smooth], 3)
    usual = np.median(middle, 0)
    ratios = amplitude[:, usual > 0] / usual[usual > 0]
    is_usual = (ratios > 1 / FARTHEST_FROM_USUAL) & (ratios < FARTHEST_FROM_USUAL)
    is_odd = ~is_smooth | (2 * is_usual.sum(1) < is_usual.shape[1])
    # The padding lets a stretch of any length count at either end.
    padded = np.pad(is_odd, SHORTEST_STRETCH, constant_values=True)
    return binary_opening(padded, np.ones(SHORTEST_STRETCH))[SHORTEST_STRETCH:-SHORTEST_STRETCH]


def _sizes(epochs: NDArray) -> NDArray:
    """Give the standard deviations (2, n_epochs, n_channels) of signals and of their steps."""
    signals = epochs.sum(3) if epochs.ndim == 4 else epochs
    # A constant then has a spread of exactly zero.
    return np.stack([(signals - signals[..., :1]).std(2), np.diff(signals).std(2)])

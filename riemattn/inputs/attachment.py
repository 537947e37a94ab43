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
N_PARTS = 5  # Of an epoch. A movement seldom fills most of them.
WHOLE, STEPS, PART = range(3)  # The second axis of `epoch_sizes`.


def are_electrodes_off(night: Trials) -> NDArray:
    """Mark the epochs (n_epochs,) of one night, in time order, that hold no signal of the sleeper."""
    return detached_epochs(epoch_amplitudes(night))


def epoch_amplitudes(epochs: Trials) -> NDArray:
    """Measure (n_epochs, 3, n_channels) some epochs by three standard deviations.

    They are those of the signal, of its steps, and of the median part of the epoch.
    """
    return np.concatenate(list(map(_sizes, epochs.chunks())))


def detached_epochs(
    sizes: NDArray, reference: NDArray | None = None, goes_on: bool = False
) -> NDArray:
    """Do what :func:`are_electrodes_off` does, from the result of :func:`epoch_amplitudes`.

    The epochs are judged by the median amplitude of the whole night, as its unit is unknown, together
    with any ``reference`` epochs. Flat epochs and white noise have no say in that median, so there
    may be any amount of them. If the night ``goes_on``, a short stretch at its present end counts
    only if it is unusual throughout, which a movement is not.
    """
    pooled = sizes if reference is None else np.concatenate([reference, sizes])
    smooth = pooled[_are_smooth(pooled)]
    if len(smooth) < 2 * SHORTEST_STRETCH:  # This is no EEG, or too little to judge by.
        return np.zeros(len(sizes), bool)
    usual, is_rough = np.median(smooth, 0), ~_are_smooth(sizes)
    is_odd = is_rough | _are_unusual(sizes[:, WHOLE], usual[WHOLE])
    end_counts = not goes_on or is_rough[-1] or _are_unusual(sizes[-1:, PART], usual[PART])[0]
    # The padding lets a stretch of any length count at an end.
    padded = np.pad(is_odd, SHORTEST_STRETCH, constant_values=(True, end_counts))
    return binary_opening(padded, np.ones(SHORTEST_STRETCH))[SHORTEST_STRETCH:-SHORTEST_STRETCH]


def _are_unusual(amplitudes: NDArray, usual: NDArray) -> NDArray:
    """Mark the epochs (n_epochs,) in which most channels are far from their usual amplitude."""
    ratios = amplitudes[:, usual > 0] / usual[usual > 0]
    is_usual = (ratios > 1 / FARTHEST_FROM_USUAL) & (ratios < FARTHEST_FROM_USUAL)
    return 2 * is_usual.sum(1) < is_usual.shape[1]


def _are_smooth(sizes: NDArray) -> NDArray:
    return (sizes[:, STEPS] < ROUGHEST_SIGNAL * sizes[:, WHOLE]).any(1)


def _sizes(epochs: NDArray) -> NDArray:
    signals = epochs.sum(3) if epochs.ndim == 4 else epochs
    signals = signals - signals[..., :1]  # A constant then has a spread of exactly zero.
    parts = [part.std(2) for part in np.array_split(signals, min(N_PARTS, signals.shape[2]), 2)]
    return np.stack([signals.std(2), np.diff(signals).std(2), np.median(parts, 0)], 1)

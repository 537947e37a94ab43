"""Detect the stretches of a sleep recording in which the electrodes were detached.

Such epochs are flat, are white noise, or have an amplitude far from the night's median. ``EpochSequence``
and ``OnlineStager`` mark them, to keep them out of the context of the other epochs.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_opening

from riemattn.inputs.trials import Trials

# An amplitude is unusual if it differs from the night's median by this factor. The sleep stages stay
# within a factor of about three.
MAX_AMPLITUDE_RATIO = 5.0
# Roughness is the standard deviation of the differences between successive samples, divided by that of
# the signal. It is 1.41 for white noise, and below 1 for EEG.
MAX_ROUGHNESS = 1.3
# A shorter stretch of unusual epochs within the night is taken for a movement.
MIN_DETACHED_EPOCHS = 5
N_PARTS = 5  # Each epoch is cut into this many parts. A movement seldom fills most of them.
WHOLE, DIFFERENCES, MEDIAN_PART = range(3)  # Indices into the second axis of `epoch_amplitudes`.


def are_electrodes_off(night: Trials) -> NDArray:
    """Return a mask (n_epochs,) of the detached epochs of one night, which must be in time order."""
    return detached_epochs(epoch_amplitudes(night))


def epoch_amplitudes(epochs: Trials) -> NDArray:
    """Compute three standard deviations (n_epochs, 3, n_channels) for each epoch and channel.

    The first is of the whole epoch, and the second of the differences between successive samples. The
    third is the median of the standard deviations of the epoch's ``N_PARTS`` parts, which a brief
    movement does not change.
    """
    return np.concatenate(list(map(_chunk_amplitudes, epochs.chunks())))


def detached_epochs(
    amplitudes: NDArray, reference: NDArray | None = None, is_ongoing: bool = False
) -> NDArray:
    """Find the epochs of one night in which the electrodes were detached, from their amplitudes.

    The unit of the signal is unknown, so each epoch is compared with the median amplitude of the night.
    Flat epochs and white noise are excluded from that median, so there may be any number of them.

    Parameters
    ----------
    amplitudes : ndarray of shape (n_epochs, 3, n_channels)
        The result of :func:`epoch_amplitudes`, in time order.
    reference : ndarray of shape (n_reference_epochs, 3, n_channels), optional
        The amplitudes of further epochs to include in the median.
    is_ongoing : bool, default=False
        Whether the night is still being recorded. A short stretch at its present end then counts only if
        the last epoch is unusual throughout, which a movement is not.

    Returns
    -------
    ndarray of bool, shape (n_epochs,)
        True for the detached epochs.
    """
    pooled = amplitudes if reference is None else np.concatenate([reference, amplitudes])
    smooth = pooled[_are_smooth(pooled)]
    if len(smooth) < 2 * MIN_DETACHED_EPOCHS:  # Not EEG, or too little to judge by.
        return np.zeros(len(amplitudes), bool)
    median, is_rough = np.median(smooth, 0), ~_are_smooth(amplitudes)
    is_suspect = is_rough | _are_unusual(amplitudes[:, WHOLE], median[WHOLE])
    may_end_detached = (
        not is_ongoing
        or is_rough[-1]
        or _are_unusual(amplitudes[-1:, MEDIAN_PART], median[MEDIAN_PART])[0]
    )
    # The opening removes short stretches. Padding with True spares one at either end of the night.
    padded = np.pad(is_suspect, MIN_DETACHED_EPOCHS, constant_values=(True, may_end_detached))
    is_detached = binary_opening(padded, np.ones(MIN_DETACHED_EPOCHS))
    return is_detached[MIN_DETACHED_EPOCHS:-MIN_DETACHED_EPOCHS]


def _are_unusual(amplitudes: NDArray, median: NDArray) -> NDArray:
    """Return a mask (n_epochs,) of the epochs in which most channels are far from their ``median``."""
    ratios = amplitudes[:, median > 0] / median[median > 0]
    is_usual = (ratios > 1 / MAX_AMPLITUDE_RATIO) & (ratios < MAX_AMPLITUDE_RATIO)
    return 2 * is_usual.sum(1) < is_usual.shape[1]


def _are_smooth(amplitudes: NDArray) -> NDArray:
    """Return a mask (n_epochs,) of the epochs with a channel that is neither flat nor white noise."""
    return (amplitudes[:, DIFFERENCES] < MAX_ROUGHNESS * amplitudes[:, WHOLE]).any(1)


def _chunk_amplitudes(epochs: NDArray) -> NDArray:
    signals = epochs.sum(3) if epochs.ndim == 4 else epochs
    # Subtract the first sample, so that a constant has a standard deviation of exactly zero.
    signals = signals - signals[..., :1]
    parts = [part.std(2) for part in np.array_split(signals, min(N_PARTS, signals.shape[2]), 2)]
    return np.stack([signals.std(2), np.diff(signals).std(2), np.median(parts, 0)], 1)

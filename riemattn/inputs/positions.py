"""Find the position of each epoch in its recording from the onsets of the events.

``EpochSequence`` needs these positions to tell which epochs are neighbours when some were dropped.
"""

import statistics
import warnings

import mne
import numpy as np
from numpy.typing import NDArray

# mne.concatenate_epochs leaves a gap of ten seconds, less a sample, between recordings.
CONCATENATION_GAP_SECONDS = 9.9


def epoch_positions(epochs: mne.BaseEpochs, recording: NDArray) -> NDArray:
    """Return the position (n_epochs,) of each epoch, counted in epochs from the first one.

    Epochs that were dropped or never cut leave gaps in the positions. ``recording`` (n_epochs,) labels
    the recording of each epoch. If the onsets suggest that epochs with one label were concatenated from
    several recordings, there is a warning.
    """
    # Event onsets count samples of the original Raw, even if the Epochs were resampled since.
    rate = np.max(getattr(epochs, "_raw_sfreq", epochs.info["sfreq"]))
    intervals, event_steps = np.diff(epochs.events[:, 0]), np.diff(epochs.selection)
    stride = _estimate_stride(
        intervals, event_steps, len(epochs.times) * rate / epochs.info["sfreq"]
    )
    # Concatenation shows as a long gap that is not a whole number of strides, and that no dropped
    # event explains.
    is_off_grid = (intervals % stride != 0) | (stride == 1)
    is_junction = (
        is_off_grid & (event_steps == 1) & (intervals >= stride + CONCATENATION_GAP_SECONDS * rate)
    )
    is_junction &= recording[1:] == recording[:-1]
    if 0 < is_junction.sum() <= len(epochs) / 10:
        warnings.warn(
            f"The onsets jump before the epochs {(np.flatnonzero(is_junction) + 1).tolist()}, as where "
            "`mne.concatenate_epochs` joins recordings. As one recording they share one whitening, "
            "which spoils the staging. Pass a list with one Epochs a night, or give `recording`.",
            stacklevel=3,
        )
    steps = np.rint(intervals / stride).clip(min=1) * (intervals > 0)
    return np.cumsum(np.concatenate([[0], steps]), dtype=int)[: len(epochs)]


def _estimate_stride(intervals: NDArray, event_steps: NDArray, length: float) -> float:
    """Estimate the number of samples between the onsets of consecutive epochs.

    This differs from the epochs' ``length`` if they overlap or were cropped. ``intervals`` are the
    samples between the onsets of the epochs that remain, and ``event_steps`` the differences between
    their indices among the original events, which are 1 where none was dropped.
    """
    is_forward = (intervals > 0) & (event_steps > 0)
    intervals, event_steps = intervals[is_forward], event_steps[is_forward]
    if not len(intervals):
        return length
    adjacent = intervals[event_steps == 1]
    median = statistics.median_low(adjacent if len(adjacent) else intervals / event_steps)
    do_overlap = len(adjacent) and median < length
    # If any epochs abut, their interval is the stride, however many others were never cut and whatever
    # other events lay between them.
    abutting = intervals[np.isclose(intervals, length, rtol=0.01)]
    return statistics.median_low(abutting) if len(abutting) and not do_overlap else median

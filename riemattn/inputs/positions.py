"""Where each of some Epochs lies in its recording."""

import statistics
import warnings

import mne
import numpy as np
from numpy.typing import NDArray

JOINT_SECONDS = 9.9  # mne.concatenate_epochs leaves ten seconds, less a sample, between recordings.


def epoch_positions(epochs: mne.BaseEpochs, recording: NDArray) -> NDArray:
    """Count (n_epochs,) the epochs since the first, with those that were dropped or never cut."""
    # Events keep the sampling rate of the Raw, whatever was resampled since.
    rate = np.max(getattr(epochs, "_raw_sfreq", epochs.info["sfreq"]))
    intervals, events_passed = np.diff(epochs.events[:, 0]), np.diff(epochs.selection)
    stride = _stride(intervals, events_passed, len(epochs.times) * rate / epochs.info["sfreq"])
    is_off_grid = (intervals % stride != 0) | (stride == 1)
    is_joint = is_off_grid & (events_passed == 1) & (intervals >= stride + JOINT_SECONDS * rate)
    is_joint &= recording[1:] == recording[:-1]
    if 0 < is_joint.sum() <= len(epochs) / 10:
        warnings.warn(
            f"The onsets jump before the epochs {(np.flatnonzero(is_joint) + 1).tolist()}, as where "
            "`mne.concatenate_epochs` joins recordings. As one recording they share one whitening, "
            "which spoils the staging. Pass a list with one Epochs a night, or give `recording`.",
            stacklevel=3,
        )
    steps = np.rint(intervals / stride).clip(min=1) * (intervals > 0)
    return np.cumsum(np.concatenate([[0], steps]), dtype=int)[: len(epochs)]


def _stride(intervals: NDArray, events_passed: NDArray, length: float) -> float:
    """Find the samples from one epoch's onset to the next, whether they overlap or are cropped."""
    is_forward = (intervals > 0) & (events_passed > 0)
    intervals, events_passed = intervals[is_forward], events_passed[is_forward]
    if not len(intervals):
        return length
    adjacent = intervals[events_passed == 1]
    usual = statistics.median_low(adjacent if len(adjacent) else intervals / events_passed)
    overlap = len(adjacent) and usual < length
    # Epochs that abut settle it, however many were never cut or whatever events lay between.
    abutting = intervals[np.isclose(intervals, length, rtol=0.01)]
    return statistics.median_low(abutting) if len(abutting) and not overlap else usual

"""The causal filter of a live decoder, which also detects missing, flat and jumping samples.

A NaN or a jump would stay in the state of a plain IIR filter, so this filter restarts a channel after
each fault. ``Stream`` runs it on live samples and ``calibration.py`` on whole recordings.
"""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter, sosfilt, sosfilt_zi

from riemattn.deployment.decision import FLAT, JUMP, MISSING

FILTER_ORDER = 2  # Gentle, so that it delays little and rings briefly.
# A channel counts as flat (saturated or disconnected) once it has repeated one value for both
# STUCK_SECONDS and STUCK_SAMPLES.
STUCK_SECONDS = 0.1
STUCK_SAMPLES = 12

# The fault of a sample is stored as an index into this tuple, so 0 means no fault.
FAULT_REASONS = (None, MISSING, FLAT, JUMP)

Band = tuple[float | None, float | None]


class CausalFilter:
    """A Butterworth filter for consecutive chunks, which restarts a channel after each faulty sample.

    Parameters
    ----------
    band : (low, high)
        The pass band in Hz. None leaves an end open.
    sfreq : float
        The sampling rate in Hz.
    largest_steps : ndarray of shape (n_channels,)
        The threshold for a jump: a sample that differs from the previous one by more is faulty.

    Attributes
    ----------
    sections : ndarray of shape (n_sections, 6)
        The second-order sections, as ``scipy.signal.sosfilt`` takes them.
    state : ndarray of shape (n_sections, n_channels, 2)
        The state of the filter after the latest chunk.
    steady : ndarray of shape (n_sections, 1, 2)
        The steady state for a constant input of 1.
    stuck_from : int
        The number of repeats of one value from which a channel counts as flat.
    last, repeats, was_faulty : ndarray of shape (n_channels, 1)
        The latest sample of each channel, how often its value has repeated, and whether it was faulty.
    """

    def __init__(self, band: Band, sfreq: float, largest_steps: NDArray) -> None:
        self.sections = _butterworth_sections(band, sfreq)
        self.steady = sosfilt_zi(self.sections)[:, None]
        self.largest_steps = largest_steps[:, None]
        self.stuck_from = max(STUCK_SAMPLES, round(STUCK_SECONDS * sfreq))
        n_channels = len(largest_steps)
        self.state = np.zeros((len(self.sections), n_channels, 2))
        self.last = np.full((n_channels, 1), np.nan)
        self.repeats = np.zeros((n_channels, 1), int)
        self.was_faulty = np.full((n_channels, 1), True)

    def __call__(self, chunk: NDArray) -> tuple[NDArray, NDArray]:
        """Filter the next chunk (n_channels, n_times), which must have at least one sample.

        Return the filtered chunk, with NaN for faulty samples, and the result of :meth:`detect_faults`.
        """
        faults = self.detect_faults(chunk)
        is_faulty = faults > 0
        restarts = np.hstack([self.was_faulty, is_faulty[:, :-1]]) & ~is_faulty
        self.was_faulty = is_faulty[:, -1:]
        zero_filled, filtered = np.where(is_faulty, 0, chunk), np.empty(chunk.shape)
        edges = sorted({0, *np.flatnonzero(restarts.any(0)).tolist(), chunk.shape[1]})
        for start, stop in itertools.pairwise(edges):
            # Restart as if the channel had always held this value, so its offset causes no ringing.
            steady_state = self.steady * zero_filled[:, start, None]
            state = np.where(restarts[:, start, None], steady_state, self.state)
            filtered[:, start:stop], self.state = sosfilt(
                self.sections, zero_filled[:, start:stop], zi=state
            )
        return np.where(is_faulty, np.nan, filtered), faults

    def detect_faults(self, chunk: NDArray) -> NDArray:
        """Return the fault of each sample (n_channels, n_times), as an index into ``FAULT_REASONS``.

        This updates ``last`` and ``repeats``, so each chunk must be passed once and in order.
        """
        chunk = np.where(np.isfinite(chunk), chunk, np.nan)
        steps, times = np.abs(np.diff(chunk, prepend=self.last)), np.arange(chunk.shape[1])
        # A run of equal values may have begun in an earlier chunk, which is a negative time here.
        last_change = np.maximum.accumulate(np.where(steps == 0, -1 - self.repeats, times), 1)
        repeats = times - last_change
        self.last, self.repeats = chunk[:, -1:], repeats[:, -1:]
        conditions = [np.isnan(chunk), repeats >= self.stuck_from, steps > self.largest_steps]
        return np.select(conditions, np.arange(1, len(FAULT_REASONS), dtype=np.int8), np.int8(0))


def most_common_fault(faults: NDArray) -> str | None:
    """Return the most frequent reason in an array of fault codes, not counting the fault-free samples."""
    return FAULT_REASONS[1 + np.bincount(faults.ravel(), minlength=len(FAULT_REASONS))[1:].argmax()]


def _butterworth_sections(band: Band, sfreq: float) -> NDArray:
    """Design the high-pass and low-pass filters as second-order sections; without either, the identity."""
    low, high = band
    if not 0 <= (low or 0) < (high or sfreq / 2) or (high or 0) >= sfreq / 2:
        raise ValueError(
            f"`band` must be (low, high) in Hz, rising and below the Nyquist frequency of {sfreq / 2:g} "
            f"Hz, with None for an open end; got {band!r}."
        )
    cutoffs = {"highpass": low, "lowpass": high}
    sections = [
        butter(FILTER_ORDER, cutoff, kind, fs=sfreq, output="sos")
        for kind, cutoff in cutoffs.items()
        if cutoff
    ]
    return np.vstack(sections or [[1.0, 0, 0, 1, 0, 0]])

"""Filter a stream sample by sample, such that no fault of the amplifier stays in the filter's state."""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter, sosfilt, sosfilt_zi

from riemattn.deployment.decision import FLAT, JUMP, MISSING

FILTER_ORDER = 2  # Gentle, so that it delays little and rings briefly.
# A channel that repeats one value for so long, and so often, is saturated or disconnected.
STUCK_SECONDS = 0.1
STUCK_SAMPLES = 12

REASONS = (None, MISSING, FLAT, JUMP)  # What each code of a sample's fault stands for.

Band = tuple[float | None, float | None]


class CausalFilter:
    """A Butterworth filter that starts afresh in a channel after each faulty sample.

    Parameters
    ----------
    band : (low, high)
        In Hz. Either may be None.
    sfreq : float
        The sampling rate.
    largest_steps : ndarray of shape (n_channels,)
        A sample that lies further from the last is faulty.
    """

    def __init__(self, band: Band, sfreq: float, largest_steps: NDArray) -> None:
        self.sections = _sections(band, sfreq)
        self.steady = sosfilt_zi(self.sections)[:, None]
        self.largest_steps = largest_steps[:, None]
        self.stuck_from = max(STUCK_SAMPLES, round(STUCK_SECONDS * sfreq))
        n_channels = len(largest_steps)
        self.state = np.zeros((len(self.sections), n_channels, 2))
        self.last = np.full((n_channels, 1), np.nan)
        self.repeats = np.zeros((n_channels, 1), int)
        self.was_faulty = np.full((n_channels, 1), True)

    def __call__(self, chunk: NDArray) -> tuple[NDArray, NDArray]:
        """Filter the next samples (n_channels, n_times), at least one, and give their faults too.

        Faulty samples become NaN.
        """
        faults = self.faults(chunk)
        is_faulty = faults > 0
        restarts = np.hstack([self.was_faulty, is_faulty[:, :-1]]) & ~is_faulty
        self.was_faulty = is_faulty[:, -1:]
        sound, filtered = np.where(is_faulty, 0, chunk), np.empty(chunk.shape)
        edges = sorted({0, *np.flatnonzero(restarts.any(0)).tolist(), chunk.shape[1]})
        for start, stop in itertools.pairwise(edges):
            # As if the channel had always held this value, so that its offset does not ring.
            at_rest = self.steady * sound[:, start, None]
            state = np.where(restarts[:, start, None], at_rest, self.state)
            filtered[:, start:stop], self.state = sosfilt(
                self.sections, sound[:, start:stop], zi=state
            )
        return np.where(is_faulty, np.nan, filtered), faults

    def faults(self, chunk: NDArray) -> NDArray:
        """Find which of the next samples (n_channels, n_times) are faulty, as indices into ``REASONS``."""
        chunk = np.where(np.isfinite(chunk), chunk, np.nan)
        steps, times = np.abs(np.diff(chunk, prepend=self.last)), np.arange(chunk.shape[1])
        last_change = np.maximum.accumulate(np.where(steps == 0, -1 - self.repeats, times), 1)
        repeats = times - last_change
        self.last, self.repeats = chunk[:, -1:], repeats[:, -1:]
        kinds = [np.isnan(chunk), repeats >= self.stuck_from, steps > self.largest_steps]
        return np.select(kinds, np.arange(1, len(REASONS), dtype=np.int8), np.int8(0))


def commonest_reason(faults: NDArray) -> str | None:
    """Name the fault that most of some faulty samples have."""
    return REASONS[1 + np.bincount(faults.ravel(), minlength=len(REASONS))[1:].argmax()]


def _sections(band: Band, sfreq: float) -> NDArray:
    low, high = band
    if not 0 <= (low or 0) < (high or sfreq / 2) or (high or 0) >= sfreq / 2:
        raise ValueError(
            f"`band` must be (low, high) in Hz, rising and below the Nyquist frequency of {sfreq / 2:g} "
            f"Hz, with None for an open end; got {band!r}."
        )
    edges = {"highpass": low, "lowpass": high}
    parts = [
        butter(FILTER_ORDER, f, kind, fs=sfreq, output="sos") for kind, f in edges.items() if f
    ]
    return np.vstack(parts or [[1.0, 0, 0, 1, 0, 0]])

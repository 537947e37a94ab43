"""Windows of recordings as trials, for the windowed estimators and the live decoder.

The windows are read on demand, and carry what Epochs would: channel names and kinds, the sampling
rate and the pass band. A window that cannot be used is counted, with its cause.
"""

import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.recordings import Recording, is_bad, is_boundary
from riemattn.inputs.trials import Trials

USED = "used"
MANY_DROPPED = 1 / 3  # Of the windows of a class or a recording. Artefacts seldom cost so many.

# For each class or recording, the windows that were used and those dropped for each cause.
WindowCounts = dict[Hashable, dict[str, int]]


class Signal(Protocol):
    """Samples that windows can be read from."""

    @property
    def shape(self) -> tuple[int, int]:
        """(n_channels, n_times)."""

    def read(self, start: int, stop: int) -> NDArray:
        """Give some samples (n_channels, stop - start)."""


class WindowArray:
    """Reads like an array (n_windows, n_channels, size) that is indexed by rows, and holds nothing.

    Parameters
    ----------
    signals : sequence of Signal
        The recordings.
    owners, starts : ndarray of int, shape (n_windows,)
        The recording of each window, and its first sample there.
    size : int
        The samples in a window.
    """

    dtype = np.dtype(np.float64)

    def __init__(
        self, signals: Sequence[Signal], owners: NDArray, starts: NDArray, size: int
    ) -> None:
        self.signals, self.owners, self.starts = signals, owners, starts
        self.shape = (len(starts), signals[0].shape[0], size)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: Any) -> NDArray:
        if np.ndim(rows) == 0:
            start = self.starts[rows]
            return self.signals[self.owners[rows]].read(start, start + self.shape[2])
        windows = np.empty((len(rows), *self.shape[1:]))
        for index, row in enumerate(rows):
            windows[index] = self[row]
        return windows


def as_trials(windows: Any, origin: Recording, sfreq: float) -> Trials:
    """View windows (n_windows, n_channels, size) with all that their recording knows of them."""
    rows = np.arange(len(windows))
    return Trials(windows, rows, origin.ch_names, sfreq, kinds=origin.kinds, band=origin.band)


def regular_starts(n_times: int, size: int, stride: float) -> NDArray:
    """Place windows (n_windows,) of some size in so many samples, by a stride that need not be whole."""
    return np.arange(0, n_times - size + 0.5, min(stride, n_times + 1)).round().astype(int)


def causes_of_dropping(recording: Recording, starts: NDArray, size: int) -> NDArray:
    """Give for each window (n_windows,) why its place in a recording rules it out, or ``USED``."""
    causes, stops = np.full(len(starts), USED, object), starts + size
    for first, last, description in recording.stretches():
        if is_bad(description):
            causes[(starts < last) & (first < stops)] = "bad annotation"
        if is_boundary(description):  # Its duration, in EEGLAB, is that of what was cut out.
            causes[(starts < first) & (first < stops)] = "boundary"
    causes[(starts < 0) | (stops > recording.shape[1])] = "outside the recording"
    return causes


def holds_any(marked: NDArray, starts: NDArray, size: int) -> NDArray:
    """Tell which windows (n_windows,) hold any of some marked samples (n_times,)."""
    places = np.flatnonzero(marked)
    return np.searchsorted(places, starts + size) > np.searchsorted(places, starts)


def count_windows(keys: NDArray, causes: NDArray) -> WindowCounts:
    """Count windows by their class or recording (n_windows,), and by their cause (n_windows,)."""
    return {key: {USED: 0} | Counter(causes[keys == key]) for key in np.unique(keys).tolist()}


def warn_of_dropped_windows(counts: WindowCounts, kind: str) -> None:
    """Warn once of all the classes or recordings, as ``kind`` says, that lost many windows."""
    findings = []
    for key, by_cause in counts.items():
        total, used = sum(by_cause.values()), by_cause[USED]
        if used <= (1 - MANY_DROPPED) * total:
            causes = ", ".join(f"{cause}: {n}" for cause, n in by_cause.items() if cause != USED)
            amount = f"{total - used} of {total}" if used else "all"
            findings.append(f"{amount} windows of {kind} {key!r} ({causes})")
    if findings:
        warnings.warn(
            f"These are left out: {'; '.join(findings)}. Check the annotations and the electrodes, "
            "or shorten the `window`.",
            stacklevel=3,
        )

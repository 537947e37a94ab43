"""Cut continuous recordings into windows, for the windowed estimators and the live decoder.

The windows are read on demand, and carry the metadata that Epochs would: the names and types of the
channels, the sampling rate and the pass band. Every window that cannot be used is counted, by cause.
"""

import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.recordings import Recording, is_bad_annotation, is_boundary
from riemattn.inputs.trials import Trials

USED = "used"  # Stands in place of a cause for a window that is not dropped.
# Warn if a class or a recording loses this fraction of its windows. Artefacts seldom cost that many.
DROPPED_FRACTION_THRESHOLD = 1 / 3

# For each class or recording, the number of windows that were used, and that were dropped for each cause.
WindowCounts = dict[Hashable, dict[str, int]]


class Signal(Protocol):
    """A continuous signal that windows can be read from, such as a ``Recording``."""

    @property
    def shape(self) -> tuple[int, int]:
        """(n_channels, n_times)."""

    def read(self, start: int, stop: int) -> NDArray:
        """Return the samples (n_channels, stop - start) from ``start`` up to ``stop``."""


class WindowArray:
    """A lazy array (n_windows, n_channels, size) that reads windows when it is indexed by rows.

    Parameters
    ----------
    signals : sequence of Signal
        The recordings.
    owners : ndarray of int, shape (n_windows,)
        The index in ``signals`` of each window's recording.
    starts : ndarray of int, shape (n_windows,)
        The first sample of each window in its recording.
    size : int
        The number of samples in a window.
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
    """Wrap windows (n_windows, n_channels, size) as ``Trials``, with the metadata of ``origin``."""
    rows = np.arange(len(windows))
    return Trials(windows, rows, origin.ch_names, sfreq, kinds=origin.kinds, band=origin.band)


def regular_starts(n_times: int, size: int, stride: float) -> NDArray:
    """Return the first sample (n_windows,) of each window of ``size`` that fits in ``n_times`` samples.

    The windows are ``stride`` samples apart. That need not be a whole number, as the starts are rounded.
    """
    return np.arange(0, n_times - size + 0.5, min(stride, n_times + 1)).round().astype(int)


def drop_reasons(recording: Recording, starts: NDArray, size: int) -> NDArray:
    """Return the cause (n_windows,) for dropping each window, or ``USED`` if there is none.

    A window is dropped if it overlaps a bad annotation, crosses a boundary or leaves the recording.
    """
    causes, stops = np.full(len(starts), USED, object), starts + size
    for onset, end, description in recording.annotated_spans():
        if is_bad_annotation(description):
            causes[(starts < end) & (onset < stops)] = "bad annotation"
        if is_boundary(description):
            # Only the onset matters: in EEGLAB, the duration is that of the data that were cut out.
            causes[(starts < onset) & (onset < stops)] = "boundary"
    causes[(starts < 0) | (stops > recording.shape[1])] = "outside the recording"
    return causes


def windows_containing(marked: NDArray, starts: NDArray, size: int) -> NDArray:
    """Return a mask (n_windows,) of the windows that contain a sample of the mask ``marked`` (n_times,)."""
    marked_samples = np.flatnonzero(marked)
    return np.searchsorted(marked_samples, starts + size) > np.searchsorted(marked_samples, starts)


def count_windows(keys: NDArray, causes: NDArray) -> WindowCounts:
    """Count windows by ``keys`` (n_windows,), their class or recording, and by ``causes`` (n_windows,)."""
    return {key: {USED: 0} | Counter(causes[keys == key]) for key in np.unique(keys).tolist()}


def warn_of_dropped_windows(counts: WindowCounts, kind: str) -> None:
    """Issue one warning that lists every class or recording that lost many of its windows.

    ``kind`` is the word for the keys of ``counts`` in the message, such as "class".
    """
    findings = []
    for key, by_cause in counts.items():
        total, used = sum(by_cause.values()), by_cause[USED]
        if used <= (1 - DROPPED_FRACTION_THRESHOLD) * total:
            causes = ", ".join(f"{cause}: {n}" for cause, n in by_cause.items() if cause != USED)
            amount = f"{total - used} of {total}" if used else "all"
            findings.append(f"{amount} windows of {kind} {key!r} ({causes})")
    if findings:
        warnings.warn(
            f"These are left out: {'; '.join(findings)}. Check the annotations and the electrodes, "
            "or shorten the `window`.",
            stacklevel=3,
        )

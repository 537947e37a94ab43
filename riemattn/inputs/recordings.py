"""Whole recordings of unequal length, and their windows as trials that are read on demand."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.channels import ABSENT, find_channels, good_data_channels
from riemattn.inputs.trials import CHUNK_VALUES

EXPECTED = "a list of recordings, each an array (channels, times) or an mne.io.Raw"


def is_raw(candidate: Any) -> bool:
    """Recognise an ``mne.io.Raw``, without the time that importing it takes."""
    return hasattr(candidate, "annotations") and hasattr(candidate, "n_times")


def list_recordings(X: Any) -> list[Any]:
    """Check that X holds Raws or real arrays (n_channels, n_times), and list them."""
    is_one_array = getattr(X, "ndim", None) == 2 and getattr(X, "dtype", None) != np.dtype(object)
    if is_raw(X) or is_one_array:
        X = [X]
    if hasattr(X, "info") or not hasattr(X, "__len__") or not len(X):
        raise ValueError(f"X must be {EXPECTED}; got {X!r:.60}.")
    found = [each if is_raw(each) else _with_nan_for_masked(each) for each in X]
    for index, each in enumerate(found):
        if not is_raw(each) and (each.ndim != 2 or each.dtype.kind not in "biuf"):
            raise ValueError(
                f"X must be {EXPECTED}; recording {index} is {each.dtype} of the shape {each.shape}."
            )
    return found


def _with_nan_for_masked(samples: Any) -> NDArray:
    if np.ma.is_masked(samples) and samples.dtype.kind in "biuf":
        return samples.astype(np.float64).filled(np.nan)
    return np.asarray(samples)


class Stretch(NamedTuple):
    """An annotation, from its ``start`` to the sample before its ``stop``."""

    start: int
    stop: int
    description: str


def is_bad(description: str) -> bool:
    """Tell whether an annotation marks samples to leave out, as in MNE."""
    return description.lower().startswith("bad")


@dataclass
class Recording:
    """One recording: an array, or the ``picks`` of a Raw, of which those marked bad or absent read zero."""

    source: Any
    picks: list[int] | None = None

    @classmethod
    def of(cls, source: Any, ch_names: list[str] | None, may_lack: bool = False) -> "Recording":
        """View some channels of a Raw, by default its good data channels, or all of an array."""
        if not is_raw(source):
            return cls(source)
        picks = find_channels(source.ch_names, ch_names or good_data_channels([source]), may_lack)
        return cls(source, picks or list(range(len(source.ch_names))))

    @property
    def shape(self) -> tuple[int, int]:
        """(n_channels, n_times)."""
        return (len(self.picks), self.source.n_times) if self.picks else self.source.shape

    @property
    def bads(self) -> list[str]:
        """The picked channels that are marked bad."""
        names = (self.source.ch_names[pick] for pick in self.picks or [] if pick != ABSENT)
        return [name for name in names if name in self.source.info["bads"]]

    def read(self, start: int, stop: int) -> NDArray:
        """Give some samples (n_channels, stop - start)."""
        if not self.picks:
            return self.source[:, start:stop]
        names, bads = self.source.ch_names, self.source.info["bads"]
        is_good = [pick != ABSENT and names[pick] not in bads for pick in self.picks]
        data = np.zeros((len(self.picks), stop - start))
        if good := np.compress(is_good, self.picks).tolist():
            data[is_good] = self.source.get_data(good, int(start), int(stop), verbose="error")
        return data

    def pieces(self) -> Iterator[NDArray]:
        """Read all of the samples, a few at a time."""
        n_channels, n_times = self.shape
        step = max(1, CHUNK_VALUES // n_channels)
        return (self.read(start, min(start + step, n_times)) for start in range(0, n_times, step))

    def window_starts(self, size: int, stride: float) -> NDArray:
        """Place windows (n_windows,), but for those that touch a bad annotation or a gap of NaN."""
        is_missing = (~np.isfinite(piece).all(0) for piece in self.pieces())
        gaps = np.cumsum(np.concatenate([[0], *is_missing]))
        starts = regular_starts(self.shape[1], size, stride)
        starts = starts[gaps[starts + size] == gaps[starts]]
        for first, last, description in self.stretches():
            if is_bad(description):
                starts = starts[(starts + size <= first) | (starts >= last)]
        return starts

    def stretches(self) -> list[Stretch]:
        """List the annotations of a Raw, in samples."""
        found = []
        for note in self.source.annotations if self.picks else []:
            seconds = note["onset"] - self.source.first_time + np.array([0, note["duration"]])
            first, last = np.round(seconds * self.source.info["sfreq"]).astype(int).tolist()
            found.append(Stretch(first, last, str(note["description"])))
        return found


def regular_starts(n_times: int, size: int, stride: float) -> NDArray:
    """Place windows (n_windows,) of some size in so many samples, by a stride that need not be whole."""
    return np.arange(0, n_times - size + 0.5, stride).round().astype(int)


class WindowArray:
    """Reads like an array (n_windows, n_channels, size) that is indexed by rows, and holds nothing."""

    dtype = np.dtype(np.float64)

    def __init__(self, recordings: list[Recording], starts: list[NDArray], size: int) -> None:
        self.recordings, self.starts = recordings, np.concatenate(starts)
        self.owners = np.repeat(np.arange(len(starts)), list(map(len, starts)))
        self.shape = (len(self.starts), recordings[0].shape[0], size)

    def __len__(self) -> int:
        return len(self.starts)

    def by_recording(self, values: NDArray) -> list[NDArray]:
        """Split values (n_windows, ...) into those of each recording."""
        return np.split(values, np.flatnonzero(np.diff(self.owners)) + 1)

    def __getitem__(self, rows: Any) -> NDArray:
        if np.ndim(rows) == 0:
            start = self.starts[rows]
            return self.recordings[self.owners[rows]].read(start, start + self.shape[2])
        return np.array([self[row] for row in rows], np.float64).reshape(-1, *self.shape[1:])

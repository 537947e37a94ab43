"""``Trials``, the package's internal form of X: a view of the user's array that is read in chunks.

``reading.read_trials`` makes one from whatever the user passed, and nearly every other package takes its
trials in this form.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

# What a user may pass as X: an array or a tensor, Epochs or a list of them, a torch dataset or an
# EpochSequence. No narrower type covers them all, and `read_trials` checks it.
TrialsLike = Any
RowIndex = slice | NDArray | list[int]  # Selects trials: a slice, indices or a boolean mask.

# The number of values that are read at once. A chunk needs little memory compared with X, but is large
# enough for the overhead of a call not to matter.
CHUNK_VALUES = 2**19


class Marks(NamedTuple):
    """What the cleaner found in each trial.

    Attributes
    ----------
    trust : ndarray of shape (n_trials, n_windows)
        A weight for each of the equal windows of a trial, from 0 for corrupted signal to 1 for clean.
    repaired : ndarray of bool, shape (n_trials,)
        Whether any channel of the trial was rebuilt from the others.
    """

    trust: NDArray
    repaired: NDArray

    def select(self, rows: NDArray) -> "Marks":
        """Return the marks of the trials at ``rows``."""
        return Marks(self.trust[rows], self.repaired[rows])


@dataclass(frozen=True, eq=False)
class Trials:
    """A selection of rows from an array of trials, with their metadata.

    The array may be a memory map that does not fit in memory, so selecting trials copies nothing and the
    values are read in chunks.

    Attributes
    ----------
    data : ndarray, shape (n_stored, n_channels, n_times), or with bands, or matrices
        As the user gave it: any real type, any strides, perhaps read-only.
    rows : ndarray of int, shape (n_trials,)
        The indices in ``data`` of the trials that belong to this view.
    ch_names : list of str or None
        The channel names, if the data came from Epochs.
    sfreq, tmin : float or None
        The sampling rate in Hz and the time of the first sample in seconds, if the data came from Epochs.
    kinds : list of str or None
        The type of each channel, such as "eeg" or "mag", if the data came from Epochs.
    bads : list of str or None
        Channels that were left out because the Epochs mark them as bad.
    marks : Marks or None
        What the cleaner found in the stored rows, once they have been cleaned.
    is_slow : bool
        Whether ``data`` cleans rows again each time that they are read, so that callers should cache them.
    band : tuple of float, or None
        The pass band in Hz, if the data came from Epochs.
    """

    data: NDArray
    rows: NDArray
    ch_names: list[str] | None = None
    sfreq: float | None = None
    tmin: float | None = None
    kinds: list[str] | None = None
    bads: list[str] | None = None
    marks: Marks | None = None
    is_slow: bool = False
    band: tuple[float, float] | None = None

    @classmethod
    def from_array(cls, data: NDArray) -> Self:
        """Return a view of all the trials of an array, without metadata."""
        return cls(data, np.arange(len(data)))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array that :meth:`read` returns for the whole view."""
        return (len(self.rows), *self.data.shape[1:])

    def select(self, index: RowIndex) -> Self:
        """Return a view of the trials at ``index``, which counts within this view."""
        return replace(self, rows=self.rows[index])

    def sample(self, max_values: int) -> NDArray:
        """Return the indices (n_chosen,) of evenly spaced trials that hold up to ``max_values`` values.

        However large the trials are, at least 32 are chosen, or all if there are fewer.
        """
        n_chosen = min(len(self), max(32, max_values // math.prod(self.data.shape[1:])))
        return np.linspace(0, len(self) - 1, n_chosen).round().astype(int)

    def read(self, index: RowIndex = slice(None)) -> NDArray:
        """Return a contiguous float64 copy of the trials at ``index``, by default of all."""
        return np.ascontiguousarray(self.data[self.rows[index]], dtype=np.float64)

    def in_memory(self) -> Self:
        """Return ``Trials`` that store a float64 copy of only the selected rows."""
        marks = self.marks and self.marks.select(self.rows)
        return replace(self, data=self.read(), rows=np.arange(len(self)), marks=marks)

    def rows_by_recording(self) -> list[NDArray]:
        """Return the indices of the stored rows by recording. Plain trials count as one recording."""
        return [np.arange(len(self.data))]

    def spans(self, most: int = CHUNK_VALUES) -> Iterator[slice]:
        """Iterate over slices of up to ``most`` trials, each small enough for the processor's cache."""
        step = max(1, min(most, CHUNK_VALUES // math.prod(self.data.shape[1:])))
        return (slice(start, start + step) for start in range(0, len(self), step))

    def chunks(self) -> Iterator[NDArray]:
        """Iterate over float64 copies of all the trials, a few trials at a time."""
        return map(self.read, self.spans())

"""Trials as the package holds them: a view of the user's array that is read in chunks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

CHUNK_VALUES = 2**19  # Read at once: small beside X, and large beside the cost of a call.


class Marks(NamedTuple):
    """The trust (n_trials, n_windows) in equal windows, and the trials (n_trials,) that were repaired."""

    trust: NDArray
    repaired: NDArray

    def select(self, rows: NDArray) -> "Marks":
        """Keep those of some rows."""
        return Marks(self.trust[rows], self.repaired[rows])


@dataclass(frozen=True, eq=False)
class Trials:
    """Some rows of an array that may be a memory map, and so is never copied whole.

    Attributes
    ----------
    data : ndarray, shape (n_stored, n_channels, n_times), or with bands, or matrices
        As the user gave it: any real type, any strides, perhaps read-only.
    rows : ndarray of int, shape (n_trials,)
        The rows that belong to this view.
    ch_names : list of str or None
        Known if the data came from Epochs.
    sfreq, tmin : float or None
        Known if the data came from Epochs.
    kinds : list of str or None
        The type of each channel, such as "eeg" or "mag", if the data came from Epochs.
    bads : list of str or None
        Channels that were left out because the Epochs mark them as bad.
    marks : Marks or None
        What the cleaner found in the stored rows, once they have been cleaned.
    is_slow : bool
        Whether rows are cleaned anew at each reading, so that a reader should keep them if it can.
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
        """View all of an array."""
        return cls(data, np.arange(len(data)))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that :meth:`read` would give for every row."""
        return (len(self.rows), *self.data.shape[1:])

    def select(self, index: Any) -> Self:
        """View some of the trials."""
        return replace(self, rows=self.rows[index])

    def sample(self, max_values: int) -> NDArray:
        """Choose evenly spread positions (n_chosen,) that hold about so many values at most."""
        count = min(len(self), max(32, max_values // math.prod(self.data.shape[1:])))
        return np.linspace(0, len(self) - 1, count).round().astype(int)

    def read(self, index: Any = slice(None)) -> NDArray:
        """Copy some of the trials, as contiguous float64."""
        return np.ascontiguousarray(self.data[self.rows[index]], dtype=np.float64)

    def in_memory(self) -> Self:
        """Copy what this view needs, as float64."""
        marks = self.marks and self.marks.select(self.rows)
        return replace(self, data=self.read(), rows=np.arange(len(self)), marks=marks)

    def stored_groups(self) -> list[NDArray]:
        """Group the stored rows by recording."""
        return [np.arange(len(self.data))]

    def spans(self, most: int = CHUNK_VALUES) -> Iterator[slice]:
        """Cut the trials into runs that fit the processor's cache, of so many at ``most``."""
        step = max(1, min(most, CHUNK_VALUES // math.prod(self.data.shape[1:])))
        return (slice(start, start + step) for start in range(0, len(self), step))

    def chunks(self) -> Iterator[NDArray]:
        """Read all of the trials, a few at a time."""
        return map(self.read, self.spans())

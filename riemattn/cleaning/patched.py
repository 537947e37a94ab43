"""A lazy array of cleaned trials, which avoids a copy of data that may not fit in memory.

``application.apply_remedies`` makes it the ``data`` of the trials that it returns.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

KEPT_BYTES = 2**27  # The size of the cache. Trials that do not fit are cleaned again when read.


class PatchedArray:
    """A read-only view of an array, indexed by rows, in which the changed rows read as cleaned.

    Cleaned rows are cached up to about ``KEPT_BYTES``, and the others are cleaned again at each read.

    Parameters
    ----------
    data : array of shape (n_trials, n_channels, n_times)
        The original trials.
    clean_rows : callable
        Takes row indices, and returns these rows of ``data`` cleaned.
    """

    dtype = np.dtype(np.float64)

    def __init__(self, data: NDArray, clean_rows: Callable[[NDArray], NDArray]) -> None:
        self.data = data
        self.clean_rows = clean_rows
        self.shape = data.shape
        self.changed = np.zeros(len(data), bool)
        self.cache: dict[int, NDArray] = {}

    def patch(self, rows: NDArray, cleaned: NDArray) -> None:
        """Record that cleaning changes ``rows``, and cache their cleaned values if there is room."""
        self.changed[rows] = True
        if len(rows) and len(self.cache) * cleaned[0].nbytes < KEPT_BYTES:
            self.cache.update(zip(rows.tolist(), cleaned, strict=True))

    @property
    def is_slow(self) -> bool:
        """Whether any changed rows are not cached, and so are cleaned again at each read."""
        return int(self.changed.sum()) > len(self.cache)

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: Any) -> NDArray:
        if np.ndim(rows) == 0:
            return self[np.array([rows])][0]
        chunk = self.data[rows].astype(np.float64)
        is_cached = np.array([row in self.cache for row in rows])
        for index in np.flatnonzero(is_cached):
            chunk[index] = self.cache[rows[index]]
        if (needs_cleaning := self.changed[rows] & ~is_cached).any():
            chunk[needs_cleaning] = self.clean_rows(rows[needs_cleaning])
        return chunk

"""Cleaned trials that may not fit in memory, as an array that is indexed by rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

KEPT_BYTES = 2**27  # Treated trials beyond this are treated again when they are read.


class Patched:
    """An array of which some rows read as treated. Those that are not kept are treated again.

    Parameters
    ----------
    data : array of shape (n_trials, n_channels, n_times)
        The trials as they came.
    treat : callable
        Gives the treated version of some rows.
    """

    dtype = np.dtype(np.float64)

    def __init__(self, data: NDArray, treat: Callable[[NDArray], NDArray]) -> None:
        self.data = data
        self.treat = treat
        self.shape = data.shape
        self.changed = np.zeros(len(data), bool)
        self.kept: dict[int, NDArray] = {}

    def patch(self, rows: NDArray, treated: NDArray) -> None:
        """Note that some rows have changed, and keep the result while there is room."""
        self.changed[rows] = True
        if len(rows) and len(self.kept) * treated[0].nbytes < KEPT_BYTES:
            self.kept.update(zip(rows.tolist(), treated, strict=True))

    @property
    def is_slow(self) -> bool:
        """Whether some rows have to be treated again at each reading."""
        return int(self.changed.sum()) > len(self.kept)

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: Any) -> NDArray:
        if np.ndim(rows) == 0:
            return self[np.array([rows])][0]
        chunk = self.data[rows].astype(np.float64)
        is_kept = np.array([row in self.kept for row in rows])
        for index in np.flatnonzero(is_kept):
            chunk[index] = self.kept[rows[index]]
        if (again := self.changed[rows] & ~is_kept).any():
            chunk[again] = self.treat(rows[again])
        return chunk

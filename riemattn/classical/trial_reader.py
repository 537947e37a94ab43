"""Trials as the decoders' ``Memory`` handles them: a table of facts, and values read on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.decoder import Views
from riemattn.classical.trial_table import TrialTable

READ_TRIALS = 64  # At once, as they are read in float64.


@dataclass(frozen=True)
class TrialReader:
    """Some trials, which may be stored or may still be the user's.

    Attributes
    ----------
    table : TrialTable
        The label, weight, group and fold of each trial.
    read : callable
        Gives the ``Views`` of some rows (n_rows,), which must be in rising order.
    """

    table: TrialTable
    read: Callable[[NDArray], Views]

    @classmethod
    def of_stored(cls, table: TrialTable, views: Views) -> Self:
        """Read from values that are in memory."""
        return cls(table, replace(views).select)  # Copy, to drop the cached FFT.

    @classmethod
    def joined(cls, parts: Sequence["TrialReader"]) -> Self:
        """Put several one after another."""
        stops = np.cumsum([len(part) for part in parts])

        def read(rows: NDArray) -> Views:
            by_part = np.split(rows, np.searchsorted(rows, stops[:-1]))
            chunks = [
                part.read(own[first : first + READ_TRIALS] - (stop - len(part)))
                for part, own, stop in zip(parts, by_part, stops, strict=True)
                for first in range(0, len(own), READ_TRIALS)
            ]
            return Views.joined(chunks)

        return cls(TrialTable.joined([part.table for part in parts]), read)

    def __len__(self) -> int:
        return len(self.table)

    def read_all(self) -> Views:
        """Read the values of every trial."""
        return self.read(np.arange(len(self)))

    def stored(self) -> Self:
        """Copy the values into memory, so that the reader no longer refers to the user's data."""
        return self.of_stored(self.table, self.read_all())

    def saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Give plain values and arrays."""
        return vars(self.table), self.read_all().saved()

    @classmethod
    def restored(cls, saved: tuple[dict[str, Any], dict[str, Any]]) -> Self:
        """Undo :meth:`saved`."""
        table, views = saved
        return cls.of_stored(TrialTable(**table), Views.restored(views))

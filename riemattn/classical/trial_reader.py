"""Trials as the decoders' ``Memory`` handles them: a table of facts, and values read on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.decoder import DecoderInputs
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
        Gives the ``DecoderInputs`` of some rows (n_rows,), which must be in rising order.
    """

    table: TrialTable
    read: Callable[[NDArray], DecoderInputs]

    @classmethod
    def of_stored(cls, table: TrialTable, views: DecoderInputs) -> Self:
        """Read from values that are in memory."""
        return cls(table, replace(views).select)  # Copy, to drop the cached FFT.

    @classmethod
    def joined(cls, parts: Sequence["TrialReader"]) -> Self:
        """Put several one after another."""
        stops = np.cumsum([len(part) for part in parts])

        def read(rows: NDArray) -> DecoderInputs:
            by_part = np.split(rows, np.searchsorted(rows, stops[:-1]))
            chunks = [
                part.read(own[first : first + READ_TRIALS] - (stop - len(part)))
                for part, own, stop in zip(parts, by_part, stops, strict=True)
                for first in range(0, len(own), READ_TRIALS)
            ]
            return DecoderInputs.joined(chunks)

        return cls(TrialTable.joined([part.table for part in parts]), read)

    def __len__(self) -> int:
        return len(self.table)

    def read_all(self) -> DecoderInputs:
        """Read the values of every trial."""
        return self.read(np.arange(len(self)))

    def stored(self) -> Self:
        """Copy the values into memory, so that the reader no longer refers to the user's data."""
        return self.of_stored(self.table, self.read_all())

    def get_state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Give plain values and arrays."""
        return vars(self.table), self.read_all().get_state()

    @classmethod
    def from_state(cls, saved: tuple[dict[str, Any], dict[str, Any]]) -> Self:
        """Undo :meth:`get_state`."""
        table, views = saved
        return cls.of_stored(TrialTable(**table), DecoderInputs.from_state(views))

"""A lazy reader over trials, with which ``memory`` treats stored and new trials alike.

The labels are always at hand, but the values are read on demand. So a large training set is never copied
whole.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.decoder import DecoderInputs
from riemattn.classical.trial_table import TrialTable
from riemattn.inputs.parts import SavedState

TRIALS_PER_READ = 64  # Bounds the temporary memory, as the user's trials are read in float64.


@dataclass(frozen=True)
class TrialReader:
    """A table of trials, and a function that reads their values from a stored copy or the user's data.

    Attributes
    ----------
    table : TrialTable
        The label, weight, group and fold of each trial.
    read : callable
        Maps rows (n_rows,), which must be in ascending order, to the ``DecoderInputs`` of those trials.
    """

    table: TrialTable
    read: Callable[[NDArray], DecoderInputs]

    @classmethod
    def from_inputs(cls, table: TrialTable, inputs: DecoderInputs) -> Self:
        """Return a reader over inputs that are already in memory."""
        return cls(table, replace(inputs).select)  # Copy, to drop the cached FFT.

    @classmethod
    def concatenate(cls, readers: Sequence["TrialReader"]) -> Self:
        """Return one reader over the trials of several, in order. Nothing is read yet."""
        stops = np.cumsum([len(reader) for reader in readers])

        def read(rows: NDArray) -> DecoderInputs:
            rows_by_reader = np.split(rows, np.searchsorted(rows, stops[:-1]))
            batches = []
            for reader, reader_rows, stop in zip(readers, rows_by_reader, stops, strict=True):
                local_rows = reader_rows - (stop - len(reader))
                for start in range(0, len(local_rows), TRIALS_PER_READ):
                    batches.append(reader.read(local_rows[start : start + TRIALS_PER_READ]))
            return DecoderInputs.concatenate(batches)

        return cls(TrialTable.concatenate([reader.table for reader in readers]), read)

    def __len__(self) -> int:
        return len(self.table)

    def read_all(self) -> DecoderInputs:
        """Read the values of every trial."""
        return self.read(np.arange(len(self)))

    def stored(self) -> Self:
        """Return a reader over a copy of the values, which no longer refers to the user's data."""
        return self.from_inputs(self.table, self.read_all())

    def get_state(self) -> tuple[SavedState, SavedState]:
        """Return the table and the values of every trial as plain values and arrays, for saving."""
        return vars(self.table), self.read_all().get_state()

    @classmethod
    def from_state(cls, saved: tuple[SavedState, SavedState]) -> Self:
        """Restore the reader from the result of :meth:`get_state`."""
        table, inputs = saved
        return cls.from_inputs(TrialTable(**table), DecoderInputs.from_state(inputs))

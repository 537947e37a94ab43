"""Cut trials of any length into pieces of one length, and join the pieces again.

The cleaner and the classical decoders are fitted to one length of trial, and use this to process longer
or shorter trials.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.amplitude import Array


@dataclass(frozen=True)
class Pieces:
    """Cuts trials of ``n_times`` samples into pieces of ``size`` samples.

    A longer trial is covered by evenly spaced pieces, which may overlap. A shorter one is padded at its
    end by reflection.
    """

    n_times: int
    size: int

    @property
    def starts(self) -> NDArray:
        """The first sample (n_pieces,) of each piece."""
        n_pieces = math.ceil(self.n_times / self.size)
        return np.linspace(0, max(0, self.n_times - self.size), n_pieces).round().astype(int)

    def cut(self, trials: Array) -> Array:
        """Map an array or tensor (n_trials, n, n_times) to (n_trials * n_pieces, n, size)."""
        samples = np.pad(np.arange(self.n_times), (0, self.size), mode="reflect")
        index = samples[self.starts[:, None] + np.arange(self.size)]
        return trials[:, :, index].swapaxes(1, 2).reshape(-1, trials.shape[1], self.size)

    def join(self, pieces: NDArray) -> NDArray:
        """Invert :meth:`cut`, taking each sample from the piece whose middle is nearest."""
        times, starts = np.arange(self.n_times), self.starts
        borders = (starts[:-1] + starts[1:] + self.size) / 2
        nearest_piece = np.searchsorted(borders, times, side="right")
        by_trial = pieces.reshape(-1, len(starts), *pieces.shape[1:]).swapaxes(1, 2)
        return by_trial[:, :, nearest_piece, times - starts[nearest_piece]]

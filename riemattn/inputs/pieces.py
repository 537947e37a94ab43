"""Let parts that know one length of trial read any other, piece by piece."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Pieces:
    """Cuts trials of ``n_times`` samples into pieces of ``size``.

    The pieces of a longer trial overlap evenly. A shorter one is continued by its mirror image.
    """

    n_times: int
    size: int

    @property
    def starts(self) -> NDArray:
        """The first sample (n_pieces,) of each piece."""
        count = math.ceil(self.n_times / self.size)
        return np.linspace(0, max(0, self.n_times - self.size), count).round().astype(int)

    def cut(self, trials: Any) -> Any:
        """Map an array or tensor (n_trials, n, n_times) to (n_trials * n_pieces, n, size)."""
        samples = np.pad(np.arange(self.n_times), (0, self.size), mode="reflect")
        index = samples[self.starts[:, None] + np.arange(self.size)]
        return trials[:, :, index].swapaxes(1, 2).reshape(-1, trials.shape[1], self.size)

    def joined(self, pieces: NDArray) -> NDArray:
        """Undo :meth:`cut`, taking each sample from the piece whose middle is nearest."""
        times, starts = np.arange(self.n_times), self.starts
        borders = (starts[:-1] + starts[1:] + self.size) / 2
        owners = np.searchsorted(borders, times, side="right")
        by_trial = pieces.reshape(-1, len(starts), *pieces.shape[1:]).swapaxes(1, 2)
        return by_trial[:, :, owners, times - starts[owners]]

"""The latest filtered samples of a stream, by their numbers."""

import numpy as np
from numpy.typing import NDArray

from riemattn.deployment.causal_filter import REASONS, CausalFilter
from riemattn.deployment.decision import MISSING


class Stream:
    """A ring of so many samples (``capacity``) behind a filter. ``n_samples`` counts all that came."""

    def __init__(self, causal_filter: CausalFilter, capacity: int) -> None:
        self.filter = causal_filter
        self.ring = np.zeros((len(causal_filter.last), capacity))
        self.faults = np.zeros(self.ring.shape, np.int8)
        self.n_samples = 0

    @property
    def oldest(self) -> int:
        """The number of the first sample that is still held."""
        return max(0, self.n_samples - self.ring.shape[1])

    def append(self, chunk: NDArray) -> None:
        """Filter some samples (n_channels, n_times), no more than the ring holds."""
        places = self._places(self.n_samples, chunk.shape[1])
        self.ring[:, places], self.faults[:, places] = self.filter(chunk)
        self.n_samples += chunk.shape[1]

    def read(self, start: int, size: int) -> tuple[NDArray, NDArray]:
        """Copy some samples (n_channels, size), which are NaN where faulty, and their faults.

        Samples from before the stream began are missing.
        """
        places = self._places(start, size)
        samples, faults = self.ring.take(places, 1), self.faults.take(places, 1)
        if start < 0:
            samples[:, :-start], faults[:, :-start] = np.nan, REASONS.index(MISSING)
        return samples, faults

    def _places(self, start: int, size: int) -> NDArray:
        return np.arange(start, start + size) % self.ring.shape[1]

"""The ring buffer in which a ``Session`` keeps the latest filtered samples of a live stream."""

import numpy as np
from numpy.typing import NDArray

from riemattn.deployment.causal_filter import FAULT_REASONS, CausalFilter
from riemattn.deployment.decision import MISSING


class Stream:
    """A causal filter followed by a ring buffer of the latest ``capacity`` samples.

    Samples are addressed by their index from the start of the stream.

    Attributes
    ----------
    ring : ndarray of shape (n_channels, capacity)
        The filtered samples, with NaN for faulty ones.
    faults : ndarray of int8, shape (n_channels, capacity)
        The fault of each sample, as an index into ``FAULT_REASONS``.
    n_samples : int
        The number of samples appended so far, including those that have been overwritten.
    """

    def __init__(self, causal_filter: CausalFilter, capacity: int) -> None:
        self.filter = causal_filter
        self.ring = np.zeros((len(causal_filter.last), capacity))
        self.faults = np.zeros(self.ring.shape, np.int8)
        self.n_samples = 0

    @property
    def oldest(self) -> int:
        """The index of the oldest sample that is still in the buffer."""
        return max(0, self.n_samples - self.ring.shape[1])

    def append(self, chunk: NDArray) -> None:
        """Filter and store a chunk (n_channels, n_times), which must not be longer than the buffer."""
        indices = self._ring_indices(self.n_samples, chunk.shape[1])
        self.ring[:, indices], self.faults[:, indices] = self.filter(chunk)
        self.n_samples += chunk.shape[1]

    def read(self, start: int, size: int) -> tuple[NDArray, NDArray]:
        """Return copies (n_channels, size) of the samples from index ``start`` and of their fault codes.

        Faulty samples are NaN. Samples from before the stream began count as missing.
        """
        indices = self._ring_indices(start, size)
        samples, faults = self.ring.take(indices, 1), self.faults.take(indices, 1)
        if start < 0:
            samples[:, :-start], faults[:, :-start] = np.nan, FAULT_REASONS.index(MISSING)
        return samples, faults

    def _ring_indices(self, start: int, size: int) -> NDArray:
        return np.arange(start, start + size) % self.ring.shape[1]

"""Convert between a stream's timestamps and its sample indices, and detect lost samples.

Each ``Session`` has one ``Clock``, which is updated by the ``timestamps`` of ``OnlineDecoder.push``.
"""

import copy
from collections import deque
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

# The time constant of the running estimates. It is long compared with the jitter of packets, and short
# compared with the drift of a clock.
SMOOTHING_SECONDS = 2.0
INITIAL_JITTER = 0.008  # Seconds. The standard deviation that is assumed before any is measured.
# In standard deviations of the jitter. It is high because a false gap costs a whole window, whereas
# missing a short gap costs little.
GAP_THRESHOLD = 6.0
MAX_BACKWARD_STEP = 1.0  # Seconds. A larger step back is not jitter, but a different clock.


class Clock:
    """A running estimate of the timestamp of sample ``n``, which is ``n / sfreq + offset``.

    Parameters
    ----------
    sfreq : float
        The nominal sampling rate. The offset follows any small difference from the true rate.
    memory : float
        For how many seconds to remember earlier offsets.

    Attributes
    ----------
    n_stamps : int
        The number of timestamps seen so far.
    offset, variance : float
        The running mean of the offset in seconds, and the running variance of the jitter around it.
    earlier : deque of (int, float)
        Past sample indices with the offset at each, one a second, for converting past times.
    """

    def __init__(self, sfreq: float, memory: float) -> None:
        self.sfreq = sfreq
        self.n_stamps = 0
        self.offset = 0.0
        self.variance = INITIAL_JITTER**2
        self.earlier: deque[tuple[int, float]] = deque(maxlen=round(memory) + 1)

    def split(
        self, samples: NDArray, timestamps: ArrayLike, n_previous: int
    ) -> tuple[Self, list[tuple[int, NDArray]]]:
        """Split a chunk at the gaps that its timestamps reveal.

        Parameters
        ----------
        samples : ndarray of shape (n_channels, n_times)
            The chunk.
        timestamps : array-like of shape (n_times,)
            The time of each sample in seconds.
        n_previous : int
            The number of samples in the stream before this chunk, including lost ones.

        Returns
        -------
        clock : Clock
            An updated copy. This clock is left as it was, in case the caller rejects the chunk.
        parts : list of (int, ndarray)
            For each run of consecutive samples, the number of samples lost before it, and the run.
        """
        stamps = np.asarray(timestamps, float)
        if stamps.shape != samples.shape[1:] or not np.isfinite(stamps).all():
            raise ValueError(
                f"`timestamps` must hold one finite time for each of the {samples.shape[1]} samples; "
                f"got the shape {stamps.shape}. The stream is as it was."
            )
        clock = copy.copy(self)
        clock.earlier = self.earlier.copy()
        gaps = clock._track_timestamps(stamps, n_previous)
        cuts = np.flatnonzero(gaps)
        n_lost = [0, *gaps[cuts].tolist()]
        return clock, list(zip(n_lost, np.split(samples, cuts, 1), strict=True))

    def time_of(self, sample: int) -> float:
        """Return the time of a sample. Without timestamps, that is in seconds from the stream's start."""
        return sample / self.sfreq + self._offset_at(sample)

    def sample_at(self, time: float) -> int:
        """Return the index of the sample that is nearest to a time; the inverse of :meth:`time_of`."""
        approximate_sample = (time - self.offset) * self.sfreq
        return round((time - self._offset_at(approximate_sample)) * self.sfreq)

    def _track_timestamps(self, stamps: NDArray, n_previous: int) -> NDArray:
        """Update the estimates, and return the number of samples (n_times,) lost before each timestamp.

        A timestamp follows a gap if it is late by more than half a sample plus ``GAP_THRESHOLD``
        standard deviations of the jitter.
        """
        gaps, sample = np.zeros(len(stamps), int), n_previous
        smoothing = 1 / (SMOOTHING_SECONDS * self.sfreq)
        for index, stamp in enumerate(stamps.tolist()):
            if not self.n_stamps:
                self.offset = stamp - sample / self.sfreq
            delay = stamp - (sample / self.sfreq + self.offset)
            if delay < -MAX_BACKWARD_STEP:
                raise ValueError(
                    f"The `timestamps` go back by {-delay:g} s. Push each sample once, or call "
                    "`reset` if the clock has started again. The stream is as it was."
                )
            if delay > 0.5 / self.sfreq + GAP_THRESHOLD * self.variance**0.5:
                gaps[index] = n_lost = round(min(delay * self.sfreq, 2**62))
                sample, delay = sample + n_lost, delay - n_lost / self.sfreq
            self.n_stamps += 1
            self.offset += max(smoothing, 1 / self.n_stamps) * delay
            self.variance += smoothing * (delay**2 - self.variance)
            if not self.earlier or sample - self.earlier[-1][0] >= self.sfreq:
                self.earlier.append((sample, self.offset))
            sample += 1
        return gaps

    def _offset_at(self, sample: float) -> float:
        """Return the offset at a sample: interpolated for a past sample, and otherwise the current one."""
        if not self.earlier or sample >= self.earlier[-1][0]:
            return self.offset
        samples, offsets = np.array(self.earlier).T
        return float(np.interp(sample, samples, offsets))

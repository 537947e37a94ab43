"""Relate a stream's timestamps to its count of samples, and so find the samples that were lost."""

import copy
from collections import deque
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

SMOOTHING_SECONDS = 2.0  # Long beside the jitter of packets, and short beside the drift of a clock.
ASSUMED_JITTER = 0.008  # Seconds, until the stream has shown its own.
JITTERS_TO_A_GAP = 6.0  # A false gap costs a window, and a short one that is missed costs little.
LONGEST_STEP_BACK = 1.0  # Seconds. More is no jitter, but another clock.


class Clock:
    """A running estimate of the timestamp of sample ``n``, which is ``n / sfreq + offset``.

    Parameters
    ----------
    sfreq : float
        The nominal sampling rate. The offset follows any small difference from the true one.
    memory : float
        For how many seconds to remember earlier offsets.
    """

    def __init__(self, sfreq: float, memory: float) -> None:
        self.sfreq = sfreq
        self.n_stamps = 0
        self.offset = 0.0
        self.variance = ASSUMED_JITTER**2
        self.earlier: deque[tuple[int, float]] = deque(maxlen=round(memory) + 1)  # One a second.

    def split(
        self, samples: NDArray, timestamps: ArrayLike, first: int
    ) -> tuple[Self, list[tuple[int, NDArray]]]:
        """Cut a chunk (n_channels, n_times) that follows ``first`` samples at its gaps.

        Returns
        -------
        clock : Clock
            A copy that has seen the timestamps, so that a chunk which is refused changes nothing.
        parts : list of (int, ndarray)
            The samples that were lost, and those that came after them.
        """
        stamps = np.asarray(timestamps, float)
        if stamps.shape != samples.shape[1:] or not np.isfinite(stamps).all():
            raise ValueError(
                f"`timestamps` must hold one finite time for each of the {samples.shape[1]} samples; "
                f"got the shape {stamps.shape}. The stream is as it was."
            )
        clock = copy.copy(self)
        clock.earlier = self.earlier.copy()
        gaps = clock._gaps_before(stamps, first)
        cuts = np.flatnonzero(gaps)
        return clock, list(zip([0, *gaps[cuts].tolist()], np.split(samples, cuts, 1), strict=True))

    def time_of(self, sample: int) -> float:
        """Give the time of a sample. Without any timestamps, that is in seconds of the stream."""
        return sample / self.sfreq + self._offset_at(sample)

    def sample_at(self, time: float) -> int:
        """Undo :meth:`time_of`."""
        roughly = (time - self.offset) * self.sfreq
        return round((time - self._offset_at(roughly)) * self.sfreq)

    def _gaps_before(self, stamps: NDArray, first: int) -> NDArray:
        """Count the lost samples (n_times,) before each of some that follow ``first`` samples.

        A sample that is late by more than the jitter explains comes after a gap.
        """
        gaps, sample = np.zeros(len(stamps), int), first
        forgetting = 1 / (SMOOTHING_SECONDS * self.sfreq)
        for index, stamp in enumerate(stamps.tolist()):
            if not self.n_stamps:
                self.offset = stamp - sample / self.sfreq
            delay = stamp - (sample / self.sfreq + self.offset)
            if delay < -LONGEST_STEP_BACK:
                raise ValueError(
                    f"The `timestamps` go back by {-delay:g} s. Push each sample once, or call "
                    "`reset` if the clock has started again. The stream is as it was."
                )
            if delay > 0.5 / self.sfreq + JITTERS_TO_A_GAP * self.variance**0.5:
                gaps[index] = n_lost = round(min(delay * self.sfreq, 2**62))
                sample, delay = sample + n_lost, delay - n_lost / self.sfreq
            self.n_stamps += 1
            self.offset += max(forgetting, 1 / self.n_stamps) * delay
            self.variance += forgetting * (delay**2 - self.variance)
            if not self.earlier or sample - self.earlier[-1][0] >= self.sfreq:
                self.earlier.append((sample, self.offset))
            sample += 1
        return gaps

    def _offset_at(self, sample: float) -> float:
        if not self.earlier or sample >= self.earlier[-1][0]:
            return self.offset
        samples, offsets = np.array(self.earlier).T
        return float(np.interp(sample, samples, offsets))

"""The state of one running stream: its samples, its clock, and the windows that are due.

``OnlineDecoder`` hands each chunk to its ``Session``, and runs the estimator on the windows that the
session reports as complete.
"""

import bisect
import math
import warnings
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from riemattn.deployment.acquisition import Acquisition
from riemattn.deployment.causal_filter import most_common_fault
from riemattn.deployment.clock import Clock
from riemattn.deployment.decision import OTHER_UNIT, Watchdog
from riemattn.deployment.evidence import Evidence
from riemattn.deployment.stream import Stream
from riemattn.inputs import rules
from riemattn.inputs.amplitude import is_other_unit
from riemattn.inputs.recordings import dataframe_samples, is_dataframe
from riemattn.inputs.trials import Trials
from riemattn.inputs.windows import regular_starts

MEMORY_SECONDS = 60.0  # How long samples stay in the buffer, for a late mark or for feedback.
# A longer gap, or a mark further ahead, is an error: it means that two clocks have been mixed up.
MAX_LEAP_SECONDS = 3600.0
# A mark further ahead than this only gets a warning, since a user may mark a whole run in advance.
SUSPECT_LEAD_SECONDS = 300.0


class Session:
    """The state of one stream, which ``OnlineDecoder.reset`` replaces. Positions are sample indices.

    A window is either regular, one of those that follow each other by ``stride``, or marked, requested
    by ``OnlineDecoder.mark`` for a cue.

    Parameters
    ----------
    acquisition : Acquisition
        The channels, the filter and the window.
    stride : float or None
        Seconds from one regular window to the next. None if there are only marked windows.
    n_classes : int
        The number of classes, or zero for a regressor.

    Attributes
    ----------
    n_strides : int
        The number of regular windows so far.
    marks : list of int
        The first sample of each marked window that is still pending, in ascending order.
    known_missing : ndarray of bool, shape (n_channels,)
        The channels that a replayed Raw lacks or marks as bad. They do not count as faulty, and the
        estimator rebuilds them as it would for Epochs.
    """

    def __init__(self, acquisition: Acquisition, stride: float | None, n_classes: int) -> None:
        capacity = 2 * acquisition.n_times + round(MEMORY_SECONDS * acquisition.sfreq)
        self.acquisition, self.stride = acquisition, stride
        self.stream = Stream(acquisition.new_filter(), capacity)
        self.clock = Clock(acquisition.sfreq, capacity / acquisition.sfreq)
        self.evidence, self.watchdog = Evidence(n_classes), Watchdog()
        self.n_strides = 0
        self.marks: list[int] = []
        self.known_missing = np.full(len(acquisition.is_ignored), False)

    @property
    def time(self) -> float:
        """The time of the next sample."""
        return self.clock.time_of(self.stream.n_samples)

    def receive(
        self, chunk: ArrayLike, gap: int, timestamps: ArrayLike | None
    ) -> Iterator[tuple[int, bool]]:
        """Append a chunk, and yield ``(start, is_marked)`` for each window that is now complete.

        The arguments are those of ``OnlineDecoder.push``. The caller must read each window before
        advancing the iterator, since later samples overwrite the ring buffer.
        """
        rules.integer(0).check("gap", gap)
        samples, size = self._check_chunk(chunk), self.acquisition.n_times
        clock, parts = self.clock, [(gap, samples)]
        if timestamps is not None:
            if gap:
                raise ValueError("Pass `gap` or `timestamps`: the timestamps show the gaps.")
            clock, parts = self.clock.split(samples, timestamps, self.stream.n_samples)
        lost_seconds = sum(n_lost for n_lost, _ in parts) / self.acquisition.sfreq
        if lost_seconds > MAX_LEAP_SECONDS:
            raise ValueError(
                f"A gap of {lost_seconds:g} s is beyond the limit of {MAX_LEAP_SECONDS:g} s. `gap` counts "
                "samples, and `timestamps` are seconds on one clock. After so long a pause, call "
                "`reset`. The stream is as it was."
            )
        self.clock = clock
        yield from self._due_windows()
        for n_lost, received in parts:
            for part in (np.broadcast_to(np.nan, (len(samples), n_lost)), received):
                for start in range(0, part.shape[1], size):
                    self.stream.append(part[:, start : start + size])
                    yield from self._due_windows()

    def mark(self, onset: float) -> None:
        """Schedule the window for a cue at ``onset``, in seconds on the session's clock."""
        start = self.buffered_sample("onset", onset, self.acquisition.cue_offset)
        if (lead := onset - self.time) > SUSPECT_LEAD_SECONDS:
            message = (
                f"`onset` is {onset:g} s, which is {lead:g} s ahead of the stream. It counts seconds "
                "from the stream's start, or is on the clock of the `timestamps` pushed so far."
            )
            if lead > MAX_LEAP_SECONDS:
                raise ValueError(message)
            warnings.warn(message, stacklevel=3)
        bisect.insort(self.marks, start)

    def read(self, start: int) -> tuple[NDArray, str | None, NDArray]:
        """Read the window that begins at sample ``start``.

        Returns
        -------
        samples : ndarray of shape (n_channels, n_times)
            The filtered and projected window, with zeros in faulty channels.
        reason : str or None
            Why the window cannot be decoded, or None if it can.
        is_lost : ndarray of bool, shape (n_channels,)
            The channels that have a fault in the window.
        """
        acquisition = self.acquisition
        samples, faults = self.stream.read(start, acquisition.n_times)
        samples[self.known_missing] = np.nan
        faults[self.known_missing | acquisition.is_ignored] = 0
        samples, is_lost = acquisition.window(samples), np.asarray(faults.any(1))
        if not acquisition.is_decodable(is_lost):
            return samples, most_common_fault(faults), is_lost
        has_other_unit = is_other_unit(samples.std(1) * acquisition.gains)
        return samples, OTHER_UNIT if has_other_unit else None, is_lost

    def buffered_sample(self, name: str, time: float, offset: int) -> int:
        """Return the index of the sample at ``time``, plus ``offset`` samples.

        Raise an error that names the user's argument ``name`` if the time precedes the stream, or the
        sample has already left the buffer.
        """
        rules.real(-math.inf if self.clock.n_stamps else 0).check(name, time)
        sample = self.clock.sample_at(time)
        if sample < 0 or max(0, sample + offset) < self.stream.oldest:
            raise ValueError(
                f"`{name}` is {time:g} s, and the stream is at {self.time:g} s. The decoder keeps "
                f"only the last {MEMORY_SECONDS:g} s, so call this sooner, and check the clock."
            )
        return sample + offset

    def past_windows(self, first: int, last: int, stride: float) -> Trials:
        """Return the usable windows between the samples ``first`` and ``last``, ``stride`` samples apart.

        This warns if any window is unusable, and raises an error if none is usable.
        """
        size, length = self.acquisition.n_times, max(0, min(last, self.stream.n_samples) - first)
        windows = [self.read(first + start) for start in regular_starts(length, size, stride)]
        usable = [samples for samples, reason, _ in windows if reason is None]
        reasons = ", ".join(sorted({reason for _, reason, _ in windows if reason}))
        span = f"between {self.clock.time_of(first):g} and {self.clock.time_of(last):g} s"
        if not usable:
            raise ValueError(
                f"The stream has no sound window of {size / self.acquisition.sfreq:g} s {span} "
                f"({reasons or 'none fits'}); it is at {self.time:g} s."
            )
        if reasons:
            warnings.warn(
                f"{len(windows) - len(usable)} of {len(windows)} windows {span} are left out "
                f"({reasons}).",
                stacklevel=3,
            )
        return self.acquisition.trials(np.array(usable))

    def _check_chunk(self, chunk: ArrayLike) -> NDArray:
        """Convert a chunk to a float array (n_channels, n_times), with NaN for masked values."""
        if is_dataframe(chunk):
            chunk = dataframe_samples(chunk, self.acquisition.ch_names)
        samples: NDArray = np.ma.filled(np.ma.asarray(chunk, float), np.nan)
        n_channels = len(self.known_missing)
        if samples.ndim != 2 or len(samples) != n_channels:
            raise ValueError(
                f"`chunk` must have the shape ({n_channels}, n_times); got {samples.shape}. Pass the "
                "channels of `ch_names_` as rows. The stream is as it was."
            )
        return samples

    def _due_windows(self) -> Iterator[tuple[int, bool]]:
        """Yield ``(start, is_marked)`` for each complete window not yet reported, in order of time."""
        last_complete_start = self.stream.n_samples - self.acquisition.n_times
        while True:
            next_regular_start = math.inf
            if self.stride:
                next_regular_start = round(self.n_strides * self.stride * self.acquisition.sfreq)
            if self.marks and self.marks[0] <= min(last_complete_start, next_regular_start):
                yield self.marks.pop(0), True
            elif next_regular_start <= last_complete_start:
                self.n_strides += 1
                yield int(next_regular_start), False
            else:
                return

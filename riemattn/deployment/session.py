"""The state of one running stream: its samples, its clock, and the windows that are due."""

import bisect
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from riemattn.deployment.acquisition import Acquisition
from riemattn.deployment.causal_filter import commonest_reason
from riemattn.deployment.clock import Clock
from riemattn.deployment.decision import OTHER_UNIT, Watchdog
from riemattn.deployment.evidence import Evidence
from riemattn.deployment.stream import Stream
from riemattn.inputs import rules
from riemattn.inputs.amplitude import is_other_unit
from riemattn.inputs.recordings import dataframe_samples, is_dataframe
from riemattn.inputs.trials import Trials
from riemattn.inputs.windows import regular_starts

MEMORY_SECONDS = 60.0  # How long a stretch stays at hand for a late mark, or for feedback.
LONGEST_LEAP_SECONDS = 3600.0  # A longer gap, or a mark further ahead, comes of mixing two clocks.
SUSPECT_LEAD_SECONDS = 300.0  # So may a mark this far ahead, unless a whole run is marked at once.


class Window(NamedTuple):
    """A window of the stream, the reason if it cannot be decoded, and its faulty channels."""

    samples: NDArray  # (n_channels, n_times)
    reason: str | None
    is_lost: NDArray  # (n_channels,)


class Session:
    """All that ``OnlineDecoder.reset`` forgets. Places in the stream are counted in samples.

    Parameters
    ----------
    acquisition : Acquisition
        The channels, the filter and the window.
    stride : float or None
        Seconds from one regular decision to the next, if there are any.
    n_classes : int
        Zero for a regressor.

    Attributes
    ----------
    marks : list of int
        The first sample of each window that a mark waits for, in rising order.
    known_missing : ndarray of bool, shape (n_channels,)
        The channels that a replayed Raw lacks or marks bad. They are rebuilt as for Epochs.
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
        """Take the arguments of ``push``, and yield each due window's start and whether it is marked.

        A window must be read before the next is asked for, as later samples take its place.
        """
        rules.integer(0).check("gap", gap)
        samples, size = self._samples_of(chunk), self.acquisition.n_times
        clock, parts = self.clock, [(gap, samples)]
        if timestamps is not None:
            if gap:
                raise ValueError("Pass `gap` or `timestamps`: the timestamps show the gaps.")
            clock, parts = self.clock.split(samples, timestamps, self.stream.n_samples)
        lost = sum(n_lost for n_lost, _ in parts) / self.acquisition.sfreq
        if lost > LONGEST_LEAP_SECONDS:
            raise ValueError(
                f"A gap of {lost:g} s is beyond the limit of {LONGEST_LEAP_SECONDS:g} s. `gap` counts "
                "samples, and `timestamps` are seconds on one clock. After so long a pause, call "
                "`reset`. The stream is as it was."
            )
        self.clock = clock
        yield from self._due()
        for n_lost, received in parts:
            for part in (np.broadcast_to(np.nan, (len(samples), n_lost)), received):
                for start in range(0, part.shape[1], size):
                    self.stream.append(part[:, start : start + size])
                    yield from self._due()

    def mark(self, onset: float) -> None:
        """Wait for the window of a cue."""
        start = self.held_sample("onset", onset, self.acquisition.cue_offset)
        if (lead := onset - self.time) > SUSPECT_LEAD_SECONDS:
            message = (
                f"`onset` is {onset:g} s, which is {lead:g} s ahead of the stream. It counts seconds "
                "from the stream's start, or is on the clock of the `timestamps` pushed so far."
            )
            if lead > LONGEST_LEAP_SECONDS:
                raise ValueError(message)
            warnings.warn(message, stacklevel=3)
        bisect.insort(self.marks, start)

    def read(self, start: int) -> Window:
        """Give the window that begins at a sample."""
        acquisition = self.acquisition
        samples, faults = self.stream.read(start, acquisition.n_times)
        samples[self.known_missing] = np.nan
        faults[self.known_missing | acquisition.is_ignored] = 0
        samples, is_lost = acquisition.window(samples), np.asarray(faults.any(1))
        if not acquisition.is_readable(is_lost):
            return Window(samples, commonest_reason(faults), is_lost)
        has_other_unit = is_other_unit(samples.std(1) * acquisition.gains)
        return Window(samples, OTHER_UNIT if has_other_unit else None, is_lost)

    def held_sample(self, name: str, time: float, offset: int) -> int:
        """Find the sample that lies ``offset`` after some time, unless it is no longer held."""
        rules.real(-math.inf if self.clock.n_stamps else 0).check(name, time)
        sample = self.clock.sample_at(time)
        if sample < 0 or max(0, sample + offset) < self.stream.oldest:
            raise ValueError(
                f"`{name}` is {time:g} s, and the stream is at {self.time:g} s. The decoder keeps "
                f"only the last {MEMORY_SECONDS:g} s, so call this sooner, and check the clock."
            )
        return sample + offset

    def past_windows(self, first: int, last: int, stride: float) -> Trials:
        """Give the sound windows between two samples, with a warning if others are left out."""
        size, length = self.acquisition.n_times, max(0, min(last, self.stream.n_samples) - first)
        found = [self.read(first + start) for start in regular_starts(length, size, stride)]
        sound = [window.samples for window in found if window.reason is None]
        reasons = ", ".join(sorted({window.reason for window in found if window.reason}))
        span = f"between {self.clock.time_of(first):g} and {self.clock.time_of(last):g} s"
        if not sound:
            raise ValueError(
                f"The stream has no sound window of {size / self.acquisition.sfreq:g} s {span} "
                f"({reasons or 'none fits'}); it is at {self.time:g} s."
            )
        if reasons:
            warnings.warn(
                f"{len(found) - len(sound)} of {len(found)} windows {span} are left out ({reasons}).",
                stacklevel=3,
            )
        return self.acquisition.trials(np.array(sound))

    def _samples_of(self, chunk: ArrayLike) -> NDArray:
        chunk = (
            dataframe_samples(chunk, self.acquisition.ch_names) if is_dataframe(chunk) else chunk
        )
        samples: NDArray = np.ma.filled(np.ma.asarray(chunk, float), np.nan)
        n_channels = len(self.known_missing)
        if samples.ndim != 2 or len(samples) != n_channels:
            raise ValueError(
                f"`chunk` must have the shape ({n_channels}, n_times); got {samples.shape}. Pass the "
                "channels of `ch_names_` as rows. The stream is as it was."
            )
        return samples

    def _due(self) -> Iterator[tuple[int, bool]]:
        """Yield the windows that are now full, in their order."""
        latest = self.stream.n_samples - self.acquisition.n_times
        while True:
            regular = math.inf
            if self.stride:
                regular = round(self.n_strides * self.stride * self.acquisition.sfreq)
            if self.marks and self.marks[0] <= min(latest, regular):
                yield self.marks.pop(0), True
            elif regular <= latest:
                self.n_strides += 1
                yield int(regular), False
            else:
                return

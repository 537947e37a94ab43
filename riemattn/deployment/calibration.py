"""From annotated recordings to the windows that a live stream would have given."""

import itertools
import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from riemattn.deployment.acquisition import Acquisition
from riemattn.deployment.causal_filter import REASONS, Band, commonest_reason
from riemattn.deployment.decision import advice
from riemattn.deployment.labels import Labels, labelled_stretches, labels_of, overlapping_classes
from riemattn.inputs.layout import Layout, warn_of_mixed_bands
from riemattn.inputs.recordings import (
    AnnotatedSpan,
    Recording,
    is_boundary,
    is_raw,
    list_recordings,
)
from riemattn.inputs.trials import Trials
from riemattn.inputs.windows import (
    USED,
    WindowArray,
    WindowCounts,
    causes_of_dropping,
    count_windows,
    holds_any,
    regular_starts,
    warn_of_dropped_windows,
)

# A step is a fault if it is so many times as large as nearly all of those in calibration.
STEP_HEADROOM = 50.0
USUAL_STEPS = 0.99
ALWAYS_FAULTY = 0.9  # Of a channel's samples. A trigger channel has a few pulses between them.
HIGHEST_HARDWARE_HIGH_PASS = 2.0  # Hz. Above this a recording has been filtered afterwards.


def read_raws(X: Any) -> list[Any]:
    """Check that X is a Raw or a list of them."""
    raws = list_recordings(X)
    if not all(map(is_raw, raws)):
        raise TypeError(
            "OnlineDecoder calibrates on an mne.io.Raw, or a list of them, whose annotations are the "
            "labels. Make one with `mne.io.RawArray` and `set_annotations`."
        )
    return raws


def acquisition_of(
    recordings: list[Recording], sfreq: float, n_times: int, band: Band, can_repair: bool
) -> Acquisition:
    """Describe the stream that some recordings stand for. Its gains are not yet known."""
    fullest = min(recordings, key=lambda recording: recording.is_missing.sum())
    n_channels, bands = fullest.shape[0], [each.band for each in recordings if each.band]
    warn_of_mixed_bands(bands)
    if (high_pass := max(low for low, _ in bands)) > HIGHEST_HARDWARE_HIGH_PASS:
        warnings.warn(
            f"The calibration has been filtered already, above {high_pass:g} Hz, and a live stream "
            "will not be. Pass the unfiltered Raw, and set the decoder's `band` instead.",
            stacklevel=3,
        )
    layout = Layout(n_channels, n_times, fullest.ch_names, sfreq)
    acquisition = Acquisition.of_layout(layout, sfreq, band, can_repair)
    acquisition = replace(
        acquisition,
        kinds=fullest.kinds,
        pass_band=acquisition.pass_band_after(fullest.band),
        largest_steps=largest_steps(recordings),
        projector=fullest.projector_of_channels(),
        is_projector_known=True,
    )
    return replace(acquisition, is_ignored=_always_faulty(recordings, acquisition))


def largest_steps(recordings: list[Recording]) -> NDArray:
    """Find how far (n_channels,) one sample may lie from the last."""
    usual = [
        np.quantile(np.abs(np.nan_to_num(np.diff(piece), posinf=0, neginf=0)), USUAL_STEPS, 1)
        for recording in recordings
        for piece in recording.pieces()
        if piece.shape[1] > 1
    ]
    steps = STEP_HEADROOM * np.max(usual, 0)
    return np.where(steps > 0, steps, np.inf)


def _always_faulty(recordings: list[Recording], acquisition: Acquisition) -> NDArray:
    """Mark the channels (n_channels,) that hold no signal in any recording, and warn of them."""
    n_faulty = np.zeros(len(acquisition.largest_steps))
    for recording in recordings:
        causal_filter = acquisition.new_filter()
        for piece in recording.pieces():
            n_faulty += np.count_nonzero(causal_filter.faults(piece), axis=1)
    is_faulty = n_faulty > ALWAYS_FAULTY * sum(recording.shape[1] for recording in recordings)
    if is_faulty.all():  # Then no window is left, and the error for that gives the cause.
        return ~is_faulty
    if is_faulty.any():
        warnings.warn(
            f"The channels {acquisition.names_of(is_faulty)} are flat or missing throughout the "
            "calibration, so they will always read zero. If they hold no signal, drop them.",
            stacklevel=4,
        )
    return is_faulty


@dataclass(frozen=True)
class FilteredRecording:
    """A recording behind the causal filter, which starts afresh at each boundary.

    Attributes
    ----------
    samples : ndarray of shape (n_channels, n_times)
        NaN where they are faulty.
    faults : ndarray of int8, shape (n_channels, n_times)
        Indices into ``REASONS``. Ignored channels have none, nor have bad ones that the estimator
        rebuilds.
    acquisition : Acquisition
        Turns samples into a window.
    """

    samples: NDArray
    faults: NDArray
    acquisition: Acquisition

    @classmethod
    def of(cls, recording: Recording, acquisition: Acquisition) -> Self:
        """Filter a whole recording."""
        samples, faults = np.empty(recording.shape), np.empty(recording.shape, np.int8)
        cuts = [each.start for each in recording.stretches() if is_boundary(each.description)]
        edges = np.unique(np.clip([0, *cuts, recording.shape[1]], 0, recording.shape[1])).tolist()
        for start, stop in itertools.pairwise(edges):
            causal_filter, position = acquisition.new_filter(), start
            for piece in recording.pieces(start, stop):
                span = slice(position, position := position + piece.shape[1])
                samples[:, span], faults[:, span] = causal_filter(piece)
        is_rebuilt = recording.is_missing & acquisition.can_repair
        samples[is_rebuilt] = np.nan
        faults[is_rebuilt | acquisition.is_ignored] = 0
        return cls(samples, faults, acquisition)

    @property
    def shape(self) -> tuple[int, int]:
        """(n_channels, n_times)."""
        n_channels, n_times = self.samples.shape
        return n_channels, n_times

    def read(self, start: int, stop: int) -> NDArray:
        """Give the window (n_channels, stop - start) that the stream would."""
        return self.acquisition.window(self.samples[:, start:stop])

    def lost_channels(self, starts: NDArray) -> NDArray:
        """Mark (n_windows, n_channels) the channels that have a fault in each of some windows."""
        size = self.acquisition.n_times
        return np.stack([holds_any(row, starts, size) for row in self.faults], 1)


@dataclass(frozen=True)
class LabelledWindows:
    """The usable windows of some annotated recordings.

    Attributes
    ----------
    trials : Trials, shape (n_windows, n_channels, n_times)
        Read on demand.
    y, stretches, recordings, starts : ndarray of shape (n_windows,)
        The class or target of each window, the index of its annotation and of its recording, and its
        first sample.
    counts : dict
        By class, the windows that were used and those dropped for each cause.
    """

    trials: Trials
    y: NDArray
    stretches: NDArray
    recordings: NDArray
    starts: NDArray
    counts: WindowCounts


def labelled_windows(
    recordings: list[Recording],
    acquisition: Acquisition,
    stride: float | None,
    labels: Labels,
    is_classification: bool,
) -> LabelledWindows:
    """Cut windows from the annotations: by a ``stride`` in samples, or else one at each cue.

    It warns of classes that overlap, and of a class or a recording that loses many windows.
    """
    signals = [FilteredRecording.of(recording, acquisition) for recording in recordings]
    columns: list[tuple[NDArray, ...]] = []
    overlapping: set[str] = set()
    n_stretches = 0
    for index, (recording, signal) in enumerate(zip(recordings, signals, strict=True)):
        if not (stretches := labelled_stretches(recording, labels)):
            continue
        y = labels_of(stretches, labels, is_classification)
        overlapping |= overlapping_classes(stretches, y, is_cued=stride is None)
        starts, own, causes = _windows_of(stretches, recording, signal, stride)
        columns.append((y[own], n_stretches + own, np.full(len(own), index), starts, causes))
        n_stretches += len(stretches)
    if not columns:
        raise ValueError(
            "The recordings have no annotations to learn from. Call `set_annotations`, and check "
            "that `labels` names their descriptions."
        )
    y, stretches_of, owners, starts, causes = map(np.concatenate, zip(*columns, strict=True))
    if not (is_used := causes == USED).any():
        raise _no_window_left(causes, signals, acquisition)
    if overlapping:
        warnings.warn(
            f"The annotations {sorted(overlapping)} overlap, so the same samples are learned as "
            "several classes. If some only mark a trial's start, name the others in `labels`.",
            stacklevel=3,
        )
    counts = count_windows(y if y.ndim == 1 else y[:, 0], causes)
    if is_classification:
        warn_of_dropped_windows(counts, "class")
    _warn_of_recordings(len(recordings), owners, causes, is_classification)
    windows: Any = WindowArray(signals, owners[is_used], starts[is_used], acquisition.n_times)
    return LabelledWindows(
        trials=acquisition.trials(windows),
        y=y[is_used],
        stretches=stretches_of[is_used],
        recordings=owners[is_used],
        starts=starts[is_used],
        counts=counts,
    )


def _windows_of(
    stretches: list[AnnotatedSpan],
    recording: Recording,
    signal: FilteredRecording,
    stride: float | None,
) -> tuple[NDArray, NDArray, NDArray]:
    """Give the start, the index of the stretch and the cause of dropping of each window (n_windows,)."""
    acquisition = signal.acquisition
    size, placed = acquisition.n_times, []
    for start, stop, _ in stretches:
        if stride is None:
            placed.append(np.array([start + acquisition.cue_offset]))
        else:  # A stretch that is too short counts as one dropped window.
            placed.append(start + regular_starts(max(size, stop - start), size, stride))
    starts = np.concatenate(placed)
    own = np.repeat(np.arange(len(stretches)), list(map(len, placed)))
    causes = causes_of_dropping(recording, starts, size)
    if stride is not None:
        is_short = np.array([stop - start < size for start, stop, _ in stretches])
        causes[is_short[own]] = "annotation shorter than the window"
    is_unreadable = ~acquisition.is_readable(signal.lost_channels(starts))
    for row in np.flatnonzero(is_unreadable & (causes == USED)):
        causes[row] = commonest_reason(signal.faults[:, starts[row] : starts[row] + size])
    return starts, own, causes


def _warn_of_recordings(
    n_recordings: int, owners: NDArray, causes: NDArray, is_classification: bool
) -> None:
    if n_recordings > 1 or not is_classification:  # Else the classes have said it all.
        warn_of_dropped_windows(count_windows(owners, causes), "recording")
    if unused := sorted(set(range(n_recordings)) - set(owners.tolist())):
        warnings.warn(
            f"The recordings {unused} have no annotation to learn from, and are left out.",
            stacklevel=4,
        )


def _no_window_left(
    causes: NDArray, signals: list[FilteredRecording], acquisition: Acquisition
) -> ValueError:
    (by_cause,) = count_windows(np.zeros(len(causes)), causes).values()
    del by_cause[USED]
    remedy = (
        "Give the annotations their durations, shorten the window, or for cued trials set "
        "`stride=None`."
    )
    if (cause := max(by_cause, key=by_cause.__getitem__)) in REASONS:
        n_faults = sum(np.count_nonzero(signal.faults, axis=1) for signal in signals)
        remedy = advice(cause, acquisition.names_of(n_faults > np.max(n_faults) / 2))
    return ValueError(
        f"No annotation holds a sound `window` of {acquisition.n_times / acquisition.sfreq:g} s; "
        f"the windows were dropped for {by_cause}. {remedy}"
    )

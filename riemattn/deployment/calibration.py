"""Cut labelled training windows from annotated recordings, as a live stream would deliver them.

``OnlineDecoder.fit`` and ``OnlineDecoder.adapt`` call this module. The recordings pass through the same
causal filter as the stream, and every window that is dropped is counted with its cause.
"""

import itertools
import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import mne
import numpy as np
from numpy.typing import NDArray

from riemattn.deployment.acquisition import Acquisition
from riemattn.deployment.causal_filter import FAULT_REASONS, Band, most_common_fault
from riemattn.deployment.decision import advice
from riemattn.deployment.labels import (
    Labels,
    annotation_labels,
    labelled_annotations,
    overlapping_descriptions,
)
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
    count_windows,
    drop_reasons,
    regular_starts,
    warn_of_dropped_windows,
    windows_containing,
)

# A step between consecutive samples is a fault if it exceeds STEP_HEADROOM times the STEP_QUANTILE
# quantile of the channel's steps in calibration.
STEP_HEADROOM = 50.0
STEP_QUANTILE = 0.99
# A channel is ignored if more than this fraction of its samples is faulty. The fraction is below 1
# because a trigger channel has a few pulses between its flat stretches.
ALWAYS_FAULTY_FRACTION = 0.9
MAX_HARDWARE_HIGH_PASS = 2.0  # Hz. A higher cut-off means that the recording was filtered offline.


def check_raws(X: mne.io.BaseRaw | list[mne.io.BaseRaw]) -> list[mne.io.BaseRaw]:
    """Check that X is a Raw or a list of Raws, and return it as a list."""
    raws = list_recordings(X)
    if not all(map(is_raw, raws)):
        raise TypeError(
            "OnlineDecoder calibrates on an mne.io.Raw, or a list of them, whose annotations are the "
            "labels. Make one with `mne.io.RawArray` and `set_annotations`."
        )
    return raws


def acquisition_from_recordings(
    recordings: list[Recording], sfreq: float, n_times: int, band: Band, can_repair: bool
) -> Acquisition:
    """Derive the description of the live stream from the calibration recordings.

    The channel types, pass band and projectors come from the recording with the fewest missing
    channels. ``gains`` stays zero, since it can only be measured once the windows are cut.
    """
    most_complete = min(recordings, key=lambda recording: recording.is_missing.sum())
    n_channels = most_complete.shape[0]
    bands = [recording.band for recording in recordings if recording.band]
    warn_of_mixed_bands(bands)
    if (high_pass := max(low for low, _ in bands)) > MAX_HARDWARE_HIGH_PASS:
        warnings.warn(
            f"The calibration has been filtered already, above {high_pass:g} Hz, and a live stream "
            "will not be. Pass the unfiltered Raw, and set the decoder's `band` instead.",
            stacklevel=3,
        )
    layout = Layout(n_channels, n_times, most_complete.ch_names, sfreq)
    acquisition = Acquisition.from_layout(layout, sfreq, band, can_repair)
    acquisition = replace(
        acquisition,
        kinds=most_complete.kinds,
        pass_band=acquisition.combined_pass_band(most_complete.band),
        largest_steps=largest_steps(recordings),
        projector=most_complete.projector_of_channels(),
        is_projector_known=True,
    )
    return replace(acquisition, is_ignored=_always_faulty_channels(recordings, acquisition))


def largest_steps(recordings: list[Recording]) -> NDArray:
    """Compute each channel's threshold (n_channels,) for a jump. It is infinite for a flat channel."""
    quantiles = [
        np.quantile(np.abs(np.nan_to_num(np.diff(piece), posinf=0, neginf=0)), STEP_QUANTILE, 1)
        for recording in recordings
        for piece in recording.pieces()
        if piece.shape[1] > 1
    ]
    thresholds = STEP_HEADROOM * np.max(quantiles, 0)
    return np.where(thresholds > 0, thresholds, np.inf)


def _always_faulty_channels(recordings: list[Recording], acquisition: Acquisition) -> NDArray:
    """Return a mask (n_channels,) of the channels that are faulty nearly throughout, with a warning."""
    n_faulty = np.zeros(len(acquisition.largest_steps))
    for recording in recordings:
        causal_filter = acquisition.new_filter()
        for piece in recording.pieces():
            n_faulty += np.count_nonzero(causal_filter.detect_faults(piece), axis=1)
    n_samples = sum(recording.shape[1] for recording in recordings)
    is_faulty = n_faulty > ALWAYS_FAULTY_FRACTION * n_samples
    if is_faulty.all():
        # Ignore no channel, so that the windows are dropped and the error about that names the fault.
        return ~is_faulty
    if is_faulty.any():
        warnings.warn(
            f"The channels {acquisition.channel_names(is_faulty)} are flat or missing throughout the "
            "calibration, so they will always read zero. If they hold no signal, drop them.",
            stacklevel=4,
        )
    return is_faulty


@dataclass(frozen=True)
class FilteredRecording:
    """A whole recording after the causal filter, which restarts at each boundary annotation.

    Attributes
    ----------
    samples : ndarray of shape (n_channels, n_times)
        The filtered signal, with NaN for faulty samples.
    faults : ndarray of int8, shape (n_channels, n_times)
        The fault of each sample, as an index into ``FAULT_REASONS``. It is 0 (no fault) in ignored
        channels, and in bad or absent channels if the estimator rebuilds them.
    acquisition : Acquisition
        Provides the length of a window and the projector.
    """

    samples: NDArray
    faults: NDArray
    acquisition: Acquisition

    @classmethod
    def from_recording(cls, recording: Recording, acquisition: Acquisition) -> Self:
        """Filter a whole recording."""
        samples, faults = np.empty(recording.shape), np.empty(recording.shape, np.int8)
        cuts = [span.start for span in recording.annotated_spans() if is_boundary(span.description)]
        edges = np.unique(np.clip([0, *cuts, recording.shape[1]], 0, recording.shape[1])).tolist()
        for start, stop in itertools.pairwise(edges):
            causal_filter, position = acquisition.new_filter(), start
            for piece in recording.pieces(start, stop):
                times = slice(position, position + piece.shape[1])
                samples[:, times], faults[:, times] = causal_filter(piece)
                position = times.stop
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
        """Return the projected window (n_channels, stop - start), as the live stream would give it."""
        return self.acquisition.window(self.samples[:, start:stop])

    def lost_channels(self, starts: NDArray) -> NDArray:
        """Return a mask (n_windows, n_channels) of the faulty channels in the windows at ``starts``."""
        size = self.acquisition.n_times
        return np.stack([windows_containing(row, starts, size) for row in self.faults], 1)


@dataclass(frozen=True)
class LabelledWindows:
    """The usable windows of the calibration recordings, with the label and the origin of each.

    Attributes
    ----------
    trials : Trials, shape (n_windows, n_channels, n_times)
        The windows, which are read on demand.
    y : ndarray of shape (n_windows,) or (n_windows, n_targets)
        The class or target of each window.
    annotation_index : ndarray of shape (n_windows,)
        The annotation that each window was cut from, numbered across all the recordings.
    recording_index, starts : ndarray of shape (n_windows,)
        The recording of each window, and the window's first sample in that recording.
    counts : dict
        For each class, the number of windows that were used and the number dropped for each cause.
    """

    trials: Trials
    y: NDArray
    annotation_index: NDArray
    recording_index: NDArray
    starts: NDArray
    counts: WindowCounts


def labelled_windows(
    recordings: list[Recording],
    acquisition: Acquisition,
    stride: float | None,
    labels: Labels,
    is_classification: bool,
) -> LabelledWindows:
    """Cut the labelled annotations into windows, and drop the windows that cannot be used.

    This warns if annotations of different classes overlap, and if a class or a recording loses many
    windows.

    Parameters
    ----------
    recordings : list of Recording
        The unfiltered recordings.
    acquisition : Acquisition
        Provides the filter, the projector and the length of a window.
    stride : float or None
        The number of samples from one window to the next within an annotation. None takes a single
        window at the onset (the cue) of each annotation.
    labels : collection of str, mapping or None
        The decoder's setting of that name, which selects the annotations.
    is_classification : bool
        Whether the labels are classes, and not numeric targets.
    """
    signals = [FilteredRecording.from_recording(recording, acquisition) for recording in recordings]
    per_recording: list[tuple[NDArray, ...]] = []
    overlapping: set[str] = set()
    n_annotations = 0
    for index, (recording, signal) in enumerate(zip(recordings, signals, strict=True)):
        if not (annotations := labelled_annotations(recording, labels)):
            continue
        y = annotation_labels(annotations, labels, is_classification)
        overlapping |= overlapping_descriptions(annotations, y, is_cued=stride is None)
        starts, local_index, causes = _place_windows(annotations, recording, signal, stride)
        annotation_index, recording_index = n_annotations + local_index, np.full(len(starts), index)
        per_recording.append((y[local_index], annotation_index, recording_index, starts, causes))
        n_annotations += len(annotations)
    if not per_recording:
        raise ValueError(
            "The recordings have no annotations to learn from. Call `set_annotations`, and check "
            "that `labels` names their descriptions."
        )
    columns = map(np.concatenate, zip(*per_recording, strict=True))
    y, annotation_index, recording_index, starts, causes = columns
    if not (is_used := causes == USED).any():
        raise _no_windows_error(causes, signals, acquisition)
    if overlapping:
        warnings.warn(
            f"The annotations {sorted(overlapping)} overlap, so the same samples are learned as "
            "several classes. If some only mark a trial's start, name the others in `labels`.",
            stacklevel=3,
        )
    counts = count_windows(y if y.ndim == 1 else y[:, 0], causes)
    if is_classification:
        warn_of_dropped_windows(counts, "class")
    _warn_of_losses_by_recording(len(recordings), recording_index, causes, is_classification)
    windows: Any = WindowArray(
        signals, recording_index[is_used], starts[is_used], acquisition.n_times
    )
    return LabelledWindows(
        trials=acquisition.trials(windows),
        y=y[is_used],
        annotation_index=annotation_index[is_used],
        recording_index=recording_index[is_used],
        starts=starts[is_used],
        counts=counts,
    )


def _place_windows(
    annotations: list[AnnotatedSpan],
    recording: Recording,
    signal: FilteredRecording,
    stride: float | None,
) -> tuple[NDArray, NDArray, NDArray]:
    """Place windows in the annotations of one recording, including windows that must be dropped.

    Returns
    -------
    starts, annotation_index, causes : ndarray of shape (n_windows,)
        The first sample of each window, its index into ``annotations``, and the cause for dropping
        it or else ``USED``.
    """
    acquisition = signal.acquisition
    size, starts_by_annotation = acquisition.n_times, []
    for start, stop, _ in annotations:
        if stride is None:
            starts_by_annotation.append(np.array([start + acquisition.cue_offset]))
        else:  # An annotation that is too short still gets one window, to be counted as dropped.
            starts_by_annotation.append(
                start + regular_starts(max(size, stop - start), size, stride)
            )
    starts = np.concatenate(starts_by_annotation)
    annotation_index = np.repeat(np.arange(len(annotations)), list(map(len, starts_by_annotation)))
    causes = drop_reasons(recording, starts, size)
    if stride is not None:
        is_short = np.array([stop - start < size for start, stop, _ in annotations])
        causes[is_short[annotation_index]] = "annotation shorter than the window"
    is_undecodable = ~acquisition.is_decodable(signal.lost_channels(starts))
    for row in np.flatnonzero(is_undecodable & (causes == USED)):
        causes[row] = most_common_fault(signal.faults[:, starts[row] : starts[row] + size])
    return starts, annotation_index, causes


def _warn_of_losses_by_recording(
    n_recordings: int, recording_index: NDArray, causes: NDArray, is_classification: bool
) -> None:
    """Warn of recordings that lose many windows, and of recordings without a labelled annotation."""
    # For a classifier with a single recording, the warning by class has reported the same windows.
    if n_recordings > 1 or not is_classification:
        warn_of_dropped_windows(count_windows(recording_index, causes), "recording")
    if unused := sorted(set(range(n_recordings)) - set(recording_index.tolist())):
        warnings.warn(
            f"The recordings {unused} have no annotation to learn from, and are left out.",
            stacklevel=4,
        )


def _no_windows_error(
    causes: NDArray, signals: list[FilteredRecording], acquisition: Acquisition
) -> ValueError:
    """Build the error for a calibration that lost every window, with advice on the commonest cause."""
    (by_cause,) = count_windows(np.zeros(len(causes)), causes).values()
    del by_cause[USED]
    suggestion = (
        "Give the annotations their durations, shorten the window, or for cued trials set "
        "`stride=None`."
    )
    if (cause := max(by_cause, key=by_cause.__getitem__)) in FAULT_REASONS:
        n_faults = sum(np.count_nonzero(signal.faults, axis=1) for signal in signals)
        suggestion = advice(cause, acquisition.channel_names(n_faults > np.max(n_faults) / 2))
    return ValueError(
        f"No annotation holds a sound `window` of {acquisition.n_times / acquisition.sfreq:g} s; "
        f"the windows were dropped for {by_cause}. {suggestion}"
    )

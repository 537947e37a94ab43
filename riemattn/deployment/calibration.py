"""From annotated recordings to the windows that a live stream would have given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riemattn.deployment.causal_filter import CausalFilter
from riemattn.inputs.recordings import (
    Recording,
    WindowArray,
    is_bad,
    is_raw,
    list_recordings,
    regular_starts,
)

# A step is a fault if it is so many times as large as nearly all of those in calibration.
STEP_HEADROOM = 50.0
USUAL_STEPS = 0.99


class LabelledWindows(NamedTuple):
    """Windows (n_windows, n_channels, n_times), NaN where faulty, and for each where it is from."""

    trials: NDArray
    labels: NDArray
    stretches: NDArray
    recordings: NDArray


def read_raws(X: Any) -> list[Any]:
    """Check that X is a Raw or a list of them."""
    raws = list_recordings(X)
    if not all(map(is_raw, raws)):
        raise TypeError(
            "OnlineDecoder calibrates on an mne.io.Raw, or a list of them, whose annotations are the "
            "labels. Make one with `mne.io.RawArray` and `set_annotations`."
        )
    return raws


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


def labelled_windows(
    recordings: list[Recording],
    new_filter: Callable[[], CausalFilter],
    size: int,
    stride: float | None,
) -> LabelledWindows:
    """Filter each recording, and cut windows from its annotations: by a stride, or one at each onset."""
    trials, labels, owners = [], [], []
    for index, recording in enumerate(recordings):
        filtered = np.hstack(list(map(new_filter(), recording.pieces())))
        stretches = recording.stretches()
        for start, stop, description in stretches:
            if is_bad(description):
                filtered[:, max(0, start) : max(stop, start + 1)] = np.nan
        for start, stop, description in stretches:
            if start >= 0 and not is_bad(description):
                signal = filtered[:, start : start + size if stride is None else stop]
                trials.append(windows_in(signal, size, stride or size))
                labels.append(description)
                owners.append(index)
    if not trials:
        raise ValueError(
            "The recordings have no annotations to learn from. Call `set_annotations`."
        )
    stretches_of = np.repeat(np.arange(len(trials)), list(map(len, trials)))
    return LabelledWindows(
        np.concatenate(trials),
        np.array(labels)[stretches_of],
        stretches_of,
        np.array(owners)[stretches_of],
    )


def windows_in(signal: NDArray, size: int, stride: float) -> NDArray:
    """Cut a signal (n_channels, n_times) into windows (n_windows, n_channels, size), if any fit."""
    starts = regular_starts(signal.shape[1], size, min(stride, signal.shape[1] + 1))
    return WindowArray([Recording(signal)], [starts], size)[np.arange(len(starts))]

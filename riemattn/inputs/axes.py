"""Tell what the axes of an array hold, where its shape alone does not."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.trials import Trials


def without_lone_axis(data: NDArray, may_have_bands: bool) -> NDArray:
    """Drop the axis of one in (trials, channels, times, 1) or (trials, 1, channels, times)."""
    if data.ndim != 4 or (may_have_bands and data.shape[2] == data.shape[3]):  # Matrices.
        return data
    if data.shape[3] == 1:
        return data[..., 0]
    # One channel with a band axis has the same first axes, but more samples than bands.
    is_channels = data.shape[2] < data.shape[3] or not may_have_bands
    return data[:, 0] if data.shape[1] == 1 and is_channels else data


def are_matrices(trials: Trials) -> bool:
    """Tell symmetric matrices from signals."""
    if trials.ch_names or trials.shape[-1] != trials.shape[-2]:
        return False
    for chunk in trials.chunks():
        asymmetry = np.abs(chunk - chunk.mT).max((-2, -1))
        if (asymmetry > 1e-4 * np.abs(chunk).max((-2, -1))).any():
            return False
    return True


def trials_last_hint(shape: tuple[int, ...], y: Any) -> str:
    """Give the remedy if ``y`` counts the last axis of X instead of the first, and else nothing."""
    count = len(y) if hasattr(y, "__len__") and getattr(y, "ndim", 1) > 0 else shape[0]
    if count == shape[0] or count != shape[-1]:
        return ""
    return (
        f"`y` has {count} labels, as many as the last axis of X, whose shape is {shape}. Trials go "
        "on the first axis, not on the last as in MATLAB: pass `np.moveaxis(X, -1, 0)`."
    )


def warn_of_swapped_axes(trials: Trials) -> None:
    """Warn if the longer first axis of the trials behaves as time does, and the second does not."""
    n_channels, n_times = trials.shape[1:3]
    if (
        trials.ch_names
        or n_channels <= max(n_times, 23)
        or len(trials.shape) != 3
        or len(trials) < 4
    ):
        return
    sample = trials.read(trials.sample(2**19))
    if _is_like_time(sample.swapaxes(1, 2)) and not (n_times >= 16 and _is_like_time(sample)):
        warnings.warn(
            f"X has {n_channels} channels of {n_times} samples, and its channels follow each other "
            "as samples do. If the axes are swapped, pass (trials, channels, times): "
            "`X.swapaxes(1, 2)`.",
            stacklevel=2,
        )


def _is_like_time(signals: NDArray) -> bool:
    """Along time, neighbours are more alike than distant values, and equally so everywhere."""
    signals = signals / signals.std((1, 2), keepdims=True).clip(1e-300)
    steps = np.diff(signals) ** 2
    distant = np.square(signals - np.roll(signals, signals.shape[-1] // 2 + 1, -1))
    if not steps.mean() < 0.8 * distant.mean():
        return False
    # Each pair of electrodes has a distance of its own, which shows in both halves of the trials.
    first, second = (np.diff(np.log(steps[half::2].mean((0, 1)) + 1e-12)) for half in (0, 1))
    return bool(first @ second < 0.5 * np.linalg.norm(first) * np.linalg.norm(second))

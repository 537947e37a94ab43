"""Work out what the axes of X hold where its shape alone is ambiguous.

The transformers and the estimators use these checks to tell matrices from signals, and to point out axes
that are in the wrong order.
"""

import warnings

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.trials import Trials


def drop_singleton_axis(data: NDArray, may_have_bands: bool) -> NDArray:
    """Drop the singleton axis of (trials, channels, times, 1) or (trials, 1, channels, times).

    Any other array is returned as it is. ``may_have_bands`` says whether the caller accepts a band axis,
    in which case four axes may also be banded matrices, or one channel with several bands.
    """
    if data.ndim != 4 or (may_have_bands and data.shape[2] == data.shape[3]):  # Matrices.
        return data
    if data.shape[3] == 1:
        return data[..., 0]
    # The shape (trials, 1, a, b) could also be one channel with `a` samples and `b` bands. Samples
    # outnumber both channels and bands, so the longer of the two axes is time.
    ends_with_time = data.shape[2] < data.shape[3] or not may_have_bands
    return data[:, 0] if data.shape[1] == 1 and ends_with_time else data


def are_matrices(trials: Trials) -> bool:
    """Check whether the trials are symmetric matrices rather than signals."""
    if trials.ch_names or trials.shape[-1] != trials.shape[-2]:
        return False
    for chunk in trials.chunks():
        asymmetry = np.abs(chunk - chunk.mT).max((-2, -1))
        if (asymmetry > 1e-4 * np.abs(chunk).max((-2, -1))).any():
            return False
    return True


def trials_last_hint(shape: tuple[int, ...], y: object) -> str:
    """Return an error message if X seems to have its trials on the last axis, and else an empty string.

    The sign is that the length of ``y`` matches the last axis of ``shape`` but not the first.
    """
    n_labels = len(y) if hasattr(y, "__len__") and getattr(y, "ndim", 1) > 0 else shape[0]
    if n_labels == shape[0] or n_labels != shape[-1]:
        return ""
    return (
        f"`y` has {n_labels} labels, as many as the last axis of X, whose shape is {shape}. Trials go "
        "on the first axis, not on the last as in MATLAB: pass `np.moveaxis(X, -1, 0)`."
    )


def warn_of_swapped_axes(trials: Trials) -> None:
    """Warn if an array seems to be (trials, times, channels).

    That is so if the channel axis is the longer one and looks like a time axis, while the time axis does
    not.
    """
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
    """Check whether the last axis of ``signals`` (n_trials, n, length) looks like time.

    Along time, neighbouring values are more alike than distant ones, and equally so at every position.
    """
    signals = signals / signals.std((1, 2), keepdims=True).clip(1e-300)
    steps = np.diff(signals) ** 2
    distant = np.square(signals - np.roll(signals, signals.shape[-1] // 2 + 1, -1))
    if not steps.mean() < 0.8 * distant.mean():
        return False
    # Neighbouring electrodes are alike too, but each pair to its own degree. So along channels, the
    # profile of step sizes in the even trials correlates with that in the odd trials.
    even, odd = (np.diff(np.log(steps[parity::2].mean((0, 1)) + 1e-12)) for parity in (0, 1))
    return bool(even @ odd < 0.5 * np.linalg.norm(even) * np.linalg.norm(odd))

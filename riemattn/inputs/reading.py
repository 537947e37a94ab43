"""Convert any supported X to ``Trials``, and check it.

The estimators and the cleaner call :func:`read_trials`. The other transformers and ``EpochSequence`` call
its two steps, :func:`open_trials` and :func:`check_finite`, separately.
"""

import math

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray

from riemattn.inputs.axes import drop_singleton_axis
from riemattn.inputs.epochs import SLEEP_KINDS, as_epochs_list, pick_channels, read_epochs
from riemattn.inputs.labels import unpack_dataset
from riemattn.inputs.layout import Layout
from riemattn.inputs.recordings import is_raw
from riemattn.inputs.trials import Trials, TrialsLike

# Far beyond any real recording, so that a mistake fails at once and not by running out of memory.
MAX_CHANNELS = 1024
MAX_TIMES = 200_000
MAX_TRIAL_VALUES = 2**24
MAX_TRIALS = 10_000_000
MAX_VALUES = 2**35

# Values for the argument `shapes`: each accepted number of axes, with its description for errors.
TRIALS = {3: "(trials, channels, times)"}
BANDED_TRIALS = TRIALS | {4: "(trials, channels, times, bands)"}
MATRICES = {3: "(trials, n, n)", 4: "(trials, bands, n, n)"}


def read_trials(
    X: TrialsLike,
    layout: Layout | None = None,
    shapes: dict[int, str] = TRIALS,
    zero_bads: bool = False,
    any_length: bool = False,
) -> Trials:
    """Convert X to ``Trials`` and check it. An array is not copied.

    Parameters
    ----------
    X : array-like, mne.Epochs, list of mne.Epochs or torch dataset
        What the user passed.
    layout : Layout, optional
        The layout of the training trials, which X must match. None in the first fit.
    shapes : dict, optional
        The accepted numbers of axes, each with its description. Ignored if there is a ``layout``.
    zero_bads : bool, default=False
        Whether to fill channels that Epochs lack or mark as bad with zeros, for a model that can rebuild
        them from the other channels.
    any_length : bool, default=False
        Whether the trials may be longer or shorter than those of the layout.

    Returns
    -------
    Trials
        Real, finite, not empty and within the limits on size.
    """
    if layout is None:
        trials = open_trials(X, None, shapes, zero_bads=zero_bads)
    else:
        shapes = MATRICES if layout.are_matrices else BANDED_TRIALS if layout.n_bands else TRIALS
        trials = open_trials(X, layout.ch_names, shapes, bool(layout.n_bands), zero_bads)
        if not layout.ch_names and trials.kinds and trials.shape[1] != layout.n_channels:
            # The model was fitted on an array, so it has no names to pick by. Assume that it saw only
            # the EEG, and drop the EOG and EMG channels that an EpochSequence includes.
            named = zip(trials.ch_names or [], trials.kinds, strict=True)
            data_channels = [name for name, kind in named if kind not in SLEEP_KINDS]
            trials = pick_channels(trials, data_channels)
        layout.check(trials, any_length)
    check_finite(trials)
    return trials


def open_trials(
    X: TrialsLike,
    ch_names: list[str] | None,
    shapes: dict[int, str] = TRIALS,
    keep_axes: bool = False,
    zero_bads: bool = False,
) -> Trials:
    """Convert X to ``Trials`` and check its shape and size, without a pass over the values.

    ``ch_names`` are the channels to take if X has names, by default its good data channels. With
    ``keep_axes``, a singleton axis of a 4-D array is not dropped. The other arguments are as in
    :func:`read_trials`.
    """
    X = getattr(X, "_trials", X)  # An EpochSequence or a DescribedTrials already holds Trials.
    if isinstance(X, Trials):
        trials = pick_channels(X, ch_names, zero_bads) if ch_names and X.ch_names else X
    elif runs := as_epochs_list(X):
        trials = read_epochs(runs, ch_names, zero_bads)
    else:
        data = _as_real_array(unpack_dataset(X)[0], " or ".join(shapes.values()))
        data = data if keep_axes else drop_singleton_axis(data, 4 in shapes)
        # Cap the number of rows, so that a huge X fails the size check rather than the allocation.
        trials = Trials(data, np.arange(min(len(data), MAX_TRIALS + 1) if data.ndim else 0))
    _check_axes(trials.data.shape, shapes)
    _check_size(trials.shape)
    return trials


def check_finite(trials: Trials) -> None:
    """Raise an error if the trials contain NaN or infinity, saying where the first one is."""
    if trials.data.dtype.kind != "f":
        return
    for span in trials.spans():
        finite = np.isfinite(chunk := trials.data[trials.rows[span]])
        if not finite.all():
            where = tuple(np.argwhere(~finite)[0])
            name = f" ({trials.ch_names[where[1]]})" if trials.ch_names else ""
            raise ValueError(
                f"X contains {'NaN' if np.isnan(chunk[where]) else 'infinity'} in trial "
                f"{span.start + where[0]}, channel {where[1]}{name}. Drop that trial, or repair "
                "it by interpolation."
            )


def _as_real_array(X: TrialsLike, expected: str) -> NDArray:
    """Convert X to an array of real numbers, or raise an error that names the ``expected`` shape."""
    expected = f"an array of real numbers, shaped {expected}, or mne.Epochs"
    if scipy.sparse.issparse(X):
        raise TypeError(f"X must be {expected}; sparse input is not supported.")
    first = X[0] if isinstance(X, list | tuple) and X else X
    if is_raw(first):
        raise TypeError(
            f"X must be {expected}; got a Raw. Cut it into trials with mne.Epochs or, for one label "
            "a recording, use WindowedClassifier or WindowedRegressor."
        )
    if hasattr(first, "freqs") and hasattr(first, "info"):
        raise TypeError(
            f"X must be {expected}; got a time-frequency object, {type(first).__name__}. Pass the "
            "Epochs that it was computed from: the models find the bands themselves."
        )
    is_list = isinstance(X, list | tuple) or (isinstance(X, np.ndarray) and X.dtype.kind == "O")
    trial_shapes = (
        {tuple(trial.shape) for trial in X if hasattr(trial, "shape")} if is_list else set()
    )
    if len(trial_shapes) > 1:
        raise ValueError(
            "The trials of X must have one shape, but differ in length or channels: "
            f"{sorted(trial_shapes)[:4]}. Crop them to the shortest."
        )
    if isinstance(X, torch.Tensor):
        X = (X.float() if X.dtype == torch.bfloat16 else X).numpy(force=True)
    if np.ma.is_masked(X):
        X = X.astype(float).filled(np.nan)
    try:
        data = np.asarray(X)
        data = data.astype(float) if data.dtype == object else data
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"X must be {expected}, with trials of one shape; got {type(X).__name__}: {error}"
        ) from error
    if data.dtype.kind not in "biuf":
        kind = "Complex data not supported" if data.dtype.kind == "c" else f"Got {data.dtype}"
        raise ValueError(f"X must be {expected}. {kind}.")
    return data


def _check_axes(shape: tuple[int, ...], shapes: dict[int, str]) -> None:
    if len(shape) not in shapes:
        advice = {
            2: "Reshape your data: `X[None]` for one trial, `X[:, None]` for one channel. A trial "
            "needs a time axis, so for a sliding analysis cut windows instead of single samples.",
            4: "Leave the filter bank out, or join its bands to the channels.",
        }.get(len(shape), "Reshape your data.")
        raise ValueError(
            f"X must have the dimensions {' or '.join(shapes.values())}; got a "
            f"{len(shape)}-D array of shape {shape}. {advice}"
        )


def _check_size(shape: tuple[int, ...]) -> None:
    if 0 in shape:
        raise ValueError(f"X is empty: its shape is {shape}. Check what selected or rejected it.")
    limits = [
        (shape[0], MAX_TRIALS, "trials", "Pass it in parts."),
        (shape[1], MAX_CHANNELS, "channels", "Are the channel and time axes swapped?"),
        (shape[2], MAX_TIMES, "samples a trial", "Resample, or cut shorter trials."),
        (math.prod(shape[1:]), MAX_TRIAL_VALUES, "values a trial", "Resample, or pick channels."),
        (math.prod(shape), MAX_VALUES, "values", "Pass it in parts."),
    ]
    for size, limit, quantity, advice in limits:
        if size > limit:
            raise ValueError(
                f"X is too large: it exceeds the limit of {limit:,} {quantity}. {advice}"
            )

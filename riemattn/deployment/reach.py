"""Estimate from a calibration whether the subject can reach the threshold for a command.

``OnlineDecoder.fit`` runs this check for a classifier that decides at regular intervals.
"""

import math
import warnings

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, clone

from riemattn.base.wrapping import as_input, fit_with_groups, predict_probabilities
from riemattn.deployment.calibration import LabelledWindows

TEST_FRACTION = 0.25  # The last part of each class's windows is the test set.
MIN_WINDOWS_PER_CLASS = 12  # With fewer the test set is too small, and the check is skipped.
# Warn if a smaller fraction of the non-idle test windows reaches the threshold.
MIN_COMMAND_RATE = 0.05


def warn_if_out_of_reach(
    estimator: BaseEstimator,
    windows: LabelledWindows,
    groups: NDArray,
    idle: object,
    certainty: float,
) -> None:
    """Warn if the intended class hardly ever reaches a probability of ``certainty`` on unseen windows.

    A clone of the estimator is fitted without the last windows of each class, and tested on those that
    are not of the ``idle`` class. The training windows cannot serve for this, since a model is confident
    on nearly all of them. ``groups`` (n_windows,) is passed on to the clone's ``fit``.
    """
    classes, class_counts = np.unique(windows.y, return_counts=True)
    # A second fit would run the user's callbacks too, and so overwrite their checkpoints.
    params = estimator.get_params()
    has_callbacks = any(name.split("__")[-1] == "callbacks" and params[name] for name in params)
    if class_counts.min() < MIN_WINDOWS_PER_CLASS or has_callbacks:
        return
    is_test = np.full(len(windows.y), False)
    for label, count in zip(classes, class_counts, strict=True):
        is_test[np.flatnonzero(windows.y == label)[-math.ceil(TEST_FRACTION * count) :]] = True
    train_rows = np.flatnonzero(~_overlapping_windows(windows, is_test))
    test_rows = np.flatnonzero(is_test & [label != idle for label in windows.y.tolist()])
    model = clone(estimator)
    try:
        X_train = as_input(model, windows.trials.select(train_rows))
        fit_with_groups(model, X_train, windows.y[train_rows], groups[train_rows])
    except ValueError:  # For example from a search whose folds need all the windows.
        return
    probabilities = predict_probabilities(model, as_input(model, windows.trials.select(test_rows)))
    is_true_class = windows.y[test_rows, None] == model.classes_
    true_class_probability = np.where(is_true_class, probabilities, 0).max(1)
    if (rate := np.mean(true_class_probability >= certainty)) < MIN_COMMAND_RATE:
        warnings.warn(
            f"This user will hardly ever reach the `certainty` of {certainty:g}: only {rate:.0%} of "
            "the calibration's held-out command windows did, and the meant class typically had a "
            f"probability of {np.median(true_class_probability):.2f}. Record more calibration, "
            "lengthen the `window`, or lower `certainty` at the price of more false commands.",
            stacklevel=3,
        )


def _overlapping_windows(windows: LabelledWindows, is_test: NDArray) -> NDArray:
    """Return a mask (n_windows,) of the test windows and of all that share a sample with one."""
    size = windows.trials.shape[2]
    # Lay the recordings out on one time axis, so far apart that their windows cannot overlap.
    starts = windows.recording_index * (windows.starts.max() + 2 * size) + windows.starts
    test_starts = np.sort(starts[is_test])
    n_begun = np.searchsorted(test_starts, starts + size)
    n_ended = np.searchsorted(test_starts, starts - size, "right")
    return n_begun > n_ended

"""Check on a calibration whether its user will be able to reach the threshold for a command."""

import math
import warnings

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, clone

from riemattn.base.wrapping import as_input, fit_with_groups, probabilities_of
from riemattn.deployment.calibration import LabelledWindows

HELD_OUT = 0.25  # The last part of each class's windows.
FEWEST_WINDOWS = 12  # Of a class. With fewer, nothing is left to judge by.
HARDLY_EVER = 0.05  # Of the windows in which a command is meant.


def warn_if_out_of_reach(
    estimator: BaseEstimator,
    windows: LabelledWindows,
    groups: NDArray,
    idle: object,
    certainty: float,
) -> None:
    """Fit a clone without the last windows of each class, and see how often those would command.

    The training windows themselves cannot tell, as a model is sure of nearly all of them.
    """
    classes, sizes = np.unique(windows.y, return_counts=True)
    # A second fit would run the user's callbacks too, and so write over their checkpoints.
    params = estimator.get_params()
    has_callbacks = any(name.split("__")[-1] == "callbacks" and params[name] for name in params)
    if sizes.min() < FEWEST_WINDOWS or has_callbacks:
        return
    is_tested = np.full(len(windows.y), False)
    for label, size in zip(classes, sizes, strict=True):
        is_tested[np.flatnonzero(windows.y == label)[-math.ceil(HELD_OUT * size) :]] = True
    rows = np.flatnonzero(~_overlap(windows, is_tested))
    tested = np.flatnonzero(is_tested & [label != idle for label in windows.y.tolist()])
    trial = clone(estimator)
    try:
        training = as_input(trial, windows.trials.select(rows))
        fit_with_groups(trial, training, windows.y[rows], groups[rows])
    except ValueError:  # Such as a search whose folds need all the windows.
        return
    probabilities = probabilities_of(trial, as_input(trial, windows.trials.select(tested)))
    of_meant = np.where(windows.y[tested, None] == trial.classes_, probabilities, 0).max(1)
    if (rate := np.mean(of_meant >= certainty)) < HARDLY_EVER:
        warnings.warn(
            f"This user will hardly ever reach the `certainty` of {certainty:g}: only {rate:.0%} of "
            "the calibration's held-out command windows did, and the meant class typically had a "
            f"probability of {np.median(of_meant):.2f}. Record more calibration, lengthen the "
            "`window`, or lower `certainty` at the price of more false commands.",
            stacklevel=3,
        )


def _overlap(windows: LabelledWindows, is_marked: NDArray) -> NDArray:
    """Mark the windows (n_windows,) that share a sample with any of the marked ones."""
    size = windows.trials.shape[2]
    places = windows.recordings * (windows.starts.max() + 2 * size) + windows.starts
    marked = np.sort(places[is_marked])
    return np.searchsorted(marked, places + size) > np.searchsorted(marked, places - size, "right")

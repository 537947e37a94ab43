"""Checks of what comes with each trial: labels, targets, weights and groups."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.multiclass import type_of_target


def read_labels(y: Any, n_trials: int, name: str = "y") -> NDArray:
    """Read one label for each trial, of any one type, as an array (n_trials,)."""
    labels = column_or_1d(_one_per_trial(y, n_trials, name), warn=True)
    if labels.dtype == object and not all(isinstance(label, str) for label in labels):
        if len({isinstance(label, str) for label in labels}) > 1 or not _are_numbers(labels):
            raise ValueError(
                f"Unknown label type: `{name}` has missing labels (NaN or None) or mixes types. "
                "Drop the unlabelled trials, and give labels that are all text or all numbers."
            )
        labels = np.array(labels.tolist())
    if labels.dtype.kind in "fmM":
        _check_finite(labels, name)
    return labels


def read_class_labels(y: Any, n_trials: int) -> NDArray:
    """Read labels (n_trials,) that name classes."""
    y = _one_per_trial(y, n_trials, "y")
    if y.ndim == 2 and y.shape[1] > 1 and np.isin(y, (0, 1)).all():
        raise ValueError(
            f"`y` should be a 1d array, but is one-hot, of shape {y.shape}. Pass one label a "
            "trial: `np.argmax(y, axis=1)`."
        )
    labels = read_labels(y, n_trials)
    if labels.dtype.kind in "fc" and type_of_target(labels) == "continuous":
        raise ValueError(
            "Unknown label type: `y` is continuous. Use the regressor, or name classes such as "
            "frequencies by strings: `y.astype(str)`."
        )
    return labels


def read_targets(y: Any, n_trials: int) -> NDArray:
    """Read real targets as float64, (n_trials,) or (n_trials, n_targets)."""
    y = _one_per_trial(y, n_trials, "y")
    if y.dtype.kind in "mM":  # As a number, NaT would be huge but finite.
        _check_finite(y, "y")
    try:
        targets = check_array(y, dtype=np.float64, ensure_2d=False, ensure_all_finite=False)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`y` must be numeric, (trials,) or (trials, targets); for labels use the classifier. "
            f"{error}"
        ) from error
    _check_finite(targets, "y")
    return targets


def read_weights(sample_weight: Any, n_trials: int) -> NDArray:
    """Read non-negative weights (n_trials,); ones by default."""
    if sample_weight is None:
        return np.ones(n_trials)
    weights = _one_per_trial(sample_weight, n_trials, "sample_weight").astype(np.float64)
    _check_finite(weights, "sample_weight")
    if weights.ndim != 1 or weights.min() < 0 or not weights.any():
        raise ValueError(
            "`sample_weight` must hold one number a trial, none negative and not all weights zero."
        )
    return weights


def _one_per_trial(values: Any, n_trials: int, name: str) -> NDArray:
    if values is None:
        raise ValueError(f"fit requires {name} to be passed, but the target {name} is None.")
    array = np.asarray(values)
    if array.ndim == 0 or len(array) != n_trials:
        raise ValueError(
            f"X and `{name}` have inconsistent numbers of samples: {n_trials} trials, but `{name}` "
            f"has shape {array.shape}. With Epochs, call `drop_bad()` before taking the labels."
        )
    return array


def _are_numbers(labels: NDArray) -> bool:
    return np.array(labels.tolist()).dtype.kind in "biuf"


def _check_finite(values: NDArray, name: str) -> None:
    if len(broken := np.argwhere(~np.isfinite(values))):
        raise ValueError(
            f"`{name}` contains NaN or infinity, or a missing time, for trial {broken[0, 0]}. "
            "Drop that trial."
        )

"""Validate the arguments that have one value per trial: labels, targets, weights and groups.

``TrainingSet.read`` calls these functions, partly through the classes in ``tasks``, and so do the
transformers and the windowed estimators that take such arguments.
"""

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.multiclass import type_of_target


def read_labels(y: object, n_trials: int, name: str = "y") -> NDArray:
    """Validate one label per trial, all of one type, and return them as an array (n_trials,).

    ``name`` is the argument's name in error messages, such as "y" or "groups".
    """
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


def read_class_labels(y: object, n_trials: int) -> NDArray:
    """Validate and return a classifier's labels (n_trials,). One-hot or continuous ``y`` is refused."""
    values = _one_per_trial(y, n_trials, "y")
    if values.ndim == 2 and values.shape[1] > 1 and np.isin(values, (0, 1)).all():
        raise ValueError(
            f"`y` should be a 1d array, but is one-hot, of shape {values.shape}. Pass one label a "
            "trial: `np.argmax(y, axis=1)`."
        )
    labels = read_labels(values, n_trials)
    if labels.dtype.kind in "fc" and type_of_target(labels) == "continuous":
        raise ValueError(
            "Unknown label type: `y` is continuous. Use the regressor, or name classes such as "
            "frequencies by strings: `y.astype(str)`."
        )
    return labels


def read_targets(y: object, n_trials: int) -> NDArray:
    """Validate a regressor's targets and return them as float64, (n_trials,) or (n_trials, n_targets)."""
    values = _one_per_trial(y, n_trials, "y")
    if values.dtype.kind in "mM":  # Check times now: as a float, NaT is huge but finite.
        _check_finite(values, "y")
    try:
        targets = check_array(values, dtype=np.float64, ensure_2d=False, ensure_all_finite=False)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`y` must be numeric, (trials,) or (trials, targets); for labels use the classifier. "
            f"{error}"
        ) from error
    _check_finite(targets, "y")
    return targets


def read_weights(sample_weight: object, n_trials: int) -> NDArray:
    """Validate non-negative sample weights and return them (n_trials,), or ones for None."""
    if sample_weight is None:
        return np.ones(n_trials)
    weights = _one_per_trial(sample_weight, n_trials, "sample_weight").astype(np.float64)
    _check_finite(weights, "sample_weight")
    if weights.ndim != 1 or weights.min() < 0 or not weights.any():
        raise ValueError(
            "`sample_weight` must hold one number a trial, none negative and not all weights zero."
        )
    return weights


def _one_per_trial(values: object, n_trials: int, name: str) -> NDArray:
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
    if len(non_finite := np.argwhere(~np.isfinite(values))):
        raise ValueError(
            f"`{name}` contains NaN or infinity, or a missing time, for trial {non_finite[0, 0]}. "
            "Drop that trial."
        )

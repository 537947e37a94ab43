"""Split a training set: into a validation set, and into folds for cross-validation inside a fit.

``training.validation`` sets trials aside with :func:`validation_mask`. The classical decoders, and the
rules that resolve ``"auto"`` settings, compute out-of-fold predictions on :func:`consecutive_folds`. Both
splits are stratified, and assign whole *units* so that nothing leaks between the parts. A unit is a group
when whole groups are held out, and otherwise a trial together with its exact copies.
"""

import warnings
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.overlap import order_by_overlap
from riemattn.inputs.training_set import TrainingSet

N_FOLDS = 4  # Each fold costs one more fit. Four leave three quarters of the trials to learn from.
NEVER_HELD_OUT = -1  # The fold of a trial or group that is the only one of its class.
# If folds or groups explain more than this fraction of the labels' variance, holding one out tests
# extrapolation rather than the fit.
MAX_VARIANCE_EXPLAINED = 0.25
# A target that drifts is stratified into at most this many quantile bins. With more, each fold's blocks
# would be too short to keep neighbouring trials out of the other folds.
MAX_TARGET_BINS = 4


class Labelled(Protocol):
    """The attributes of a ``TrainingSet`` that are needed to cut folds."""

    @property
    def y(self) -> NDArray: ...  # noqa: D102
    @property
    def groups(self) -> NDArray | None: ...  # noqa: D102
    @property
    def fingerprints(self) -> NDArray: ...  # noqa: D102
    @property
    def landmarks(self) -> NDArray: ...  # noqa: D102
    @property
    def strata(self) -> NDArray: ...  # noqa: D102


def consecutive_folds(data: Labelled) -> NDArray:
    """Return the fold (n_trials,) of each trial, by cutting each class into contiguous blocks.

    Trials usually come session by session and subject by subject, so contiguous folds show the drift that
    new data will have, which random folds would hide. Overlapping windows that were shuffled are first
    made neighbours again. If a regression target itself drifts from fold to fold, its quantile bins take
    the place of the classes.
    """
    if folds_by_group(data):
        units = _encode_in_order(data.groups)
    else:
        order = order_by_overlap(data.landmarks)
        if can_split_groups(data):
            # There are fewer groups than folds. Sort by group, so that a block spans one or two.
            order = order[np.argsort(_encode_in_order(data.groups)[order], kind="stable")]
        units = _encode_in_order(data.fingerprints[order])[np.argsort(order)]
    folds = _stratified_split(units, _strata_of_units(units, data.strata), _contiguous_folds)
    if data.strata.any() or data.y.dtype.kind != "f" or not _drifts(data.y, folds):
        return folds
    return _stratified_split(units, _quantile_strata(units, data.y), _contiguous_folds)


def folds_by_group(data: Labelled) -> bool:
    """Check whether the folds should hold out whole groups.

    With fewer groups than folds, each model would learn from only one or two groups, and a single unusual
    group would decide the result. In that case the trials are cut into blocks instead, unless the
    labels correlate with the groups.
    """
    if not can_split_groups(data):
        return False
    groups = _encode_in_order(data.groups)
    if groups.max() + 1 >= N_FOLDS:
        return True
    is_regression = data.y.dtype.kind == "f" and not data.strata.any()
    labels = data.y if is_regression else data.strata[:, None] == np.unique(data.strata)
    return bool(_variance_explained(groups, labels).max() > MAX_VARIANCE_EXPLAINED)


def holds_out_groups(groups: NDArray, folds: NDArray) -> bool | None:
    """Check whether each of the ``groups`` (n_trials,) lies in one fold. Return None for a single group."""
    codes = _encode_in_order(groups)
    if not codes.any():
        return None
    return len(np.unique(np.c_[codes, folds], axis=0)) == int(codes.max()) + 1


def warn_of_mixed_groups(data: Labelled) -> None:
    """Warn if there are groups, but the folds do not keep them apart."""
    if can_split_groups(data) and not folds_by_group(data):
        warnings.warn(
            f"With fewer than {N_FOLDS} groups, the classical decoders are weighted on held-out runs "
            "of each group's trials. So `decoder_scores_` is a score within the groups, and is too "
            "high for a new one.",
            stacklevel=2,
        )
    elif _has_groups(data) and not can_split_groups(data):
        warnings.warn(
            "Too few groups or recordings have each class for any to be held out, so the classical "
            "decoders are judged on trials of the groups that they learned from. They may learn who "
            "is who, and `decoder_scores_` will be too high. Use two or more groups of each class.",
            stacklevel=2,
        )


def validation_mask(data: TrainingSet, fraction: float, rng: np.random.Generator) -> NDArray:
    """Return a mask (n_trials,) of validation trials: a random ``fraction`` of the units of each class."""
    by_group = can_split_groups(data)
    if not by_group and _has_groups(data):
        warnings.warn(
            "Too few groups or recordings have each class for any to be set aside, so the "
            "validation trials come from the same ones as the training trials. The validation "
            "scores will be too high.",
            stacklevel=2,
        )

    def choose(n_units: int) -> NDArray:
        n_validation = np.clip(round(fraction * n_units), 1, n_units - 1)
        drawn = (
            rng.choice(n_units, n_validation, replace=False)
            if by_group
            else rng.permutation(n_units)
        )
        return np.isin(np.arange(n_units), drawn[:n_validation])

    units = _encode_in_order(data.groups if by_group else data.fingerprints)
    return _stratified_split(units, _strata_of_units(units, data.strata), choose) == 1


def _contiguous_folds(n_units: int) -> NDArray:
    """Return the fold (n_units,) of each of ``n_units`` consecutive units, in near-equal blocks."""
    return np.arange(n_units) * N_FOLDS // n_units


def _stratified_split(units: NDArray, strata: NDArray, assign: Callable[[int], NDArray]) -> NDArray:
    """Split the units of each stratum into parts, and return the part of each trial.

    Parameters
    ----------
    units : ndarray of int, shape (n_trials,)
        The unit of each trial, numbered from 0.
    strata : ndarray of int, shape (n_units,)
        The stratum of each unit.
    assign : callable
        Takes the number of units in a stratum, and returns the part of each of them, in their order.

    Returns
    -------
    ndarray of int, shape (n_trials,)
        The part of each trial, or ``NEVER_HELD_OUT`` if its unit is alone in its stratum.
    """
    parts = np.full(len(strata), NEVER_HELD_OUT)
    for stratum in np.unique(strata):
        members = np.flatnonzero(strata == stratum)
        if len(members) > 1:
            parts[members] = assign(len(members))
    return parts[units]


def can_split_groups(data: Labelled) -> bool:
    """Check whether enough groups can be held out to score a model on them.

    A group can be held out if another group of its stratum remains to learn from. For a classifier, such
    groups must have at least two classes between them.
    """
    if data.groups is None:
        return False
    units = _encode_in_order(data.groups)
    strata = _strata_of_units(units, data.strata)
    can_hold_out = np.bincount(strata)[strata] > 1
    testable_classes = np.unique(data.strata[can_hold_out[units]])
    return len(testable_classes) >= min(2, len(np.unique(data.strata)))


def _encode_in_order(labels: NDArray | None) -> NDArray:
    """Encode labels as the integers from 0, in the order of their first appearance."""
    _, firsts, codes = np.unique(np.asarray(labels), return_index=True, return_inverse=True)
    return firsts.argsort().argsort()[codes]


def _strata_of_units(units: NDArray, strata: NDArray) -> NDArray:
    """Return the stratum (n_units,) of each unit: its class, or one extra stratum for all mixed units."""
    unit_strata = np.zeros(units.max() + 1, int)
    unit_strata[units] = strata
    mixed_units = units[unit_strata[units] != strata]
    unit_strata[mixed_units] = strata.max() + 1
    return unit_strata


def _has_groups(data: Labelled) -> bool:
    return data.groups is not None and len(np.unique(data.groups)) > 1


def _drifts(targets: NDArray, folds: NDArray) -> bool:
    """Check whether the mean of any target differs much between the folds (n_trials,)."""
    return bool(_variance_explained(folds, targets).max() > MAX_VARIANCE_EXPLAINED)


def _quantile_strata(units: NDArray, targets: NDArray) -> NDArray:
    """Return strata (n_units,) for a regression: the quantile bins of the target that drifts most."""
    columns = targets.reshape(len(targets), -1)
    folds = _contiguous_folds(units.max() + 1)[units]
    target = columns[:, _variance_explained(folds, columns).argmax()]
    means = np.bincount(units, target) / np.bincount(units)
    n_bins = np.clip(len(means) // N_FOLDS, 1, MAX_TARGET_BINS)
    return np.searchsorted(np.quantile(means, np.arange(1, n_bins) / n_bins), means)


def _variance_explained(parts: NDArray, targets: NDArray) -> NDArray:
    """Return the fraction (n_targets,) of each target's variance that ``parts`` (n_trials,) explain."""
    centred = targets.reshape(len(targets), -1) - targets.mean(0)
    between = sum(
        np.square(centred[parts == part].sum(0)) / np.sum(parts == part)
        for part in np.unique(parts)
    )
    total = np.square(centred).sum(0)
    return between / np.where(total, total, 1)

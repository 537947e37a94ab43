"""Cut a training set into parts, for validation and for cross-validation inside a fit."""

import warnings
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.overlap import order_by_overlap
from riemattn.inputs.training_set import TrainingSet

N_FOLDS = 4  # Each fold costs one more solution, and leaves three quarters to learn from.
NEVER_HELD_OUT = -1  # The fold of a trial or group that is alone in its class.
# Folds whose means differ by more of a target's variance would test extrapolation, not the fit.
DRIFT = 0.25
N_LEVELS = (
    4  # Of a target that drifts. With more, runs would be too short to keep neighbours apart.
)


class Labelled(Protocol):
    """What a split reads of a ``TrainingSet``, under the same names."""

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
    """Give the fold (n_trials,) of each trial, by cutting each class into runs.

    Trials come session by session and subject by subject, so runs show the drift that new data
    will have. Random folds would hide it. Overlapping windows that were shuffled are first put
    side by side again.
    """
    if folds_by_group(data):
        units = _in_order(data.groups)
    else:
        order = order_by_overlap(data.landmarks)
        if can_split_groups(data):  # They are few. Each run then lies within one group, or two.
            order = order[np.argsort(_in_order(data.groups)[order], kind="stable")]
        units = _in_order(data.fingerprints[order])[np.argsort(order)]
    folds = _cut(units, _strata_of_units(units, data.strata), _runs)
    if data.strata.any() or data.y.dtype.kind != "f" or not _drifts(data.y, folds):
        return folds
    return _cut(units, _levels_of_units(units, data.y), _runs)


def folds_by_group(data: Labelled) -> bool:
    """Tell whether the folds hold out whole groups.

    With fewer groups than folds, each fold would learn from only one or two, and a single unusual
    group would decide. Such groups are cut into runs too, unless the labels go with the groups.
    """
    if not can_split_groups(data):
        return False
    groups = _in_order(data.groups)
    if groups.max() + 1 >= N_FOLDS:
        return True
    is_regression = data.y.dtype.kind == "f" and not data.strata.any()
    labels = data.y if is_regression else data.strata[:, None] == np.unique(data.strata)
    return bool(_explained_by(groups, labels).max() > DRIFT)


def holds_out_groups(groups: NDArray, folds: NDArray) -> bool | None:
    """Tell whether each of some groups (n_trials,) lies in one fold, or give None for a single group."""
    codes = _in_order(groups)
    if not codes.any():
        return None
    return len(np.unique(np.c_[codes, folds], axis=0)) == int(codes.max()) + 1


def warn_of_mixed_groups(data: Labelled) -> None:
    """Warn if there are groups, but the folds do not keep them apart."""
    if can_split_groups(data) and not folds_by_group(data):
        warnings.warn(
            f"With fewer than {N_FOLDS} groups, the classical decoders are weighed on held-out runs "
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


def validation_rows(data: TrainingSet, fraction: float, rng: np.random.Generator) -> NDArray:
    """Mark (n_trials,) a random fraction of each class, or of the groups."""
    by_group = can_split_groups(data)
    if not by_group and _has_groups(data):
        warnings.warn(
            "Too few groups or recordings have each class for any to be set aside, so the "
            "validation trials come from the same ones as the training trials. The validation "
            "scores will be too high.",
            stacklevel=2,
        )

    def choose(count: int) -> NDArray:
        n_held = np.clip(round(fraction * count), 1, count - 1)
        held = rng.choice(count, n_held, replace=False) if by_group else rng.permutation(count)
        return np.isin(np.arange(count), held[:n_held])

    units = _in_order(data.groups if by_group else data.fingerprints)
    return _cut(units, _strata_of_units(units, data.strata), choose) == 1


def _runs(count: int) -> NDArray:
    return np.arange(count) * N_FOLDS // count


def _cut(units: NDArray, strata: NDArray, deal: Callable[[int], NDArray]) -> NDArray:
    """Give each trial (n_trials,) the part of its unit: its group, or it and any copies of it.

    ``deal(count)`` gives the parts of so many units of one of the strata (n_units,), in their order.
    """
    parts = np.full(len(strata), NEVER_HELD_OUT)
    for stratum in np.unique(strata):
        members = np.flatnonzero(strata == stratum)
        if len(members) > 1:
            parts[members] = deal(len(members))
    return parts[units]


def can_split_groups(data: Labelled) -> bool:
    """Tell whether groups can be held out that have two classes, or any targets, between them."""
    if data.groups is None:
        return False
    units = _in_order(data.groups)
    strata = _strata_of_units(units, data.strata)
    has_fellow = np.bincount(strata)[strata] > 1
    tested = np.unique(data.strata[has_fellow[units]])
    return len(tested) >= min(2, len(np.unique(data.strata)))


def _in_order(labels: NDArray | None) -> NDArray:
    """Give the different labels numbers, in the order of their first appearance."""
    _, firsts, codes = np.unique(np.asarray(labels), return_index=True, return_inverse=True)
    return firsts.argsort().argsort()[codes]


def _strata_of_units(units: NDArray, strata: NDArray) -> NDArray:
    """Give each unit (n_units,) its class, or one further stratum if it has several classes."""
    of_units = np.zeros(units.max() + 1, int)
    of_units[units] = strata
    of_units[units[of_units[units] != strata]] = strata.max() + 1
    return of_units


def _has_groups(data: Labelled) -> bool:
    return data.groups is not None and len(np.unique(data.groups)) > 1


def _drifts(targets: NDArray, folds: NDArray) -> bool:
    """Tell whether the folds (n_trials,) differ much in the mean of any target."""
    return bool(_explained_by(folds, targets).max() > DRIFT)


def _levels_of_units(units: NDArray, targets: NDArray) -> NDArray:
    """Sort the units (n_units,) into ranges of the target that drifts most, as if into classes."""
    columns = targets.reshape(len(targets), -1)
    target = columns[:, _explained_by(_runs(units.max() + 1)[units], columns).argmax()]
    means = np.bincount(units, target) / np.bincount(units)
    n_levels = np.clip(len(means) // N_FOLDS, 1, N_LEVELS)
    return np.searchsorted(np.quantile(means, np.arange(1, n_levels) / n_levels), means)


def _explained_by(parts: NDArray, targets: NDArray) -> NDArray:
    """Give the fraction (n_targets,) of each target's variance that lies between some parts."""
    centred = targets.reshape(len(targets), -1) - targets.mean(0)
    between = sum(
        np.square(centred[parts == part].sum(0)) / np.sum(parts == part)
        for part in np.unique(parts)
    )
    total = np.square(centred).sum(0)
    return between / np.where(total, total, 1)

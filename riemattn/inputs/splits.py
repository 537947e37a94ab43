"""Cut a training set into parts, for validation and for cross-validation inside a fit."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.training_set import TrainingSet

N_FOLDS = 4  # Each fold costs one more solution, and leaves three quarters to learn from.
NEVER_HELD_OUT = -1


def consecutive_folds(data: TrainingSet) -> NDArray:
    """Give the fold (n_trials,) of each trial, by cutting each class into runs.

    Trials come session by session and subject by subject, so runs show the drift that new data
    will have. Random folds would hide it.
    """
    return _cut(data, lambda count: np.arange(count) * N_FOLDS // count)


def validation_rows(data: TrainingSet, fraction: float, rng: np.random.Generator) -> NDArray:
    """Mark (n_trials,) a random fraction of each class, or of the groups."""
    by_group = _can_split_groups(data)
    if not by_group and data.groups is not None and len(np.unique(data.groups)) > 1:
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

    return _cut(data, choose) == 1


def _cut(data: TrainingSet, deal: Callable[[int], NDArray]) -> NDArray:
    """Give each trial a part (n_trials,), such that what belongs together shares one.

    ``deal(count)`` gives the parts of so many units of one stratum, in their order. A unit is a
    group if the groups can be split, and else a trial with any others of the same values.
    """
    units = _in_order(data.groups if _can_split_groups(data) else data.fingerprints)
    strata = _strata_of_units(units, data.strata)
    parts = np.full(len(strata), NEVER_HELD_OUT)
    for stratum in np.unique(strata):
        members = np.flatnonzero(strata == stratum)
        if len(members) > 1:
            parts[members] = deal(len(members))
    return parts[units]


def _can_split_groups(data: TrainingSet) -> bool:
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

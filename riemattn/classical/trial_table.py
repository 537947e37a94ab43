"""The label, weight, group and fold of each trial that the classical decoders have been given.

``memory`` uses the table to draw the sample that it keeps, and to assign later trials to folds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.problem import RegressionProblem
from riemattn.inputs.splits import N_FOLDS, NEVER_HELD_OUT, consecutive_folds, holds_out_groups
from riemattn.inputs.tasks import Task
from riemattn.inputs.training_set import TrainingSet, fingerprint

# Its multiples, modulo one, spread evenly and do not fall in step with any period in the trials' order.
GOLDEN_RATIO = (5**0.5 - 1) / 2
# Later trials of a class stay in one fold until the class has grown by this factor, then move to the next.
RUN_GROWTH = 1.25


@dataclass(frozen=True, eq=False)
class TrialTable:
    """Everything about the trials except their values, with one row for each trial.

    The names of the fields are part of the saved format.

    Attributes
    ----------
    y : ndarray of shape (n_trials,) or (n_trials, n_targets)
        The index of the class, or the standardised targets.
    strata : ndarray of int, shape (n_trials,)
        The index of the class. It is zero for a regressor, whose trials count as one class here.
    weights : ndarray of shape (n_trials,)
        The weight to learn with. After :meth:`sample` it includes a share of the dropped trials' weight.
    own_weights : ndarray of shape (n_trials,)
        The weight that the trial came with.
    groups : ndarray of uint64, shape (n_trials,)
        A hash of the name of the trial's group, or zero if no groups were given.
    fingerprints, landmarks : ndarray of uint64
        The hashes by which splits recognise repeated and overlapping trials, as in ``TrainingSet``.
    numbers : ndarray of int, shape (n_trials,)
        The number of trials of the same class that came before this one, over all calls.
    folds : ndarray of int, shape (n_trials,)
        The cross-validation fold. It is ``NEVER_HELD_OUT`` until one is assigned.
    """

    y: NDArray
    strata: NDArray
    weights: NDArray
    own_weights: NDArray
    groups: NDArray
    fingerprints: NDArray
    landmarks: NDArray
    numbers: NDArray
    folds: NDArray

    @classmethod
    def from_training_set(cls, data: TrainingSet, task: Task, earlier_counts: NDArray) -> Self:
        """Tabulate a training set. ``earlier_counts`` (n_outputs,) counts each class's earlier trials."""
        y, groups = task.encode(data.y), np.zeros(len(data), np.uint64)
        if data.groups is not None:
            names, codes = np.unique(data.groups, return_inverse=True)
            name_bytes = (np.frombuffer(str(name).encode(), np.uint8) for name in names)
            groups = np.array(list(map(fingerprint, name_bytes)), np.uint64)[codes]
        strata = y if task.is_classification else data.strata
        return cls(
            y=y,
            strata=strata,
            weights=data.weights,
            own_weights=data.weights,
            groups=groups,
            fingerprints=data.fingerprints,
            landmarks=data.landmarks,
            numbers=earlier_counts[strata] + ranks_in_class(strata, np.arange(len(data))),
            folds=np.full(len(data), NEVER_HELD_OUT),
        )

    @classmethod
    def concatenate(cls, tables: Sequence["TrialTable"]) -> Self:
        """Return one table with the rows of several, in order."""
        columns = zip(*(vars(table).values() for table in tables), strict=True)
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.y)

    def select(self, rows: NDArray) -> Self:
        """Return the table of the trials at ``rows``."""
        return type(self)(*(column[rows] for column in vars(self).values()))

    def weight_by_class(self, min_length: int = 0) -> NDArray:
        """Return the total weight of each class, padded with zeros to at least ``min_length`` classes."""
        return np.bincount(self.strata, self.weights, min_length)

    def to_problem(self, task: Task, unit_weight: float) -> RegressionProblem:
        """Return the regression problem of these trials, with their weights divided by ``unit_weight``."""
        design = self.y
        if task.is_classification:
            design = self.y[:, None] == np.arange(len(task.names))
        return RegressionProblem(
            design.astype(float), self.weights / unit_weight, self.folds, task.is_classification
        )

    def sample(self, max_trials: int) -> tuple[NDArray, Self]:
        """Draw a class-balanced sample of up to ``max_trials``, and return its rows and its table.

        Every class has the same quota, which is at least one, so small classes are kept whole. The sampled
        weights are scaled up so that each class keeps its total weight. Within a class, the trials with the
        smallest ``numbers * GOLDEN_RATIO % 1`` are drawn. That spreads them over early and late trials, and
        does not depend on how the trials were split into calls.
        """
        ranks = ranks_in_class(self.strata, self.numbers * GOLDEN_RATIO % 1)
        quota = np.sort(ranks)[max_trials] if len(self) > max_trials else len(self)
        rows = np.flatnonzero(ranks < max(1, quota))
        sample = replace(self.select(rows), weights=self.own_weights[rows])
        factors = self.weight_by_class()[sample.strata] / sample.weight_by_class()[sample.strata]
        return rows, replace(sample, weights=sample.weights * factors)

    def with_folds_after(self, earlier: "TrialTable") -> Self:
        """Assign folds to these trials, which follow ``earlier`` trials whose folds can no longer change.

        Each class is dealt to the folds in runs of consecutive trials. The runs grow geometrically, so they
        stay a fixed fraction of the class however many trials follow. But if the earlier folds kept each
        group whole, a known group keeps its fold, and a new group gets one from its hash.
        """
        folds = (np.log(self.numbers + N_FOLDS) // np.log(RUN_GROWTH)).astype(int) % N_FOLDS
        if holds_out_groups(earlier.groups, earlier.folds):
            known_folds = dict(zip(earlier.groups.tolist(), earlier.folds.tolist(), strict=True))
            by_group = [known_folds.get(group, group % N_FOLDS) for group in self.groups.tolist()]
            folds = np.where(self.groups, by_group, folds)
        return replace(self, folds=folds)


def ranks_in_class(strata: NDArray, keys: NDArray) -> NDArray:
    """Return the rank (n_trials,) of each trial by ascending ``keys`` within its class, from zero."""
    order = np.lexsort([keys, strata])
    ranks = np.arange(len(strata)) - np.searchsorted(strata[order], strata[order])
    return ranks[np.argsort(order)]


def regression_problem(data: TrainingSet, task: Task) -> RegressionProblem:
    """Return the regression problem of a whole training set, with weights that average one."""
    design, weights = task.design(data.y).astype(float), data.weights / data.weights.mean()
    return RegressionProblem(design, weights, consecutive_folds(data), task.is_classification)

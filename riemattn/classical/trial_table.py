"""The label, weight, group and fold of each trial that the decoders have been given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.problem import RegressionProblem
from riemattn.inputs.splits import N_FOLDS, NEVER_HELD_OUT, consecutive_folds, holds_out_groups
from riemattn.inputs.tasks import Task
from riemattn.inputs.training_set import TrainingSet, fingerprint

GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples spread evenly, and fall in step with no period.
# Where more trials may follow, each run of one fold makes its class so many times as large.
RUN_GROWTH = 1.25


@dataclass(frozen=True, eq=False)
class TrialTable:
    """One row a trial. The fields are those of a ``TrainingSet``, but for these.

    Attributes
    ----------
    y : ndarray of shape (n_trials,) or (n_trials, n_targets)
        The indices of the classes, or the coded targets.
    weights, own_weights : ndarray of shape (n_trials,)
        With those of the dropped trials that each stands for, and without.
    groups : ndarray of uint64, shape (n_trials,)
        Hashes of their names, or zeros.
    numbers : ndarray of int, shape (n_trials,)
        The places of the trials among all of their class that were ever given.
    folds : ndarray of int, shape (n_trials,)
        Once they have been dealt.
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
    def of(cls, data: TrainingSet, task: Task, counts: NDArray) -> Self:
        """List a training set that follows so many trials (n_outputs,) of each class."""
        y, groups = task.encode(data.y), np.zeros(len(data), np.uint64)
        if data.groups is not None:
            names, codes = np.unique(data.groups, return_inverse=True)
            texts = (np.frombuffer(str(name).encode(), np.uint8) for name in names)
            groups = np.array(list(map(fingerprint, texts)), np.uint64)[codes]
        strata = y if task.is_classification else data.strata
        return cls(
            y=y,
            strata=strata,
            weights=data.weights,
            own_weights=data.weights,
            groups=groups,
            fingerprints=data.fingerprints,
            landmarks=data.landmarks,
            numbers=counts[strata] + ranks_in_class(strata, np.arange(len(data))),
            folds=np.full(len(data), NEVER_HELD_OUT),
        )

    @classmethod
    def joined(cls, parts: Sequence["TrialTable"]) -> Self:
        """Put several one after another."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.y)

    def select(self, rows: NDArray) -> Self:
        """Keep some of the trials."""
        return type(self)(*(column[rows] for column in vars(self).values()))

    def totals(self, n_strata: int) -> NDArray:
        """Add up the weights (n_strata,) of each class."""
        return np.bincount(self.strata, self.weights, n_strata)

    def problem(self, task: Task, unit: float) -> RegressionProblem:
        """Pose the trials, with their weights as multiples of some unit."""
        design = self.y
        if task.is_classification:
            design = self.y[:, None] == np.arange(len(task.names))
        return RegressionProblem(
            design.astype(float), self.weights / unit, self.folds, task.is_classification
        )

    def sample(self, most: int) -> tuple[NDArray, Self]:
        """Choose rows that stand for all: as many of each class as may be, with all of its weight.

        The choice goes by the trials' numbers, so it is the same however they were split into calls.
        """
        ranks = ranks_in_class(self.strata, self.numbers * GOLDEN_RATIO % 1)
        quota = np.sort(ranks)[most] if len(self) > most else len(self)
        rows = np.flatnonzero(ranks < max(1, quota))
        chosen = replace(self.select(rows), weights=self.own_weights[rows])
        factors = self.totals(0)[chosen.strata] / chosen.totals(0)[chosen.strata]
        return rows, replace(chosen, weights=chosen.weights * factors)

    def with_folds_after(self, earlier: "TrialTable") -> Self:
        """Deal further trials to folds, where those of the earlier ones can no longer change."""
        folds = (np.log(self.numbers + N_FOLDS) // np.log(RUN_GROWTH)).astype(int) % N_FOLDS
        if holds_out_groups(earlier.groups, earlier.folds):
            known = dict(zip(earlier.groups.tolist(), earlier.folds.tolist(), strict=True))
            by_group = [known.get(group, group % N_FOLDS) for group in self.groups.tolist()]
            folds = np.where(self.groups, by_group, folds)
        return replace(self, folds=folds)


def ranks_in_class(strata: NDArray, keys: NDArray) -> NDArray:
    """Count (n_trials,) the trials of the same class that have a smaller key."""
    order = np.lexsort([keys, strata])
    ranks = np.arange(len(strata)) - np.searchsorted(strata[order], strata[order])
    return ranks[np.argsort(order)]


def regression_problem(data: TrainingSet, task: Task) -> RegressionProblem:
    """Pose a whole training set."""
    design, weights = task.design(data.y).astype(float), data.weights / data.weights.mean()
    return RegressionProblem(design, weights, consecutive_folds(data), task.is_classification)

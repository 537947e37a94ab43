"""Running totals of all that a model has been trained on, over any number of calls."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.balance import LabelMoments
from riemattn.inputs.parts import FittedPart
from riemattn.inputs.tasks import Task
from riemattn.inputs.training_set import TrainingSet, fingerprint

UNSEEN_TARGET = 3.0  # Standard deviations from the first call's mean.


@dataclass(frozen=True, eq=False)
class RunningTotals(FittedPart):
    """What a model remembers of its training sets. Formats before 4 lack what may be None.

    Attributes
    ----------
    n_trials : float
        The distinct trials of each call, added up.
    plain_mean, weighted_mean : ndarray of shape (n_outputs,), or None
        The proportions of the classes or the mean coded targets, without and with the weights.
    mean_weight : float or None
        Of a trial.
    seen : ndarray of uint64
        A fingerprint of each labelled trial, so that none is taken for new evidence twice.
    checksums, first_checksums : dict of str to ndarray
        Of the labels, weights and groups in their order, over all calls and in the first. Unlike
        fingerprints they survive rounding. Formats before 5 lack them.
    plain_variance : ndarray of shape (n_outputs,), or None
        About ``plain_mean``. Release 0.3.0 saved neither this nor the next.
    output_variance : float or None
        Of the model's outputs, on the latest sample of training trials that had all the classes.
    """

    n_trials: float = 0.0
    plain_mean: NDArray | None = None
    weighted_mean: NDArray | None = None
    mean_weight: float | None = None
    seen: NDArray = field(default_factory=lambda: np.zeros(0, np.uint64))
    checksums: dict[str, NDArray] = field(default_factory=dict)
    first_checksums: dict[str, NDArray] = field(default_factory=dict)
    plain_variance: NDArray | None = None
    output_variance: float | None = None

    def moments(self, task: Task) -> LabelMoments:
        """Give the mean and the variance of the labels so far, or the usual ones if they are unknown."""
        ones, mean = np.ones(len(task.names)), self.plain_mean
        if task.is_classification:
            mean = ones / len(ones) if mean is None else mean
            return LabelMoments(mean, mean * (1 - mean))
        variance = ones if self.plain_variance is None else self.plain_variance
        return LabelMoments(0 * ones if mean is None else mean, variance)

    def is_new(self, data: TrainingSet, task: Task) -> NDArray:
        """Mark (n_trials,) the trials that have not been seen with these labels."""
        return ~np.isin(_fingerprints(data, task), self.seen)

    def influence(self, data: TrainingSet) -> float:
        """Give how much a trial of some data weighs beside an earlier one, up to 1."""
        ratio = data.weights.mean() / self.mean_weight if self.mean_weight else 1.0
        return min(1.0, round(ratio, 9))

    def is_extended_by(self, data: TrainingSet, task: Task) -> bool:
        """Tell whether some data bring a new class or range of targets, or double the evidence."""
        if self.plain_mean is None:
            return False
        design, is_new = task.design(data.y), self.is_new(data, task)
        if task.is_classification:
            is_novel = design[:, self.plain_mean == 0].any()
        else:  # Coded targets have a standard deviation of one in the first call.
            is_novel = (np.abs(design[is_new]) > UNSEEN_TARGET).any()
        is_double = len(self.seen) and self.influence(data) * is_new.sum() >= len(self.seen)
        return bool(is_novel or is_double)

    def is_outweighed_by(self, data: TrainingSet, task: Task) -> bool:
        """Tell whether some data are as much evidence as all so far, and span the same labels."""
        design, moments = task.design(data.y), self.moments(task)
        is_as_much = self.influence(data) * len(data) >= (len(self.seen) or self.n_trials)
        return is_as_much and bool((design.var(0) >= moments.variance / 2).all())

    def updated(self, data: TrainingSet, task: Task) -> Self:
        """Add a call's training set."""
        design = task.design(data.y).astype(float)
        n_trials = self.n_trials + len(data)
        earlier_weight = self.n_trials * (self.mean_weight or data.weights.mean())
        weight = earlier_weight + data.weights.sum()
        weighted_mean = np.average(design, 0, data.weights)
        sums = _checksums(data, design)
        earlier, fraction = self.moments(task), len(data) / n_trials
        between_calls = fraction * (1 - fraction) * np.square(design.mean(0) - earlier.mean)
        return replace(
            self,
            seen=np.union1d(self.seen, _fingerprints(data, task)),
            checksums={name: self.checksums.get(name, 0) + each for name, each in sums.items()},
            first_checksums=self.first_checksums if self.n_trials else sums,
            n_trials=n_trials,
            plain_mean=_blend(self.plain_mean, design.mean(0), fraction),
            plain_variance=_blend(earlier.variance, design.var(0), fraction) + between_calls,
            weighted_mean=_blend(self.weighted_mean, weighted_mean, data.weights.sum() / weight),
            mean_weight=weight / n_trials,
        )

    def information(self, task: Task) -> float:
        """Estimate the weighted spread of the labels so far. Coded targets have a variance of one."""
        spread = float(len(task.names))
        if task.is_classification:
            proportions = np.full(len(task.names), 1 / spread)
            if self.weighted_mean is not None:
                proportions = self.weighted_mean
            spread = 1 - proportions @ proportions
        return float((len(self.seen) or self.n_trials) * (self.mean_weight or 1) * spread)


def _fingerprints(data: TrainingSet, task: Task) -> NDArray:
    labels = [fingerprint(row.copy()) for row in task.encode(data.y).reshape(len(data), -1)]
    return data.fingerprints ^ np.array(labels, np.uint64)


def _checksums(data: TrainingSet, design: NDArray) -> dict[str, NDArray]:
    """Project what comes with the trials on a few fixed waves."""
    waves = np.cos(np.outer(np.arange(1, 5), np.arange(len(data)) ** 1.5))
    groups = np.zeros(len(data)) if data.groups is None else data.groups
    starts_of_groups = np.append(True, groups[1:] != groups[:-1])
    columns = {"labels": design, "weights": data.weights, "groups": starts_of_groups}
    return {name: waves @ each for name, each in columns.items()}


def _blend(earlier: NDArray | None, new: NDArray, fraction: float) -> NDArray:
    return new if earlier is None else earlier + fraction * (new - earlier)

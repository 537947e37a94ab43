"""Running statistics of a model's training data, over ``fit`` and every ``partial_fit``.

The model uses them to recognise trials that it has seen, and to weigh new trials against earlier ones.
``saving.resuming`` uses them to check that a checkpoint was trained on the same data. The "design matrix"
below is the one-hot labels of a classifier, or the standardised targets of a regressor.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.balance import LabelMoments
from riemattn.inputs.parts import FittedPart
from riemattn.inputs.tasks import Task
from riemattn.inputs.training_set import TrainingSet, fingerprint, is_among

# A target is in a new range if it is this many standard deviations from the mean of the first fit.
NEW_TARGET_THRESHOLD = 3.0


@dataclass(frozen=True, eq=False)
class RunningTotals(FittedPart):
    """Statistics of all the training sets that a model has been given.

    An optional field is None, and a dictionary is empty, before the first fit or if the saved file lacks
    it.

    Attributes
    ----------
    n_trials : float
        The number of distinct trials in each call, summed over the calls.
    plain_mean, weighted_mean : ndarray of shape (n_outputs,), or None
        The mean of the design matrix, without and with the sample weights. For a classifier, these are the
        proportions of the classes.
    mean_weight : float or None
        The mean sample weight of a trial.
    seen : ndarray of uint64
        A hash of each trial together with its label, so that no trial counts as new evidence twice.
    checksums, first_checksums : dict of str to ndarray
        Checksums of the labels, the weights and the groups, summed over all calls and for the first call
        alone. They depend on the order of the trials and, unlike hashes, survive rounding errors.
    plain_variance : ndarray of shape (n_outputs,), or None
        The unweighted variance of the design matrix about ``plain_mean``.
    output_variance : float or None
        The total variance of the model's outputs, on the latest sample of training trials for which the
        mean prediction was close to the mean of the labels.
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
        """Return the mean and the variance of the design matrix so far.

        If they are unknown, assume equally common classes, or targets with mean 0 and variance 1.
        """
        ones, mean = np.ones(len(task.names)), self.plain_mean
        if task.is_classification:
            mean = ones / len(ones) if mean is None else mean
            return LabelMoments(mean, mean * (1 - mean))
        variance = ones if self.plain_variance is None else self.plain_variance
        return LabelMoments(0 * ones if mean is None else mean, variance)

    def is_new(self, data: TrainingSet, task: Task) -> NDArray:
        """Return a mask (n_trials,) of the trials that have not been seen before with the same label."""
        return ~is_among(_labelled_fingerprints(data, task), self.seen)

    def relative_weight(self, data: TrainingSet) -> float:
        """Return the mean sample weight of ``data`` relative to that of the earlier trials, capped at 1."""
        ratio = data.weights.mean() / self.mean_weight if self.mean_weight else 1.0
        return min(1.0, round(ratio, 9))

    def is_extended_by(self, data: TrainingSet, task: Task) -> bool:
        """Check whether ``data`` adds a class or a range of targets, or doubles the number of trials.

        If so, the model updates its cleaner. New trials count in proportion to :meth:`relative_weight`.
        """
        if self.plain_mean is None:
            return False
        design, is_new = task.design(data.y), self.is_new(data, task)
        if task.is_classification:
            has_new_labels = design[:, self.plain_mean == 0].any()
        else:  # The targets were standardised by the mean and standard deviation of the first fit.
            has_new_labels = (np.abs(design[is_new]) > NEW_TARGET_THRESHOLD).any()
        n_new = self.relative_weight(data) * is_new.sum()
        return bool(has_new_labels or 0 < len(self.seen) <= n_new)

    def is_outweighed_by(self, data: TrainingSet, task: Task) -> bool:
        """Check whether ``data`` has enough trials, and varied enough labels, to replace all earlier data.

        It needs as many trials, counted in proportion to :meth:`relative_weight`, and at least half the
        earlier variance in each column of the design matrix.
        """
        design, moments = task.design(data.y), self.moments(task)
        has_as_many = self.relative_weight(data) * len(data) >= (len(self.seen) or self.n_trials)
        return has_as_many and bool((design.var(0) >= moments.variance / 2).all())

    def updated(self, data: TrainingSet, task: Task) -> Self:
        """Return new totals that include the training set of one more call."""
        design = task.design(data.y).astype(float)
        n_trials = self.n_trials + len(data)
        earlier_weight = self.n_trials * (self.mean_weight or data.weights.mean())
        total_weight = earlier_weight + data.weights.sum()
        weighted_mean = np.average(design, 0, data.weights)
        checksums = _checksums(data, design)
        earlier, fraction = self.moments(task), len(data) / n_trials
        # By the law of total variance, the difference between the two means adds to the variance.
        between_calls = fraction * (1 - fraction) * np.square(design.mean(0) - earlier.mean)
        return replace(
            self,
            seen=np.union1d(self.seen, _labelled_fingerprints(data, task)),
            checksums={
                name: self.checksums.get(name, 0) + checksum for name, checksum in checksums.items()
            },
            first_checksums=self.first_checksums if self.n_trials else checksums,
            n_trials=n_trials,
            plain_mean=_running_mean(self.plain_mean, design.mean(0), fraction),
            plain_variance=_running_mean(earlier.variance, design.var(0), fraction) + between_calls,
            weighted_mean=_running_mean(
                self.weighted_mean, weighted_mean, data.weights.sum() / total_weight
            ),
            mean_weight=total_weight / n_trials,
        )

    def information(self, task: Task) -> float:
        """Estimate the weighted sum of squares of the centred design matrix, over all trials so far.

        The classical decoders use it to weigh an earlier solution against a new one. A trial's variance
        is ``1 - p @ p`` for class proportions ``p``, and 1 for each standardised target.
        """
        variance = float(len(task.names))
        if task.is_classification:
            proportions = np.full(len(task.names), 1 / variance)
            if self.weighted_mean is not None:
                proportions = self.weighted_mean
            variance = 1 - proportions @ proportions
        return float((len(self.seen) or self.n_trials) * (self.mean_weight or 1) * variance)


def _labelled_fingerprints(data: TrainingSet, task: Task) -> NDArray:
    """Return a hash (n_trials,) of the values of each trial together with its label."""
    label_hashes = [fingerprint(row.copy()) for row in task.encode(data.y).reshape(len(data), -1)]
    return data.fingerprints ^ np.array(label_hashes, np.uint64)


def _checksums(data: TrainingSet, design: NDArray) -> dict[str, NDArray]:
    """Project the labels, the weights and the starts of groups on four fixed chirps over the trials."""
    chirps = np.cos(np.outer(np.arange(1, 5), np.arange(len(data)) ** 1.5))
    groups = np.zeros(len(data)) if data.groups is None else data.groups
    starts_of_groups = np.append(True, groups[1:] != groups[:-1])
    columns = {"labels": design, "weights": data.weights, "groups": starts_of_groups}
    return {name: chirps @ column for name, column in columns.items()}


def _running_mean(earlier: NDArray | None, new: NDArray, fraction: float) -> NDArray:
    """Update a running mean with a ``new`` mean that makes up ``fraction`` of the total."""
    return new if earlier is None else earlier + fraction * (new - earlier)

"""Compare the labels of some trials with those of training, and weigh the trials to match."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from riemattn.inputs.tasks import Task

# One of two equally common classes has an imbalance of 1, and two of three have 0.25. The
# non-targets of a P300 speller have 0.2, and targets half a standard deviation off the mean 0.25.
LARGEST_IMBALANCE = 0.3


class LabelMoments(NamedTuple):
    """The ``mean`` and the ``variance`` (n_outputs,) of one-hot labels or of coded targets."""

    mean: NDArray
    variance: NDArray

    @property
    def scale(self) -> NDArray:
        """The standard deviation (n_outputs,), or 1 for an output that was constant."""
        return np.sqrt(np.where(self.variance > 1e-12, self.variance, 1))

    def is_balanced(
        self, design: NDArray, weights: NDArray | None = None, limit: float = LARGEST_IMBALANCE
    ) -> bool:
        """Tell whether a design (n_trials, n_outputs) has this mean, up to some imbalance.

        The imbalance is the squared distance between the means, as a fraction of the variance.
        """
        distance = np.square(np.average(design, 0, weights) - self.mean).sum()
        return bool(distance <= limit * self.variance.sum() + 1e-9)

    def balancing_weights(self, design: NDArray) -> NDArray:
        """Weigh trials (n_trials,) so that their design (n_trials, n_outputs) comes near this mean.

        These are the regression weights of survey sampling (Deville and Särndal, 1992), cut off at
        zero. Where every class is present, each then has exactly its proportion.
        """
        centred = design - design.mean(0)
        covariance = centred.T @ centred / len(design) + 1e-9 * np.eye(len(self.mean))
        return (1 + centred @ np.linalg.solve(covariance, self.mean - design.mean(0))).clip(0)


def predictions_and_variance(task: Task, outputs: NDArray) -> tuple[NDArray, float]:
    """Turn outputs (n_trials, n_outputs) into probabilities or coded targets, and sum their variances.

    The variance is that of the outputs themselves, without what a trial's logits have in common.
    """
    if not task.is_classification:
        return outputs, float(outputs.var(0).sum())
    centred = outputs - outputs.mean(1, keepdims=True)
    return softmax(outputs, 1), float(centred.var(0).sum())

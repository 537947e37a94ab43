"""Compare the distribution of labels in new trials with that in training, and reweight to match it.

Alignment and ``adapt`` use this to avoid mistaking a different mix of labels for a shift between
subjects. Labels are passed as a design matrix ``design``: one-hot labels for a classifier, and
standardised targets for a regressor.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from riemattn.inputs.tasks import Task

# The default limit on the imbalance that `LabelMoments.is_balanced` defines. For comparison, trials of
# only one of two equally common classes have an imbalance of 1, and trials of two of three classes 0.25.
# The non-targets of a P300 speller have 0.2, and targets half a standard deviation off the mean 0.25.
LARGEST_IMBALANCE = 0.3


class LabelMoments(NamedTuple):
    """The ``mean`` and the ``variance`` (n_outputs,) of the training labels' design matrix."""

    mean: NDArray
    variance: NDArray

    @property
    def scale(self) -> NDArray:
        """The standard deviation (n_outputs,), or 1 for an output that was constant."""
        return np.sqrt(np.where(self.variance > 1e-12, self.variance, 1))

    def is_balanced(
        self, design: NDArray, weights: NDArray | None = None, limit: float = LARGEST_IMBALANCE
    ) -> bool:
        """Check whether the weighted mean of ``design`` (n_trials, n_outputs) is close to ``self.mean``.

        It is close if the imbalance, which is the squared distance between the two means divided by the
        total variance, is at most ``limit``.
        """
        distance = np.square(np.average(design, 0, weights) - self.mean).sum()
        return bool(distance <= limit * self.variance.sum() + 1e-9)

    def balancing_weights(self, design: NDArray) -> NDArray:
        """Compute weights (n_trials,) that bring the mean of ``design`` close to ``self.mean``.

        These are the regression weights of survey sampling (Deville and Särndal, 1992), clipped at zero.
        With ``m`` and ``C`` the mean and the covariance of ``design`` (n_trials, n_outputs), the weight
        of a row ``d`` is::

            max(0, 1 + (d - m) @ inv(C) @ (self.mean - m))

        If every class is present, each then has exactly its proportion in training.
        """
        centred = design - design.mean(0)
        covariance = centred.T @ centred / len(design) + 1e-9 * np.eye(len(self.mean))
        return (1 + centred @ np.linalg.solve(covariance, self.mean - design.mean(0))).clip(0)


def predictions_and_variance(task: Task, outputs: NDArray) -> tuple[NDArray, float]:
    """Return the predictions for a model's outputs (n_trials, n_outputs), and the outputs' variance.

    The predictions are probabilities or standardised targets, so they can be compared with a design
    matrix. The variance is taken over trials and summed over outputs. Each trial's logits are centred
    first, because their mean does not affect the probabilities.
    """
    if not task.is_classification:
        return outputs, float(outputs.var(0).sum())
    centred = outputs - outputs.mean(1, keepdims=True)
    return softmax(outputs, 1), float(centred.var(0).sum())

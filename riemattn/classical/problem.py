"""The regression problem that every classical decoder solves, and the form of its solution.

Classification is treated as a regression on one-hot labels, whose outputs are then scaled into logits.
``trial_table`` builds the problems, and the rest of this package solves them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax


class RegressionProblem(NamedTuple):
    """What is to be predicted for a set of trials, with their weights and cross-validation folds.

    Attributes
    ----------
    design : ndarray of shape (n_trials, n_outputs)
        The design matrix: one-hot labels, or standardised targets.
    weights : ndarray of shape (n_trials,)
        The sample weights, all positive.
    folds : ndarray of int, shape (n_trials,)
        The fold of each trial. A trial with a negative fold is always learned from and never tested on.
    as_logits : bool
        True for a classifier, whose outputs are logits. False for a regressor.
    """

    design: NDArray
    weights: NDArray
    folds: NDArray
    as_logits: bool

    def select(self, rows: NDArray) -> "RegressionProblem":
        """Return the problem for the trials at ``rows``."""
        return RegressionProblem(
            self.design[rows], self.weights[rows], self.folds[rows], self.as_logits
        )

    @property
    def mean(self) -> NDArray:
        """The weighted mean (n_outputs,) of the design matrix: the class proportions, or mean targets."""
        return np.average(self.design, 0, self.weights)

    @property
    def effective_size(self) -> float:
        """The effective sample size ``sum(weights)^2 / sum(weights^2)`` (Kish, 1965)."""
        fractions = self.weights / self.weights.sum()
        return float(1 / (fractions @ fractions))

    @property
    def prior(self) -> NDArray:
        """The best constant output (n_outputs,): the log class proportions, or the mean targets."""
        return log_proportions(self.mean, len(self.design)) if self.as_logits else self.mean

    def negative_log_likelihood(self, outputs: NDArray) -> float:
        """Return the total loss of outputs (n_trials, n_outputs) in nats, up to a constant.

        With ``n`` the effective sample size, it is ``n`` times the mean cross-entropy for a classifier. For
        a regressor it is ``n / 2 * log(mean squared error)``, as for Gaussian noise of unknown variance.
        """
        if self.as_logits:
            losses = -(self.design * log_softmax(outputs, 1)).sum(1)
            return self.effective_size * float(np.average(losses, weights=self.weights))
        error = np.average(np.square(outputs - self.design).sum(1), weights=self.weights)
        return self.effective_size / 2 * float(np.log(error + 1e-12))

    def rows_by_fold(self) -> dict[int, NDArray]:
        """Return the rows of the trials in each fold, the negative fold included."""
        return {fold: np.flatnonzero(self.folds == fold) for fold in np.unique(self.folds).tolist()}

    def test_folds(self) -> dict[int, NDArray]:
        """Return the rows of each fold that can be tested on. A fold that has all the trials cannot."""
        folds = self.rows_by_fold()
        return {fold: rows for fold, rows in folds.items() if fold >= 0 and len(folds) > 1}


class Solution(NamedTuple):
    """One decoder's linear layer, ``features @ weight + bias``, with its cross-validated predictions.

    Attributes
    ----------
    weight : ndarray of shape (n_features, n_outputs)
        The weights, solved from all the trials.
    bias : ndarray of shape (n_outputs,)
        The bias.
    out_of_fold : ndarray of shape (n_trials, n_outputs)
        Each trial's outputs from a layer that was solved without its fold, minus the problem's ``prior``.
    """

    weight: NDArray
    bias: NDArray
    out_of_fold: NDArray


def log_proportions(fractions: NDArray, n_trials: float) -> NDArray:
    """Turn class proportions into logits. Each class gets half a trial more, in case it is absent."""
    return np.log(fractions + 0.5 / n_trials)

"""What a closed-form learner is asked to predict, and what it gives back."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax


class RegressionProblem(NamedTuple):
    """The answers for some trials.

    Attributes
    ----------
    design : ndarray of shape (n_trials, n_outputs)
        One-hot labels, or coded targets.
    weights : ndarray of shape (n_trials,)
        All positive.
    folds : ndarray of int, shape (n_trials,)
        Those of the training set. A trial with a negative one is never held out.
    as_logits : bool
        Whether the outputs are to be logits, or else targets.
    """

    design: NDArray
    weights: NDArray
    folds: NDArray
    as_logits: bool

    def select(self, rows: NDArray) -> "RegressionProblem":
        """Keep some of the trials."""
        return RegressionProblem(
            self.design[rows], self.weights[rows], self.folds[rows], self.as_logits
        )

    @property
    def mean(self) -> NDArray:
        """The weighted mean of the design, shape (n_outputs,)."""
        return np.average(self.design, 0, self.weights)

    @property
    def effective_size(self) -> float:
        """The number of equally weighted trials that would give as precise a mean (Kish, 1965)."""
        fractions = self.weights / self.weights.sum()
        return float(1 / (fractions @ fractions))

    @property
    def prior(self) -> NDArray:
        """The best outputs (n_outputs,) that ignore the trial."""
        return log_proportions(self.mean, len(self.design)) if self.as_logits else self.mean

    def nats(self, outputs: NDArray) -> float:
        """Give the negative log-likelihood of outputs (n_trials, n_outputs), up to a constant."""
        if self.as_logits:
            losses = -(self.design * log_softmax(outputs, 1)).sum(1)
            return self.effective_size * float(np.average(losses, weights=self.weights))
        error = np.average(np.square(outputs - self.design).sum(1), weights=self.weights)
        return self.effective_size / 2 * float(np.log(error + 1e-12))

    def by_fold(self) -> dict[int, NDArray]:
        """Give the rows of each fold."""
        return {fold: np.flatnonzero(self.folds == fold) for fold in np.unique(self.folds).tolist()}

    def held_out_folds(self) -> dict[int, NDArray]:
        """Give the rows of each fold that may be held out, and leaves some trials to learn from."""
        folds = self.by_fold()
        return {fold: rows for fold, rows in folds.items() if fold >= 0 and len(folds) > 1}


class Solution(NamedTuple):
    """A linear layer, and what such a layer adds to the prior on trials that it has not seen."""

    weight: NDArray  # (n_features, n_outputs)
    bias: NDArray  # (n_outputs,)
    held_out: NDArray  # (n_trials, n_outputs)


def log_proportions(fractions: NDArray, n_trials: float) -> NDArray:
    """Turn the proportions of the classes into logits. Half a trial is added, as one may be absent."""
    return np.log(fractions + 0.5 / n_trials)

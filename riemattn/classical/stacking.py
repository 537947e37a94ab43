"""Weigh a model of other people against one of a person's own trials, by those trials."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_softmax

# The gains of the two models before any evidence. Logits are two witnesses, though not quite
# independent ones. Targets are two estimates of one thing, and the one from many trials is trusted.
LOGIT_GAINS = np.array([0.8, 0.8])
TARGET_GAINS = np.array([1.0, 0.0])
# How far the gains are expected to stray. Held-out outputs of a few trials are noisy judges.
LOGIT_GAIN_SPREAD = 0.15
TARGET_GAIN_SPREAD = 0.5
LEAST_NOISE = 0.05  # Of the targets' variance. A few trials could otherwise seem free of noise.


class Answers(NamedTuple):
    """What some trials should give.

    Attributes
    ----------
    design : ndarray of shape (n_trials, n_outputs)
        One-hot labels or the expected proportions of the classes, or coded targets.
    weights : ndarray of shape (n_trials,)
        Up to one.
    as_logits : bool
        Which of the two.
    """

    design: NDArray
    weights: NDArray
    as_logits: bool


def fit_offset(outputs: NDArray, answers: Answers) -> NDArray:
    """Find what to add (n_outputs,) to outputs (n_trials, n_outputs), under a standard normal prior."""
    n_outputs = outputs.shape[1]

    def loss(offset: NDArray) -> tuple[float, NDArray]:
        misfit, slopes = _misfit(outputs + offset, answers, noise=1.0)
        return misfit + offset @ offset / 2, slopes.sum(0) + offset

    return minimize(loss, np.zeros(n_outputs), jac=True, method="L-BFGS-B").x


def fit_gains(kinds: NDArray, prior: NDArray, answers: Answers) -> NDArray:
    """Find the gains (2,) on what two models add (2, n_trials, n_outputs) to a prior (n_outputs,)."""
    expected, spread = TARGET_GAINS, TARGET_GAIN_SPREAD
    if answers.as_logits:
        expected, spread = LOGIT_GAINS, LOGIT_GAIN_SPREAD
    noise = max(LEAST_NOISE, np.square(prior + kinds - answers.design).mean((1, 2)).min())

    def loss(gains: NDArray) -> tuple[float, NDArray]:
        misfit, slopes = _misfit(prior + np.tensordot(gains, kinds, 1), answers, noise)
        departure = (gains - expected) / spread
        return misfit + departure @ departure / 2, np.tensordot(kinds, slopes) + departure / spread

    return minimize(loss, expected, jac=True, bounds=[(0, None)] * 2).x


def _misfit(outputs: NDArray, answers: Answers, noise: float) -> tuple[float, NDArray]:
    """Give the negative log-likelihood and its slopes. Targets have noise of some variance."""
    weights = answers.weights[:, None]
    if answers.as_logits:
        logs = log_softmax(outputs, 1)
        return -(weights * answers.design * logs).sum(), weights * (np.exp(logs) - answers.design)
    errors = outputs - answers.design
    return (weights * errors**2).sum() / noise / 2, weights * errors / noise

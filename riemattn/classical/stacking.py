"""Combine a model trained on other subjects with the decoders fitted to one subject's own trials.

``adapt`` has few trials to go by, so the offset and the gains are maximum a posteriori estimates under
normal priors. ``model.calibration_solver`` calls these functions, and so does ``restricted_range``.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_softmax

# The prior means of the gains, for the trained model and for the subject's own decoders.
# Independent models' logits would simply add. These gains are below 1 because their errors are correlated.
PRIOR_LOGIT_GAINS = np.array([0.8, 0.8])
# Two regressors estimate the same quantity, so the prior relies on the one that has seen many trials.
PRIOR_TARGET_GAINS = np.array([1.0, 0.0])
# The priors' standard deviations. They are small, as out-of-fold predictions of a few trials are noisy.
LOGIT_GAIN_STD = 0.15
TARGET_GAIN_STD = 0.5
# The lowest noise variance that is assumed, as a fraction of the targets' variance. A few trials could
# otherwise seem free of noise.
MIN_NOISE_VARIANCE = 0.05


class CalibrationLabels(NamedTuple):
    """What the outputs for a subject's calibration trials are fitted to.

    Attributes
    ----------
    design : ndarray of shape (n_trials, n_outputs)
        The design matrix: one-hot labels, or standardised targets. An unlabelled trial may have the
        expected class proportions instead.
    weights : ndarray of shape (n_trials,)
        How much each trial counts, from zero to one.
    as_logits : bool
        True for a classifier, whose outputs are logits. False for a regressor.
    """

    design: NDArray
    weights: NDArray
    as_logits: bool


def fit_offset(outputs: NDArray, labels: CalibrationLabels) -> NDArray:
    """Fit the constant (n_outputs,) to add to outputs (n_trials, n_outputs), under a standard normal prior.

    It minimises ``negative_log_likelihood(outputs + offset) + |offset|^2 / 2``.
    """
    n_outputs = outputs.shape[1]

    def loss_and_gradient(offset: NDArray) -> tuple[float, NDArray]:
        loss, gradient = _negative_log_likelihood(outputs + offset, labels, noise_variance=1.0)
        return loss + offset @ offset / 2, gradient.sum(0) + offset

    return minimize(loss_and_gradient, np.zeros(n_outputs), jac=True, method="L-BFGS-B").x


def fit_gains(outputs: NDArray, baseline: NDArray, labels: CalibrationLabels) -> NDArray:
    """Fit the non-negative gains of ``baseline + gains[0] * outputs[0] + gains[1] * outputs[1]``.

    They minimise the negative log-likelihood plus ``|(gains - prior_mean) / prior_std|^2 / 2``. For a
    regressor, the noise variance is taken to be the mean squared error of the better model.

    Parameters
    ----------
    outputs : ndarray of shape (2, n_trials, n_outputs)
        The outputs of the trained model, and the out-of-fold predictions of the subject's own decoders,
        both minus ``baseline``.
    baseline : ndarray of shape (n_outputs,)
        The best constant output.
    labels : CalibrationLabels
        The labels and weights of the trials.

    Returns
    -------
    ndarray of shape (2,)
    """
    prior_mean, prior_std = PRIOR_TARGET_GAINS, TARGET_GAIN_STD
    if labels.as_logits:
        prior_mean, prior_std = PRIOR_LOGIT_GAINS, LOGIT_GAIN_STD
    squared_errors = np.square(baseline + outputs - labels.design).mean((1, 2))
    noise_variance = max(MIN_NOISE_VARIANCE, squared_errors.min())

    def loss_and_gradient(gains: NDArray) -> tuple[float, NDArray]:
        combined = baseline + np.tensordot(gains, outputs, 1)
        loss, gradient = _negative_log_likelihood(combined, labels, noise_variance)
        z_scores = (gains - prior_mean) / prior_std
        loss = loss + z_scores @ z_scores / 2
        return loss, np.tensordot(outputs, gradient) + z_scores / prior_std

    return minimize(loss_and_gradient, prior_mean, jac=True, bounds=[(0, None)] * 2).x


def _negative_log_likelihood(
    outputs: NDArray, labels: CalibrationLabels, noise_variance: float
) -> tuple[float, NDArray]:
    """Return the summed loss, and its gradient with respect to the outputs (n_trials, n_outputs).

    The loss is the cross-entropy for logits, and ``error^2 / (2 noise_variance)`` for targets.
    """
    weights = labels.weights[:, None]
    if labels.as_logits:
        log_probabilities = log_softmax(outputs, 1)
        loss = -(weights * labels.design * log_probabilities).sum()
        return loss, weights * (np.exp(log_probabilities) - labels.design)
    errors = outputs - labels.design
    return (weights * errors**2).sum() / noise_variance / 2, weights * errors / noise_variance

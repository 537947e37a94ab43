"""Fit the gains that turn out-of-fold predictions into calibrated logits or targets.

``ridge`` calibrates the solution for each penalty with these functions, and ``weighing`` uses them to test
and combine whole decoders. The predictions are always given relative to ``RegressionProblem.prior``, the
best constant output.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize, nnls

from riemattn.classical.problem import RegressionProblem

MAX_GAIN = 200.0  # Without a bound, separable classes would drive the gain to infinity.
# The strength, in trials, of the penalty that keeps the bias near the log proportions of the classes.
BIAS_PRIOR_TRIALS = 10
# A class is rare below this fraction of the average class's weight. Commoner classes can share one gain.
RARE_CLASS_FRACTION = 0.1


def covariance_z_score(outputs: NDArray, residuals: NDArray, weights: NDArray) -> float:
    """Return the z-score of the covariance of ``outputs`` with ``residuals``, both (n_trials, n_outputs).

    ``residuals`` is the centred design matrix. With ``a_t = weight_t <outputs_t - mean, residuals_t>``, the
    score is ``sum(a) / sqrt(sum(a^2))``. It is roughly standard normal if the outputs predict nothing.
    """
    agreement = weights * ((outputs - np.average(outputs, 0, weights)) * residuals).sum(1)
    return agreement.sum() / max(np.linalg.norm(agreement), 1e-300)


def fit_logit_gains(
    outputs: NDArray, problem: RegressionProblem, min_gain: float = 0.0
) -> tuple[NDArray, NDArray, float]:
    """Fit ``logits = bias + sum_m gains[m] * outputs[m]`` by minimising the weighted cross-entropy.

    This is temperature scaling of several models at once. An L2 penalty keeps the bias near the prior.

    Parameters
    ----------
    outputs : ndarray of shape (n_models, n_trials, n_classes)
        The out-of-fold predictions of each model.
    problem : RegressionProblem
        The labels and weights of the trials.
    min_gain : float, default=0
        The lower bound of the gains.

    Returns
    -------
    gains : ndarray of shape (n_models,)
    bias : ndarray of shape (n_classes,)
    loss : float
        The mean cross-entropy at the optimum, plus the penalty.
    """
    design, weights, prior = problem.design, problem.weights, problem.prior
    n_trials, n_models = problem.effective_size, len(outputs)
    # Smooth the labels, as Platt's method does, so that a few separable trials do not lead to certainty.
    labels = (n_trials * design + problem.mean) / (n_trials + 1)
    flat_outputs, fractions = outputs.reshape(n_models, -1), (weights / weights.sum())[:, None]
    penalty = BIAS_PRIOR_TRIALS / n_trials / design.shape[1]

    def loss_and_gradient(parameters: NDArray) -> tuple[float, NDArray]:
        gains, shift = parameters[:n_models], parameters[n_models:]
        logits = (gains @ flat_outputs).reshape(design.shape) + prior + shift
        logits -= logits.max(1, keepdims=True)
        logits -= np.log(np.exp(logits).sum(1, keepdims=True))  # Now log probabilities.
        errors = fractions * (np.exp(logits) - labels)
        gradient = np.concatenate([flat_outputs @ errors.ravel(), errors.sum(0) + penalty * shift])
        return penalty * shift @ shift / 2 - (fractions * labels * logits).sum(), gradient

    bounds = [(min_gain, MAX_GAIN)] * n_models + [(-MAX_GAIN, MAX_GAIN)] * len(prior)
    start = np.concatenate([np.ones(n_models), np.zeros(len(prior))])
    best = minimize(loss_and_gradient, start, jac=True, bounds=bounds, options={"gtol": 1e-7})
    return best.x[:n_models], prior + best.x[n_models:], best.fun


def fit_class_gains(
    outputs: NDArray, problem: RegressionProblem, min_gain: float
) -> tuple[NDArray, NDArray, float]:
    """Fit ``logits = bias + gains * outputs`` for one ridge regression's outputs (n_trials, n_classes).

    The classes share one gain, unless some are rare. A ridge regression's output for a class is in
    proportion to the size of that class, so under a shared gain a rare class could never win, however
    distinct it is. Each rare class therefore adds a multiple of the Gaussian log-likelihood ratio of its
    own output ``o``, which is ``(m1 - m0) / v * (o - (m1 + m0) / 2)``. Here ``m1`` is the mean of ``o`` in
    the class, and ``m0`` and ``v`` are its mean and variance in the other trials.

    Returns the gains (n_classes,), the bias (n_classes,) and the loss of :func:`fit_logit_gains`.
    """
    is_rare = (problem.mean > 0) & (problem.mean < RARE_CLASS_FRACTION / len(problem.mean))
    if not is_rare.any():
        gains, bias, loss = fit_logit_gains(outputs[None], problem, min_gain)
        return np.repeat(gains, len(bias)), bias, loss
    weights_inside = problem.design * problem.weights[:, None]
    weights_outside = problem.weights[:, None] - weights_inside
    mean_inside = _column_means(outputs, weights_inside)
    mean_outside = _column_means(outputs, weights_outside)
    variance = _column_means(np.square(outputs - mean_outside), weights_outside)
    slopes = is_rare * (mean_inside - mean_outside).clip(0) / variance.clip(1e-30)
    offsets = -slopes * (mean_inside + mean_outside) / 2
    predictors = np.stack([outputs, slopes * outputs + offsets])
    (shared_gain, rare_gain), bias, loss = fit_logit_gains(predictors, problem, min_gain)
    return shared_gain + rare_gain * slopes, bias + rare_gain * offsets, loss


def _column_means(values: NDArray, weights: NDArray) -> NDArray:
    """Average each column by its own column of weights. A column without weight gives zero."""
    return (weights * values).sum(0) / weights.sum(0).clip(1e-300)


def fit_target_gains(outputs: NDArray, residuals: NDArray, weights: NDArray) -> NDArray:
    """Fit ``residuals = sum_m gains[m] * outputs[m]`` by weighted non-negative least squares.

    ``outputs`` (n_models, n_trials, n_targets) are out-of-fold predictions, and ``residuals`` (n_trials,
    n_targets) are the centred targets. Returns the gains (n_models,).
    """
    root_weights = np.sqrt(weights)[:, None]
    predictors = (root_weights * outputs).reshape(len(outputs), -1).T
    return nnls(predictors, (root_weights * residuals).ravel())[0]

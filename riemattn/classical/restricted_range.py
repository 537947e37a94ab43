"""Correct a regressor for a new subject, whose calibration trials may cover a narrow range of targets.

A regressor shrinks its predictions towards the mean, so its errors on extreme targets are not evidence of
a bias in the subject. And within a narrow range of targets, even good predictions look like noise. The
functions here allow for both effects, and ``model.calibration_solver`` calls them in ``adapt``. All targets
and outputs are standardised by the mean and standard deviation of the training targets.
"""

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.stacking import (
    MIN_NOISE_VARIANCE,
    PRIOR_TARGET_GAINS,
    CalibrationLabels,
    fit_gains,
)

# The fraction of the training targets' variance that is assumed to lie between the means of subjects.
BETWEEN_SUBJECT_VARIANCE = 1 / 3
# The prior variance of a subject's bias, as a fraction of the model's mean squared error.
PRIOR_BIAS_VARIANCE = 0.1
# The likelihood-ratio statistic that two free gains exceed by chance once in twenty times.
LIKELIHOOD_RATIO_THRESHOLD = 6.0


def count_independent_trials(targets: NDArray) -> float:
    """Estimate the number of independent trials from their targets (n_trials, n_targets), in time order.

    Consecutive trials in one state share their errors, so a trial counts only as far as its target has
    moved: the estimate is ``1 + sum_t min(1, mean((y_t - y_(t-1))^2))``.
    """
    return float(1 + np.square(np.diff(targets, axis=0)).mean(1).clip(max=1).sum())


def gains_over_full_range(outputs: NDArray, targets: NDArray, weights: NDArray) -> NDArray:
    """Fit the gains of two models as if the calibration targets had covered the range of training.

    Targets whose variance ``v`` is below one are stretched by ``1 / sqrt(v)``, and so is the part of each
    output that is linear in them. This is the Pearson-Lawley correction for range restriction. It magnifies
    chance effects too, so the weights are multiplied by ``v``.

    The fitted gains are then shrunk towards (1, 0), which leave the first model's outputs unchanged. If
    ``G`` is the likelihood-ratio statistic of the fitted gains against (1, 0), they keep the fraction
    ``max(0, 1 - LIKELIHOOD_RATIO_THRESHOLD / G)`` of their difference from it.

    Parameters
    ----------
    outputs : ndarray of shape (2, n_trials, n_targets)
        The outputs of the trained model, and the out-of-fold predictions of the subject's own decoders.
    targets : ndarray of shape (n_trials, n_targets)
        The targets of the calibration trials.
    weights : ndarray of shape (n_trials,)
        The trials' weights, which add up to the number of independent trials.

    Returns
    -------
    ndarray of shape (2,)
        The gains, which apply to the outputs after centring.
    """
    targets = targets - np.average(targets, 0, weights)
    outputs = outputs - np.average(outputs, 1, weights)[:, None]
    variance = np.average(targets**2, 0, weights).clip(1e-12)
    slopes = np.average(outputs * targets, 1, weights) / variance
    coverage = variance.clip(max=1)
    stretch = targets * (coverage**-0.5 - 1)
    outputs, targets = outputs + slopes[:, None] * stretch, targets + stretch
    weights = weights * coverage.mean()
    fitted = fit_gains(
        outputs, np.zeros(len(variance)), CalibrationLabels(targets, weights, as_logits=False)
    )
    prior_error, fitted_error = (
        np.average(np.square(targets - np.tensordot(gains, outputs, 1)).mean(1), 0, weights)
        for gains in (PRIOR_TARGET_GAINS, fitted)
    )
    statistic = weights.sum() * (prior_error - fitted_error) / max(fitted_error, MIN_NOISE_VARIANCE)
    fraction = 1 - LIKELIHOOD_RATIO_THRESHOLD / max(statistic, LIKELIHOOD_RATIO_THRESHOLD)
    return PRIOR_TARGET_GAINS + fraction * (fitted - PRIOR_TARGET_GAINS)


def subject_bias(
    outputs: NDArray, targets: NDArray, weights: NDArray, unexplained: float
) -> NDArray:
    """Estimate the constant to add to a subject's outputs, for the whole range of that subject's targets.

    The estimate is ``mean(targets - outputs) - unexplained * k * mean(targets)``. The second term is the
    error that regression to the mean causes in these particular trials. ``k`` is the fraction of their mean
    target that is put down to the choice of trials rather than to the subject. Finally the estimate is
    shrunk towards zero according to its variance.

    Parameters
    ----------
    outputs, targets : ndarray of shape (n_trials, n_targets)
        The model's outputs for the calibration trials, and their true targets.
    weights : ndarray of shape (n_trials,)
        The trials' weights, which add up to the number of independent trials.
    unexplained : float
        One minus the model's R2. The model shrinks its outputs towards the mean by this fraction.

    Returns
    -------
    ndarray of shape (n_targets,)
    """
    n_effective, errors = weights.sum(), targets - outputs
    mean_target, mean_error = np.average(targets, 0, weights), np.average(errors, 0, weights)

    # Trials that cover little of a subject's range may lie far from the subject's mean target.
    variance = np.average(np.square(targets - mean_target), 0, weights)
    coverage = (variance / (1 - BETWEEN_SUBJECT_VARIANCE)).clip(max=1)
    sampling_variance = 1 - coverage + coverage / n_effective
    due_to_sampling = sampling_variance / (sampling_variance + BETWEEN_SUBJECT_VARIANCE)
    regression_to_mean = unexplained * due_to_sampling * mean_target
    bias = mean_error - regression_to_mean

    # The estimate has three sources of variance: the noise of the trials, the subject's unknown mean
    # target, and the regression to the mean, which is far from linear at the ends of the range.
    noise_variance = np.average(np.square(errors - mean_error), 0, weights)
    bias_variance = (
        noise_variance.clip(unexplained * (1 - unexplained)) / n_effective
        + unexplained**2 * due_to_sampling * BETWEEN_SUBJECT_VARIANCE
        + 2 * np.square(due_to_sampling * regression_to_mean)
    )
    return _shrunk_bias(bias, bias_variance, unexplained)


def unlabelled_bias(outputs: NDArray, weights: NDArray, unexplained: float) -> NDArray:
    """Estimate the constant (n_targets,) to add to the outputs (n_trials, n_targets) of unlabelled trials.

    The unknown targets are assumed to average zero, as in training, so the estimate is minus the mean
    output. It is shrunk as if its variance were one over the number of independent trials, because the mean
    output of a few trials mostly reflects their own targets. ``weights`` (n_trials,) lie between zero and
    one, and ``unexplained`` is one minus the model's R2.
    """
    if not weights.any():
        return np.zeros(outputs.shape[1])
    n_effective = weights.mean() * count_independent_trials(outputs)
    return _shrunk_bias(-np.average(outputs, 0, weights), 1 / n_effective, unexplained)


def _shrunk_bias(bias: NDArray, variance: NDArray | float, unexplained: float) -> NDArray:
    """Shrink an estimated bias, whose error has the given ``variance``, by the larger of two factors.

    The factor ``p / (p + variance)`` gives the posterior mean under a normal prior of variance ``p``. The
    factor ``1 - (variance / bias^2)^2`` lets through a bias that lies far beyond its standard error.
    """
    prior_variance = PRIOR_BIAS_VARIANCE * unexplained
    usual_factor = prior_variance / (prior_variance + variance)
    outlier_factor = 1 - np.square(variance / np.maximum(bias**2, variance))
    return bias * np.maximum(usual_factor, outlier_factor)

"""What a subject's calibration trials can show of a regressor, given the range of their targets.

A regressor shrinks its predictions towards the mean, so its errors on trials of extreme targets are
no bias of the subject. And within a narrow range its predictions seem to be all noise. Here targets
and outputs are in standard deviations of the training targets, counted from their mean.
"""

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.stacking import LEAST_NOISE, TARGET_GAINS, Answers, fit_gains

# The fraction of the training targets' variance that is expected between the means of subjects.
BETWEEN_SUBJECTS = 1 / 3
# The variance of a usual subject's bias, as a fraction of the model's squared error.
USUAL_BIAS = 0.1
# The likelihood-ratio statistic that two free gains reach by chance once in twenty times.
CHANCE_IMPROVEMENT = 6.0


def effective_size(targets: NDArray) -> float:
    """Count the independent trials among some, from their targets (n_trials, n_targets) in time order.

    Neighbouring epochs in one state share their errors. So each trial adds the square of its
    target's step from the last, up to one.
    """
    return float(1 + np.square(np.diff(targets, axis=0)).mean(1).clip(max=1).sum())


def gains_over_full_range(outputs: NDArray, targets: NDArray, weights: NDArray) -> NDArray:
    """Find the gains (2,) of two models' outputs (2, n_trials, n_targets), for targets of any range.

    Targets that vary less than in training are stretched to that range, and so is the part of each
    output that follows them (the correction of Pearson and Lawley). The stretch magnifies chance
    too, so the trials then count for as much less. The gains leave the first model's outputs as
    they are, unless they fit better than chance explains.
    """
    targets = targets - np.average(targets, 0, weights)
    outputs = outputs - np.average(outputs, 1, weights)[:, None]
    variance = np.average(targets**2, 0, weights).clip(1e-12)
    slopes = np.average(outputs * targets, 1, weights) / variance
    coverage = variance.clip(max=1)
    added = targets * (coverage**-0.5 - 1)
    outputs, targets = outputs + slopes[:, None] * added, targets + added
    weights = weights * coverage.mean()
    gains = fit_gains(outputs, np.zeros(len(variance)), Answers(targets, weights, as_logits=False))
    before, after = (
        np.average(np.square(targets - np.tensordot(each, outputs, 1)).mean(1), 0, weights)
        for each in (TARGET_GAINS, gains)
    )
    improvement = weights.sum() * (before - after) / max(after, LEAST_NOISE)
    belief = 1 - CHANCE_IMPROVEMENT / max(improvement, CHANCE_IMPROVEMENT)
    return TARGET_GAINS + belief * (gains - TARGET_GAINS)


def subject_bias(
    outputs: NDArray, targets: NDArray, weights: NDArray, unexplained: float
) -> NDArray:
    """Estimate what to add to a subject's outputs, over all the targets that the subject will have.

    Parameters
    ----------
    outputs, targets : ndarray of shape (n_trials, n_targets)
        Of the calibration trials.
    weights : ndarray of shape (n_trials,)
        They add up to the number of independent trials.
    unexplained : float
        One minus the model's R2. The model shrinks its outputs by this fraction.

    Returns
    -------
    ndarray of shape (n_targets,)
    """
    n_effective, errors = weights.sum(), targets - outputs
    mean_target, mean_error = np.average(targets, 0, weights), np.average(errors, 0, weights)

    # Trials that cover little of a subject's range may lie far from the subject's mean target.
    variance = np.average(np.square(targets - mean_target), 0, weights)
    coverage = (variance / (1 - BETWEEN_SUBJECTS)).clip(max=1)
    sampling_variance = 1 - coverage + coverage / n_effective
    due_to_sampling = sampling_variance / (sampling_variance + BETWEEN_SUBJECTS)
    shrinkage = unexplained * due_to_sampling * mean_target
    bias = mean_error - shrinkage

    # The estimate is uncertain by the trials' noise, by the subject's mean, and by the shrinkage,
    # which is far from linear at the ends of the range.
    noise = np.average(np.square(errors - mean_error), 0, weights)
    uncertainty = (
        noise.clip(unexplained * (1 - unexplained)) / n_effective
        + unexplained**2 * due_to_sampling * BETWEEN_SUBJECTS
        + 2 * np.square(due_to_sampling * shrinkage)
    )
    return _shrunk(bias, uncertainty, unexplained)


def unlabelled_bias(outputs: NDArray, weights: NDArray, unexplained: float) -> NDArray:
    """Estimate what to add (n_targets,) to outputs (n_trials, n_targets) whose targets average zero.

    The ``weights`` (n_trials,) are up to one. The mean of few trials is mostly that of their own
    targets, and so says little of a bias.
    """
    if not weights.any():
        return np.zeros(outputs.shape[1])
    n_effective = weights.mean() * effective_size(outputs)
    return _shrunk(-np.average(outputs, 0, weights), 1 / n_effective, unexplained)


def _shrunk(bias: NDArray, uncertainty: NDArray | float, unexplained: float) -> NDArray:
    """Shrink an estimate as a usual bias, or less if it lies beyond its ``uncertainty``, a variance."""
    usual = USUAL_BIAS * unexplained / (USUAL_BIAS * unexplained + uncertainty)
    return bias * np.maximum(usual, 1 - np.square(uncertainty / np.maximum(bias**2, uncertainty)))

"""What a subject's calibration trials can show of a regressor, given the range of their targets.

A regressor shrinks its predictions towards the mean, so its errors on trials of extreme targets are
no bias of the subject. And within a narrow range its predictions seem to be all noise. Here targets
and outputs are in standard deviations of the training targets, counted from their mean.
"""

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.stacking import Answers, best_gains

# The fraction of the training targets' variance that is expected between the means of subjects.
BETWEEN_SUBJECTS = 1 / 3
# The variance of a usual subject's bias, as a fraction of the model's squared error.
USUAL_BIAS = 0.1
# The errors of neighbouring epochs correlate by about two thirds, so five are worth one at least.
LEAST_EVIDENCE = 0.2


def evidence_weights(targets: NDArray) -> NDArray:
    """Give how much each trial (n_trials,) adds to the last, from targets (n_trials, n_targets).

    Neighbouring epochs in one state share their errors. So a trial counts by how far its target
    has moved, and in full from one standard deviation on.
    """
    steps = np.sqrt(np.square(np.diff(targets, axis=0)).mean(1))
    return np.append(1, steps.clip(LEAST_EVIDENCE, 1))


def gains_over_full_range(outputs: NDArray, targets: NDArray, weights: NDArray) -> NDArray:
    """Find the gains (2,) of two models' outputs (2, n_trials, n_targets), for targets of any range.

    Targets that vary less than in training are stretched to that range, and so is the part of each
    output that follows them (the correction of Pearson and Lawley). The stretch magnifies chance
    too, so the trials then count for as much less.
    """
    targets = targets - np.average(targets, 0, weights)
    outputs = outputs - np.average(outputs, 1, weights)[:, None]
    variance = np.average(targets**2, 0, weights).clip(1e-12)
    slopes = np.average(outputs * targets, 1, weights) / variance
    coverage = variance.clip(max=1)
    added = targets * (coverage**-0.5 - 1)
    answers = Answers(targets + added, weights * coverage.mean(), as_logits=False)
    return best_gains(outputs + slopes[:, None] * added, np.zeros(len(variance)), answers)


def subject_bias(
    outputs: NDArray, targets: NDArray, weights: NDArray, unexplained: float
) -> NDArray:
    """Estimate what to add to a subject's outputs, over all the targets that the subject will have.

    Parameters
    ----------
    outputs, targets : ndarray of shape (n_trials, n_targets)
        Of the calibration trials.
    weights : ndarray of shape (n_trials,)
        The evidence in each trial, up to one.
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

    # The estimate is uncertain by the trials' noise, by the subject's mean and by the shrinkage.
    noise = np.average(np.square(errors - mean_error), 0, weights)
    uncertainty = (
        noise.clip(unexplained * (1 - unexplained)) / n_effective
        + unexplained**2 * due_to_sampling * BETWEEN_SUBJECTS
        + shrinkage**2
    )
    # An empirical Bayes prior: a bias far beyond the uncertainty is believed, however unusual.
    prior_variance = np.maximum(USUAL_BIAS * unexplained, bias**2 - uncertainty)
    return bias * prior_variance / (prior_variance + uncertainty)

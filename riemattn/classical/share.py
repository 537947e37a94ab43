"""How much of a network's answer is left to the classical decoders."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from riemattn.classical.problem import Problem

# A network needs trials for each channel and class. As they grow, the decoders keep less.
# These values suited the development tasks of the benchmarks.
TRIALS_PER_CHANNEL_AND_CLASS = (4, 24, 96)
KEPT_OF_FULL_SHARE = (1.0, 0.75, 0.4)
FULL_SHARE_OF_POWER = 0.7
# For a fixed waveform in Gaussian noise a linear decoder is the best there is.
LARGEST_SHARE = 0.95
# Chance passes this once in 700 fits, if trials are independent. The bar is so high because
# neighbouring trials are not, and because the network is tested before its training is over.
STANDARD_ERRORS_TO_OVERRULE = 3.0
CANDIDATE_SHARES = np.linspace(0, 1, 21).round(2)  # Held-out trials cannot resolve finer steps.


def default_share(
    sizes: tuple[int, int, int], weights: dict[str, float], blind_to: Collection[str]
) -> float:
    """Give the share that suits an amount of data, and what the decoders have found in it.

    Parameters
    ----------
    sizes : tuple of int
        The numbers of trials, channels and outputs.
    weights : dict of str to float
        How much the decoders rely on each family.
    blind_to : collection of str
        The families whose signal the network cannot read. On those it could only add noise,
        however many trials there are.

    Returns
    -------
    float
        The share of the decoders.
    """
    n_trials, n_channels, n_outputs = sizes
    amount = n_trials / n_channels / max(2, n_outputs)
    kept = np.interp(np.log(amount), np.log(TRIALS_PER_CHANNEL_AND_CLASS), KEPT_OF_FULL_SHARE)
    full = np.interp(weights.get("power", 0), [0, 1], [LARGEST_SHARE, FULL_SHARE_OF_POWER])
    unreadable = sum(weights.get(family, 0) for family in blind_to)
    return round(float(np.interp(unreadable, [0, 1], [kept * full, LARGEST_SHARE])), 2)


def checked_share(prior: float, network: NDArray, classical: NDArray, problem: Problem) -> float:
    """Keep the prior, unless another share does significantly better on held-out trials.

    Parameters
    ----------
    prior : float
        The share that would be used without evidence.
    network, classical : ndarray of shape (n_trials, n_outputs)
        The outputs of both parts for trials that neither has learned from.
    problem : Problem
        The answers for those trials.

    Returns
    -------
    float
        The share nearest to the prior that is not significantly worse than the best.
    """

    def errors(share: float) -> NDArray:
        # Brier's score: in a log loss, one confident mistake would outweigh all other trials.
        outputs = network + share * (classical - network)
        answers = softmax(outputs, 1) if problem.as_logits else outputs
        return np.square(answers - problem.design).sum(1)

    least = min(map(errors, CANDIDATE_SHARES), key=problem.weights.dot)

    def is_tenable(share: float) -> bool:
        losses = errors(share) - least
        mean = np.average(losses, weights=problem.weights)
        variance = np.average(np.square(losses - mean), weights=problem.weights)
        return mean <= STANDARD_ERRORS_TO_OVERRULE * np.sqrt(variance / problem.effective_size)

    by_distance = sorted([prior, *CANDIDATE_SHARES], key=lambda share: abs(share - prior))
    return float(next(filter(is_tenable, by_distance)))

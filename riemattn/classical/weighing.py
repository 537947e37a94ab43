"""Weigh the decoders by how they do on held-out trials."""

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.calibration import calibrate, evidence, target_gains
from riemattn.classical.problem import Problem

CONVINCING = 2.5  # In standard deviations.
NATS_PER_DECODER = 3.0
LEAST_SPREAD = 0.15  # Of the logits, where nothing convinces: near chance, but still a ranking.


def weigh(held_out: NDArray, problem: Problem) -> tuple[NDArray, NDArray]:
    """Give gains (n_decoders,) for held-out outputs (n_decoders, n_trials, n_outputs), and a bias.

    Only decoders that beat chance get any. The first stands in if none does.
    """
    prior = problem.prior
    if not held_out.any():  # With one trial a class, none could be tested.
        return np.ones(len(held_out)), prior
    residuals = problem.design - problem.mean
    gains = np.zeros(len(held_out))
    strengths = np.array([evidence(each, residuals, problem.weights) for each in held_out])
    chosen = strengths > CONVINCING
    if not chosen.any():
        gains[0] = max(1, LEAST_SPREAD / max(held_out[0].std(), 1e-3)) if problem.as_logits else 1
    elif problem.as_logits:
        chosen[0] |= strengths[0] > 0
        # Waveform and templates see much the same, and the weaker would only add its noise.
        has_rivals = len(chosen) == 3 and chosen[1:].all()
        rivals = [chosen & (np.arange(3) != each) for each in (1, 2)] if has_rivals else []
        options = [(kinds, calibrate(held_out[kinds], problem)) for kinds in (chosen, *rivals)]
        costs = [
            len(residuals) * fit.loss + NATS_PER_DECODER * kinds.sum() for kinds, fit in options
        ]
        chosen, best = options[np.argmin(costs)]
        gains[chosen], prior = best.gains, best.bias
    else:
        gains[chosen] = target_gains(held_out[chosen], residuals, problem.weights)
    return gains, prior

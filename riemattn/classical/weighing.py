"""Weigh the decoders by how they do on held-out trials."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.logit_scaling import calibrate, evidence, target_gains
from riemattn.classical.problem import RegressionProblem

# In standard deviations. A decoder that has nothing to find passes once in a hundred times.
LEAST_EVIDENCE = 2.5
WEAK_EVIDENCE = 2.0  # From here up to that, a decoder's weight is shrunk rather than dropped.
NATS_PER_DECODER = 3.0  # What a further decoder has to save of the held-out loss, in all.
LEAST_SPREAD = 0.15  # Of the logits, where nothing convinces: near chance, but still a ranking.


class _Choice(NamedTuple):
    gains: NDArray  # (n_decoders,)
    bias: NDArray  # (n_outputs,)
    nats: float


def weigh(held_out: NDArray, problem: RegressionProblem) -> tuple[NDArray, NDArray]:
    """Give gains (n_decoders,) for held-out outputs (n_decoders, n_trials, n_outputs), and a bias.

    The decoders that beat chance are added one by one, for as long as each pays for itself. The
    first stands in if none does so clearly, and any other that may is added with a shrunk gain.
    """
    if (
        not problem.held_out_folds() or not held_out.any()
    ):  # With one trial a class, none could be tested.
        return np.ones(len(held_out)), problem.prior
    residuals = problem.design - problem.mean
    strengths = np.array([evidence(each, residuals, problem.weights) for each in held_out])
    candidates = set(np.flatnonzero(strengths > LEAST_EVIDENCE).tolist())
    if not candidates:
        gain = max(1, LEAST_SPREAD / max(held_out[0].std(), 1e-3)) if problem.as_logits else 1
        gains = gain * np.eye(len(held_out))[0]
        beliefs = (strengths - WEAK_EVIDENCE) / (LEAST_EVIDENCE - WEAK_EVIDENCE)
        for each in (1 + np.flatnonzero(beliefs[1:] > 0)).tolist():
            gains += beliefs[each] * _combined(held_out, [each], problem).gains
        return gains, problem.prior
    chosen: list[int] = []
    best = _Choice(np.zeros(0), problem.prior, np.inf)
    while candidates:
        tried = {each: _combined(held_out, [*chosen, each], problem) for each in sorted(candidates)}
        winner = min(tried, key=lambda each: tried[each].nats)
        if tried[winner].nats > best.nats - NATS_PER_DECODER:
            break
        best = tried[winner]
        chosen.append(winner)
        candidates.remove(winner)
    return best.gains, best.bias


def _combined(held_out: NDArray, members: list[int], problem: RegressionProblem) -> _Choice:
    gains = np.zeros(len(held_out))
    if problem.as_logits:
        gains[members], bias, _ = calibrate(held_out[members], problem)
    else:
        bias = problem.prior
        gains[members] = target_gains(held_out[members], problem.design - bias, problem.weights)
    return _Choice(gains, bias, problem.nats(bias + np.tensordot(gains, held_out, 1)))

"""Turn outputs on held-out trials into evidence, and into calibrated logits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize, nnls

from riemattn.classical.problem import RegressionProblem

MAX_GAIN = 200.0  # Separable classes would drive the gain to infinity.
# The bias stays near the classes' proportions, as if so many trials spoke for it.
BIAS_PRIOR_TRIALS = 10
RARE = 0.1  # Of the average class. A more common one is served well by the gain of the others.


def evidence(outputs: NDArray, residuals: NDArray, weights: NDArray) -> float:
    """Measure in standard deviations how far outputs (n_trials, n_outputs) point along residuals."""
    agreement = weights * ((outputs - np.average(outputs, 0, weights)) * residuals).sum(1)
    return agreement.sum() / max(np.linalg.norm(agreement), 1e-300)


class LogitScaling(NamedTuple):
    """The gains (n_kinds,) and the bias (n_classes,) of the best logits, and their cross-entropy."""

    gains: NDArray
    bias: NDArray
    loss: float


def calibrate(outputs: NDArray, problem: RegressionProblem, least: float = 0.0) -> LogitScaling:
    """Weigh held-out outputs (n_kinds, n_trials, n_classes) into logits, with gains of at ``least``."""
    design, weights, prior = problem.design, problem.weights, problem.prior
    n_trials = problem.effective_size
    # As in Platt's method, a few trials that happen to separate must not lead to certainty.
    labels = (n_trials * design + problem.mean) / (n_trials + 1)
    flat, fractions = outputs.reshape(len(outputs), -1), (weights / weights.sum())[:, None]
    n_kinds, pull = len(outputs), BIAS_PRIOR_TRIALS / n_trials / design.shape[1]

    def loss(values: NDArray) -> tuple[float, NDArray]:
        gains, shift = values[:n_kinds], values[n_kinds:]
        logits = (gains @ flat).reshape(design.shape) + prior + shift
        logits -= logits.max(1, keepdims=True)
        logits -= np.log(np.exp(logits).sum(1, keepdims=True))
        errors = fractions * (np.exp(logits) - labels)
        slopes = np.concatenate([flat @ errors.ravel(), errors.sum(0) + pull * shift])
        return pull * shift @ shift / 2 - (fractions * labels * logits).sum(), slopes

    bounds = [(least, MAX_GAIN)] * n_kinds + [(-MAX_GAIN, MAX_GAIN)] * len(prior)
    start = np.concatenate([np.ones(n_kinds), np.zeros(len(prior))])
    best = minimize(loss, start, jac=True, bounds=bounds, options={"gtol": 1e-7})
    return LogitScaling(best.x[:n_kinds], prior + best.x[n_kinds:], best.fun)


def calibrate_ridge(outputs: NDArray, problem: RegressionProblem, least: float) -> LogitScaling:
    """Turn a ridge regression's outputs (n_trials, n_classes) into logits, by a gain for each class.

    Its output for a class is in proportion to that class's trials. Under one gain for all, a rare
    class could never win, however clear. So rare classes add their own log likelihood ratio.
    """
    is_rare = (problem.mean > 0) & (problem.mean < RARE / len(problem.mean))
    if not is_rare.any():
        gains, bias, loss = calibrate(outputs[None], problem, least)
        return LogitScaling(np.repeat(gains, len(bias)), bias, loss)
    members = problem.design * problem.weights[:, None]
    others = problem.weights[:, None] - members
    own, other = ((each * outputs).sum(0) / each.sum(0).clip(1e-300) for each in (members, others))
    variance = (others * np.square(outputs - other)).sum(0) / others.sum(0).clip(1e-300)
    slopes = is_rare * (own - other).clip(0) / variance.clip(1e-30)
    offsets = -slopes * (own + other) / 2
    kinds = np.stack([outputs, slopes * outputs + offsets])
    (common, rare), bias, loss = calibrate(kinds, problem, least)
    return LogitScaling(common + rare * slopes, bias + rare * offsets, loss)


def target_gains(outputs: NDArray, residuals: NDArray, weights: NDArray) -> NDArray:
    """Weigh several held-out outputs (n_kinds, n_trials, n_targets) by least squares, none below zero."""
    root = np.sqrt(weights)[:, None]
    return nnls((root * outputs).reshape(len(outputs), -1).T, (root * residuals).ravel())[0]

"""Correct a frozen model's outputs from a few trials, by a linear map under a Gaussian prior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax, softmax

# The prior variance of what each kind of features may add to an output, and of what the bias may.
# The unit is squared logits, or for a regressor the variance of the noise.
FEATURE_VARIANCE = 2.5
BIAS_VARIANCE = 1.0
# A regressor averages over these factors on the prior, from no correction to a full one.
STRENGTHS = np.array([0, 0.04, 0.2, 1])
# Before it sees a trial, it expects this fraction of the targets' variance to be noise, as firmly as
# if so many trials had shown it. One trial could otherwise seem free of noise.
NOISE_PRIOR = 0.3
NOISE_PRIOR_TRIALS = 2
MAX_NEWTON_STEPS = 30  # Newton's method needs far fewer.
NEWTON_TOLERANCE = 1e-3  # Of the log posterior.


class Correction(NamedTuple):
    """Weights (n_features, n_outputs) for each kind of features, and a bias (n_outputs,)."""

    weights: list[NDArray]
    bias: NDArray


def solve_correction(
    kinds: Sequence[NDArray], outputs: NDArray, design: NDArray, as_logits: bool
) -> Correction:
    """Find what to add to a model's outputs.

    Parameters
    ----------
    kinds : sequence of ndarray of shape (n_trials, n_features)
        The features that the correction may read.
    outputs : ndarray of shape (n_trials, n_outputs)
        Logits, or coded targets.
    design : ndarray of shape (n_trials, n_outputs)
        One-hot labels or proportions of the classes, or coded targets.
    as_logits : bool
        Which of the two.
    """
    means = [each.mean(0) for each in kinds]
    centred = [each - mean for each, mean in zip(kinds, means, strict=True)]
    scales = [FEATURE_VARIANCE / max(np.square(each).sum(1).mean(), 1e-9) for each in centred]
    kernel = np.full((len(design), len(design)), BIAS_VARIANCE)
    for scale, each in zip(scales, centred, strict=True):
        kernel += scale * each @ each.T
    duals = (_of_classes if as_logits else _of_targets)(kernel, outputs, design)
    weights = [scale * each.T @ duals for scale, each in zip(scales, centred, strict=True)]
    return Correction(weights, BIAS_VARIANCE * duals.sum(0) - sum(map(np.matmul, means, weights)))


def _of_targets(kernel: NDArray, outputs: NDArray, targets: NDArray) -> NDArray:
    """Give the duals (n_trials, n_outputs) of ridge regressions, averaged by their evidence.

    Unlike logits, residuals have no natural size, so the prior's strength has to come from them.
    """
    systems, residuals = np.eye(len(kernel)) + STRENGTHS[:, None, None] * kernel, targets - outputs
    solved = np.linalg.solve(systems, residuals)
    misfits = NOISE_PRIOR_TRIALS * NOISE_PRIOR + (residuals * solved).sum(1)
    volumes = np.linalg.slogdet(systems).logabsdet[:, None]
    votes = softmax(-((len(kernel) + NOISE_PRIOR_TRIALS) * np.log(misfits) + volumes) / 2, 0)
    return np.einsum("so,s,sto->to", votes, STRENGTHS, solved)


def _of_classes(kernel: NDArray, logits: NDArray, labels: NDArray) -> NDArray:
    """Give those of a softmax regression, by Newton's method (Rasmussen and Williams, 2006, 3.5)."""

    def objective(duals: NDArray) -> float:
        added = kernel @ duals
        return (labels * log_softmax(logits + added, 1) - duals * added / 2).sum()

    duals = np.zeros(labels.shape)
    for _ in range(MAX_NEWTON_STEPS):
        added = kernel @ duals
        p = softmax(logits + added, 1)
        roots = np.sqrt(p.T[:, :, None] * p.T[:, None])
        by_class = roots * np.linalg.inv(np.eye(len(kernel)) + roots * kernel)
        pull = p * (added - (p * added).sum(1, keepdims=True)) + labels - p
        taken = (by_class @ (kernel @ pull).T[..., None])[..., 0]
        shared = by_class @ np.linalg.solve(by_class.sum(0), taken.sum(0))
        step = pull - (taken - shared).T - duals
        before = objective(duals)
        while objective(duals + step) < before - NEWTON_TOLERANCE:
            step /= 2
        duals += step
        if objective(duals) - before < NEWTON_TOLERANCE:
            break
    return duals

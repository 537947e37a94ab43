"""A ridge regression on filter-bank features, solved in closed form and cross-validated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax
from torch import Tensor

from riemattn.classical.calibration import calibrate
from riemattn.classical.problem import Problem, Solution

PENALTIES = np.geomspace(0.03, 30, 7)  # As multiples of the Gram matrix's mean eigenvalue.
IRRELEVANT = 0.02  # What is left of a band that predicts no better than chance.
LEAST_LOGIT_GAIN = 0.1  # Above zero, so that trials are still ranked where the folds found nothing.
UNTESTED_LOGIT_GAIN = 2.0  # The slope of the logit at a probability of one half, for each class.
# A penalty whose held-out loss is a twentieth above the best counts 1/e as much.
VOTE_SHARPNESS = 20


class Stream(NamedTuple):
    """One kind of features.

    Attributes
    ----------
    features : Tensor, shape (n_trials, n_bands, n_features)
        As the layer will get them.
    amplitude : float
        Their weight beside the other streams.
    gains : ndarray of shape (n_bands * n_features,), optional
        Factors that they already carry. These are undone, as they may have seen every label.
    n_kept : int, optional
        If given, only so many bands are used, and each feature counts by its own relevance too.
    """

    features: Tensor
    amplitude: float = 1.0
    gains: NDArray | None = None
    n_kept: int | None = None


def solve_ridge(streams: Sequence[Stream], problem: Problem) -> Solution:
    """Fit one linear layer on the streams' features, flattened and joined.

    The solutions for several penalties are averaged, by how each does on held-out trials.
    """
    design, weights, _, as_logits = problem
    carried = np.concatenate(
        [np.ones(s.features[0].numel()) if s.gains is None else s.gains for s in streams]
    )
    undone = 1 / np.where(carried > 1e-20, carried, np.inf)
    features = np.hstack([stream.features.flatten(1).numpy() for stream in streams])
    features = features * undone.astype(features.dtype)
    weights = weights / weights.sum()

    def ridges(rows: NDArray) -> tuple[NDArray, NDArray]:
        fractions = (weights[rows] / weights[rows].sum()).astype(features.dtype)
        inputs = features[rows]
        mean, root = fractions @ inputs, np.sqrt(fractions)[:, None]
        targets = (root * (design[rows] - fractions @ design[rows])).astype(features.dtype)
        inputs -= mean
        inputs *= root
        return _ridges(inputs, targets, _band_gains(inputs, targets, streams)), mean

    prior = problem.prior
    held_out = np.zeros((len(PENALTIES), *design.shape))
    for rows in problem.held_out_rows():
        coefficients, mean = ridges(~rows)
        held_out[:, rows] = np.tensordot(features[rows] - mean, coefficients, (1, 1)).swapaxes(0, 1)
        if not as_logits:  # The folds are balanced in classes, but not in targets.
            held_out[:, rows] += problem.select(~rows).mean - prior

    gains = np.ones(len(PENALTIES))
    losses = np.square(held_out + prior - design).sum(2) @ weights
    biases = np.tile(prior, (len(PENALTIES), 1))
    if as_logits and not held_out.any():  # Nothing could be held out.
        gains *= UNTESTED_LOGIT_GAIN
    elif as_logits:
        fits = [calibrate(each[None], problem, LEAST_LOGIT_GAIN) for each in held_out]
        gains, biases, losses = map(np.array, zip(*fits, strict=True))
    votes = softmax(-VOTE_SHARPNESS * losses / max(losses.min(), 1e-12))
    coefficients, mean = ridges(np.full(len(design), True))
    averaged = np.tensordot(votes * gains.ravel(), coefficients, 1)
    held_out = np.tensordot(votes * gains.ravel(), held_out, 1)
    bias = votes @ biases
    return Solution(undone[:, None] * averaged, bias - mean @ averaged, held_out + bias - prior)


def _band_gains(inputs: NDArray, targets: NDArray, streams: Sequence[Stream]) -> NDArray:
    """Weight each band by how far its features' mean squared correlation exceeds chance."""
    variances = np.einsum("tf,tf->f", inputs, inputs)
    directions = targets / np.linalg.norm(targets, axis=0).clip(1e-12)
    relevance = len(inputs) * np.square(inputs.T @ directions).mean(1) / variances.clip(1e-12)
    gains, start = [], 0
    for features, amplitude, _, n_kept in streams:
        span = slice(start, start + features[0].numel())
        start = span.stop
        own = relevance[span].reshape(features.shape[1:])
        excess = own.mean(1, keepdims=True) - 1
        power = excess.clip(IRRELEVANT) * (own if n_kept else np.ones_like(own))
        if n_kept:
            power[np.argsort(-excess[:, 0], kind="stable")[n_kept:]] = 0
        variance = max(power.ravel() @ variances[span], 1e-12)
        gains.append(amplitude * np.sqrt(power.ravel() / variance))
    return np.concatenate(gains)


def _ridges(inputs: NDArray, targets: NDArray, gains: NDArray) -> NDArray:
    """Solve for every penalty, from the smaller side: (n_penalties, n_features, n_outputs)."""
    used = np.flatnonzero(gains)
    scaled = (inputs if len(used) == len(gains) else inputs[:, used]) * gains[used]
    is_wide = len(scaled) <= len(used)
    sizes, basis = np.linalg.eigh(scaled @ scaled.T if is_wide else scaled.T @ scaled)
    damped = sizes.clip(0)[:, None] + PENALTIES * max(sizes.sum() / len(scaled), 1e-12)
    rotated = basis.T @ (targets if is_wide else scaled.T @ targets)
    solved = np.tensordot(basis, rotated[:, None] / damped[..., None].astype(basis.dtype), 1)
    coefficients = np.zeros((len(gains), len(PENALTIES), targets.shape[1]), inputs.dtype)
    coefficients[used] = np.tensordot(scaled.T, solved, 1) if is_wide else solved
    return (gains[:, None, None] * coefficients).swapaxes(0, 1)

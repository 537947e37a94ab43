"""A ridge regression on filter-bank features, solved in closed form and cross-validated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, softmax

N_FOLDS = 4
PENALTIES = np.geomspace(0.03, 30, 7)  # As multiples of the Gram matrix's mean eigenvalue.
IRRELEVANT = 0.02  # What is left of a band that predicts no better than chance.
MAX_LOGIT_GAIN = 200.0
UNTESTED_LOGIT_GAIN = 2.0
CHOOSINESS = 20  # A penalty whose held-out loss is a twentieth above the best counts 1/e as much.


class Stream(NamedTuple):
    """One kind of features.

    Attributes
    ----------
    features : ndarray of shape (n_trials, n_bands, n_features)
        As the layer will get them.
    amplitude : float
        Their weight beside the other streams.
    gains : ndarray of shape (n_bands * n_features,), optional
        Factors that they already carry. These are undone, as they may have seen every label.
    """

    features: NDArray
    amplitude: float = 1.0
    gains: NDArray | None = None


def solve_ridge(
    streams: Sequence[Stream], design: NDArray, weights: NDArray, as_logits: bool
) -> tuple[NDArray, NDArray]:
    """Fit the weights (n_features, n_outputs) and the bias (n_outputs,) of one linear layer.

    Parameters
    ----------
    streams : sequence of Stream
        The layer's inputs are their features, flattened and joined.
    design : ndarray of shape (n_trials, n_outputs)
        One-hot labels, or coded targets.
    weights : ndarray of shape (n_trials,)
        Of the trials, all positive.
    as_logits : bool
        Whether to scale the outputs into calibrated logits.
    """
    carried = np.concatenate(
        [np.ones(s.features[0].size) if s.gains is None else s.gains for s in streams]
    )
    undone = 1 / np.where(carried > 1e-20, carried, np.inf)
    features = np.hstack([stream.features.reshape(len(design), -1) for stream in streams]) * undone
    weights = weights / weights.sum()
    folds = _consecutive_folds(design.argmax(1) if as_logits else np.zeros(len(design)))

    def ridges(rows: NDArray) -> tuple[NDArray, NDArray]:
        shares = weights[rows] / weights[rows].sum()
        mean = shares @ features[rows]
        root = np.sqrt(shares)[:, None]
        targets = root * (design[rows] - shares @ design[rows])
        inputs = root * (features[rows] - mean)
        return _ridges(inputs, targets, _band_gains(inputs, targets, streams)), mean

    prior, held_out = weights @ design, np.zeros((len(PENALTIES), *design.shape))
    for fold in np.unique(folds[folds >= 0]):
        coefficients, mean = ridges(folds != fold)
        held_out[:, folds == fold] = (features[folds == fold] - mean) @ coefficients
        if not as_logits:  # The folds are balanced in classes, but not in targets.
            held_out[:, folds == fold] += np.average(design, 0, weights * (folds != fold)) - prior

    if as_logits:
        prior = np.log(prior + 0.5 / len(design))
        gains, losses = np.transpose(
            [_calibrate(each, prior, design, weights) for each in held_out]
        )
    else:
        gains = np.ones(len(PENALTIES))
        losses = np.square(held_out + prior - design).sum(2) @ weights
    votes = softmax(-CHOOSINESS * losses / max(losses.min(), 1e-12))
    coefficients, mean = ridges(np.full(len(design), True))
    averaged = np.tensordot(votes * gains, coefficients, 1)
    return undone[:, None] * averaged, prior - mean @ averaged


def _consecutive_folds(strata: NDArray) -> NDArray:
    """Cut each stratum into runs; -1 marks a lone trial, which is never held out.

    Trials come session by session and subject by subject, so runs show the drift that new data
    will have. Random folds would hide it.
    """
    folds = np.full(len(strata), -1)
    for stratum in np.unique(strata):
        if len(rows := np.flatnonzero(strata == stratum)) > 1:
            folds[rows] = np.arange(len(rows)) * N_FOLDS // len(rows)
    return folds


def _band_gains(inputs: NDArray, targets: NDArray, streams: Sequence[Stream]) -> NDArray:
    """Weight each band by how far its features' mean squared correlation exceeds chance."""
    variances = np.square(inputs).sum(0)
    directions = targets / np.linalg.norm(targets, axis=0).clip(1e-12)
    relevance = len(inputs) * np.square(inputs.T @ directions).mean(1) / variances.clip(1e-12)
    gains, start = [], 0
    for features, amplitude, _ in streams:
        span, start = slice(start, start + features[0].size), start + features[0].size
        excess = relevance[span].reshape(features.shape[1:]).mean(1) - 1
        power = np.repeat(excess.clip(IRRELEVANT), features.shape[2])
        gains.append(amplitude * np.sqrt(power / max(power @ variances[span], 1e-12)))
    return np.concatenate(gains)


def _ridges(inputs: NDArray, targets: NDArray, gains: NDArray) -> NDArray:
    """Solve for every penalty: (n_penalties, n_features, n_outputs)."""
    scaled = inputs * gains
    sizes, basis = np.linalg.eigh(scaled @ scaled.T)
    damped = sizes + PENALTIES[:, None] * max(sizes.mean(), 1e-12)
    return gains[:, None] * (scaled.T @ (basis @ (basis.T @ targets / damped[..., None])))


def _calibrate(
    outputs: NDArray, log_prior: NDArray, design: NDArray, weights: NDArray
) -> tuple[float, float]:
    """Find the gain that makes held-out outputs the best logits, and their cross-entropy then."""
    if not outputs.any():  # Nothing could be held out.
        return UNTESTED_LOGIT_GAIN, 1.0
    # As in Platt's method, a few trials that happen to separate must not lead to certainty.
    labels = (len(design) * design + 1) / (len(design) + design.shape[1])
    best = minimize_scalar(
        lambda gain: -weights @ (labels * log_softmax(gain * outputs + log_prior, 1)).sum(1),
        bounds=(0, MAX_LOGIT_GAIN),
    )
    return best.x, best.fun

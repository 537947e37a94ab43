"""A ridge regression on filter-bank features, solved in closed form and cross-validated."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.special import softmax
from torch import Tensor

from riemattn.classical.logit_scaling import calibrate_ridge
from riemattn.classical.problem import RegressionProblem, Solution
from riemattn.classical.sums import FoldStatistics

PENALTIES = np.geomspace(0.03, 30, 7)  # As multiples of the Gram matrix's mean eigenvalue.
LEAST_PENALTY = 3e-6  # Of its trace. Rounding in float32 could outweigh less.
MAX_FEATURES = 2048  # Bounds the time of a solution, and the size of its sums.
IRRELEVANT = 0.02  # What is left of a band that predicts no better than chance.
LEAST_LOGIT_GAIN = 0.1  # Above zero, so that trials are still ranked where the folds found nothing.
UNTESTED_LOGIT_GAIN = 2.0  # The slope of the logit at a probability of one half, for each class.
# A penalty whose held-out loss is a twentieth above the best counts 1/e as much.
VOTE_SHARPNESS = 20


class BandedFeatures(NamedTuple):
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

    def in_bands(self, bands: NDArray) -> "BandedFeatures":
        """Keep the marked bands (n_bands,)."""
        if bands.all():
            return self
        gains = None if self.gains is None else self.gains.reshape(len(bands), -1)[bands].ravel()
        return self._replace(features=self.features[:, bands], gains=gains)


class _Centred(NamedTuple):
    """Rows whose products are the covariances of some trials' features and design."""

    inputs: NDArray  # (n_rows, n_features)
    targets: NDArray  # (n_rows, n_outputs)
    mean_features: NDArray
    mean_design: NDArray
    n_trials: int

    @classmethod
    def of(cls, sums: FoldStatistics, n_outputs: int, without: int | None = None) -> "_Centred":
        arrays, n_trials = sums.without(without)
        rows = np.vstack(arrays)
        rows /= np.linalg.norm(rows[:, 0])
        roots = rows[:, 0].copy()
        means = roots @ rows
        (subtract_outer,) = get_blas_funcs(["ger"], [rows])
        rows = subtract_outer(-1, means, roots, a=rows.T, overwrite_a=True).T
        features, design = slice(1, -n_outputs), slice(-n_outputs, None)
        return cls(rows[:, features], rows[:, design], means[features], means[design], n_trials)


def with_trials(
    sums: FoldStatistics, streams: Sequence[BandedFeatures], problem: RegressionProblem
) -> FoldStatistics:
    """Add some trials to the sums."""
    return sums.with_rows(_plain_features(streams)[0], problem)


def relevant_bands(streams: Sequence[BandedFeatures], problem: RegressionProblem) -> list[NDArray]:
    """Mark (n_bands,) in each stream as many of the bands that predict best as sums can afford."""
    centred = _Centred.of(with_trials(FoldStatistics(), streams, problem), problem.design.shape[1])
    marks = []
    for relevance, _ in _relevance(centred, streams):
        ranks = np.argsort(np.argsort(-relevance.mean(1), kind="stable"))
        marks.append(ranks < affordable_bands(relevance.shape[1]))
    return marks


def affordable_bands(n_features: int) -> int:
    """Count the bands of so many features that are solved together: two at least."""
    return max(2, MAX_FEATURES // n_features)


def solve_ridge(
    streams: Sequence[BandedFeatures],
    problem: RegressionProblem,
    sums: FoldStatistics | None = None,
) -> Solution:
    """Fit one linear layer on the streams' features, flattened and joined.

    The solutions for several penalties are averaged, by how each does on held-out trials.

    Parameters
    ----------
    streams : sequence of Stream
        The features of the trials on which the solutions are tested.
    problem : Problem
        Their answers.
    sums : FoldSums, optional
        Of the trials to learn from, if those are more.
    """
    design, weights, _, as_logits = problem
    features, undone = _plain_features(streams)
    sums = FoldStatistics().with_rows(features, problem) if sums is None else sums
    weights, prior = weights / weights.sum(), problem.prior
    held_out = np.zeros((len(PENALTIES), *design.shape))
    for fold, rows in problem.held_out_folds().items():
        centred = _Centred.of(sums, design.shape[1], without=fold)
        inputs = features[rows] - centred.mean_features
        held_out[:, rows] = np.tensordot(inputs, _ridges(centred, streams), (1, 1)).swapaxes(0, 1)
        if not as_logits:  # The folds are balanced in classes, but not quite in targets.
            held_out[:, rows] += centred.mean_design - prior

    gains = np.ones((len(PENALTIES), design.shape[1]))
    losses = np.square(held_out + prior - design).sum(2) @ weights
    biases = np.tile(prior, (len(PENALTIES), 1))
    if as_logits and not held_out.any():  # Nothing could be held out.
        gains *= UNTESTED_LOGIT_GAIN
    elif as_logits:
        fits = [calibrate_ridge(each, problem, LEAST_LOGIT_GAIN) for each in held_out]
        gains, biases, losses = map(np.array, zip(*fits, strict=True))
    votes = softmax(-VOTE_SHARPNESS * losses / max(losses.min(), 1e-12))
    centred = _Centred.of(sums, design.shape[1])
    averaged = np.einsum("p,po,pfo->fo", votes, gains, _ridges(centred, streams))
    held_out = np.einsum("p,po,pto->to", votes, gains, held_out)
    bias = votes @ biases
    offset = centred.mean_features @ averaged
    return Solution(undone[:, None] * averaged, bias - offset, held_out + bias - prior)


def _plain_features(streams: Sequence[BandedFeatures]) -> tuple[NDArray, NDArray]:
    """Give the features (n_trials, n_features) without their gains, and the factors that undid those."""
    carried = np.concatenate(
        [np.ones(s.features[0].numel()) if s.gains is None else s.gains for s in streams]
    )
    undone = 1 / np.where(carried > 1e-20, carried, np.inf)
    features = np.hstack([stream.features.flatten(1).numpy() for stream in streams])
    features *= undone.astype(features.dtype)
    return features, undone


def _relevance(
    centred: _Centred, streams: Sequence[BandedFeatures]
) -> Iterator[tuple[NDArray, NDArray]]:
    """Give each stream's squared correlations over those of chance, and variances (n_bands, n)."""
    inputs, targets = centred.inputs, centred.targets
    variances = np.einsum("tf,tf->f", inputs, inputs)
    directions = targets / np.linalg.norm(targets, axis=0).clip(1e-12)
    relevance = centred.n_trials * np.square(directions.T @ inputs).mean(0) / variances.clip(1e-12)
    start = 0
    for stream in streams:
        span, shape = slice(start, start + stream.features[0].numel()), stream.features.shape[1:]
        start = span.stop
        yield relevance[span].reshape(shape), variances[span].reshape(shape)


def _band_gains(centred: _Centred, streams: Sequence[BandedFeatures]) -> NDArray:
    """Weight each band by how far its features' mean squared correlation exceeds chance."""
    gains = []
    for stream, (relevance, variances) in zip(streams, _relevance(centred, streams), strict=True):
        excess = relevance.mean(1, keepdims=True) - 1
        power = excess.clip(IRRELEVANT) * (relevance if stream.n_kept else np.ones_like(relevance))
        if stream.n_kept:
            power[np.argsort(-excess[:, 0], kind="stable")[stream.n_kept :]] = 0
        variance = max(power.ravel() @ variances.ravel(), 1e-12)
        gains.append(stream.amplitude * np.sqrt(power.ravel() / variance))
    return np.concatenate(gains)


def _ridges(centred: _Centred, streams: Sequence[BandedFeatures]) -> NDArray:
    """Solve for every penalty, from the smaller side: (n_penalties, n_features, n_outputs)."""
    inputs, targets, gains = centred.inputs, centred.targets, _band_gains(centred, streams)
    used = np.flatnonzero(gains)
    coefficients = np.zeros((len(gains), len(PENALTIES), targets.shape[1]), inputs.dtype)
    if len(used):
        scaled = (inputs if len(used) == len(gains) else inputs.take(used, 1)) * gains[used]
        is_wide = len(scaled) <= len(used)
        gram = scaled @ scaled.T if is_wide else scaled.T @ scaled
        penalties = (PENALTIES / centred.n_trials).clip(LEAST_PENALTY) * max(gram.trace(), 1e-12)
        solved = _damped(gram, targets if is_wide else scaled.T @ targets, penalties)
        coefficients[used] = np.tensordot(scaled.T, solved, 1) if is_wide else solved
    return (gains[:, None, None] * coefficients).swapaxes(0, 1)


def _damped(gram: NDArray, right: NDArray, penalties: NDArray) -> NDArray:
    """Solve ``(gram + penalty I) x = right`` for each penalty: (n, n_penalties, n_outputs)."""
    (by_cholesky,) = get_lapack_funcs(["posv"], [gram])
    solved = []
    for penalty in penalties:
        system = gram.copy()
        system.flat[:: len(gram) + 1] += penalty
        solved.append(by_cholesky(system.T, right, lower=True, overwrite_a=True)[1])
    return np.stack(solved, 1)

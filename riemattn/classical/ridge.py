"""The cross-validated ridge regression that solves every classical decoder except the templates.

With the centred features ``X``, the centred design matrix ``Y`` (one-hot labels or standardised targets)
and trial weights ``w`` that add up to one, it minimises::

    sum_t w_t |Y_t - X_t G B|^2 + penalty |B|^2

over ``B``. The diagonal matrix ``G`` scales up the bands of features that correlate with the labels, so
that they are penalised less. All of this is computed from sufficient statistics, and ``Decoder.solve`` is
the caller.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.special import softmax
from torch import Tensor

from riemattn.classical.fold_statistics import FoldStatistics
from riemattn.classical.logit_scaling import fit_class_gains
from riemattn.classical.problem import RegressionProblem, Solution

# The penalties, as multiples of the mean eigenvalue of the trials' Gram matrix: its trace over `n_trials`.
PENALTIES = np.geomspace(0.03, 30, 7)
MIN_PENALTY = 3e-6  # As a fraction of that trace. Rounding in float32 could outweigh a smaller one.
MAX_FEATURES = 2048  # Bounds the time of a solution, and the size of its sufficient statistics.
# The floor of the weight of a band, so that one which predicts no better than chance is not dropped.
MIN_EXCESS_RELEVANCE = 0.02
# Above zero, so that trials are still ranked if cross-validation finds nothing.
MIN_LOGIT_GAIN = 0.1
# The gain from outputs to logits where nothing can be cross-validated. The log odds have a slope of 4 at a
# probability of one half, and each of two classes contributes half of that.
UNTESTED_LOGIT_GAIN = 2.0
# In the average over penalties, one whose out-of-fold loss is 1/20 above the best counts 1/e as much.
PENALTY_SHARPNESS = 20


class BandedFeatures(NamedTuple):
    """One set of features, grouped in bands. The ridge regression weights each band by its relevance.

    A band is any group of features that are likely to be useful together: usually a frequency band, but a
    time bin for the waveform. The order of the fields is part of the saved format.

    Attributes
    ----------
    features : Tensor, shape (n_trials, n_bands, n_features)
        The values that the solved layer will be applied to.
    amplitude : float
        The weight of this set beside the others. The set is scaled to a total variance of ``amplitude^2``.
    gains : ndarray of shape (n_bands * n_features,), optional
        Factors by which ``features`` were already multiplied. The regression divides them out, because they
        may have been fitted on all the labels, which would leak into the cross-validation.
    max_bands : int, optional
        If given, only this many of the most relevant bands are used, and within them each feature is also
        weighted by its own relevance.
    """

    features: Tensor
    amplitude: float = 1.0
    gains: NDArray | None = None
    max_bands: int | None = None

    def in_bands(self, bands: NDArray) -> "BandedFeatures":
        """Return the features of the bands for which the mask ``bands`` (n_bands,) is true."""
        if bands.all():
            return self
        gains = None if self.gains is None else self.gains.reshape(len(bands), -1)[bands].ravel()
        return self._replace(features=self.features[:, bands], gains=gains)


class _CentredRows(NamedTuple):
    """The centred and weighted training data of one regression, in the form of ``FoldStatistics``.

    ``features.T @ features`` is the weighted covariance of the features, and ``features.T @ design`` their
    covariance with the design matrix. A row need not correspond to a trial.
    """

    features: NDArray  # (n_rows, n_features)
    design: NDArray  # (n_rows, n_outputs)
    mean_features: NDArray  # (n_features,)
    mean_design: NDArray  # (n_outputs,)
    n_trials: int

    @classmethod
    def from_statistics(
        cls, statistics: FoldStatistics, n_outputs: int, test_fold: int | None = None
    ) -> "_CentredRows":
        """Stack and centre the rows of every fold except ``test_fold``."""
        arrays, n_trials = statistics.without(test_fold)
        rows = np.vstack(arrays)
        # The first column holds the roots of the weights. At unit norm, projecting onto it gives the
        # weighted means, and removing that projection centres the other columns.
        rows /= np.linalg.norm(rows[:, 0])
        root_weights = rows[:, 0].copy()
        means = root_weights @ rows
        (rank_one_update,) = get_blas_funcs(["ger"], [rows])
        rows = rank_one_update(-1, means, root_weights, a=rows.T, overwrite_a=True).T
        features, design = slice(1, -n_outputs), slice(-n_outputs, None)
        return cls(rows[:, features], rows[:, design], means[features], means[design], n_trials)


def updated_ridge_statistics(
    statistics: FoldStatistics, feature_sets: Sequence[BandedFeatures], problem: RegressionProblem
) -> FoldStatistics:
    """Return the sufficient statistics of a ridge regression with further trials added."""
    return statistics.with_rows(_unscaled_features(feature_sets)[0], problem)


def relevant_bands(
    feature_sets: Sequence[BandedFeatures], problem: RegressionProblem
) -> list[NDArray]:
    """Return for each feature set a mask (n_bands,) of its most relevant :func:`affordable_bands`."""
    statistics = updated_ridge_statistics(FoldStatistics(), feature_sets, problem)
    centred = _CentredRows.from_statistics(statistics, problem.design.shape[1])
    masks = []
    for relevance, _ in _relevance_and_variance(centred, feature_sets):
        ranks = np.argsort(np.argsort(-relevance.mean(1), kind="stable"))
        masks.append(ranks < affordable_bands(relevance.shape[1]))
    return masks


def affordable_bands(features_per_band: int) -> int:
    """Return how many bands of this size fit within ``MAX_FEATURES``, but at least two."""
    return max(2, MAX_FEATURES // features_per_band)


def solve_ridge(
    feature_sets: Sequence[BandedFeatures],
    problem: RegressionProblem,
    statistics: FoldStatistics | None = None,
) -> Solution:
    """Fit one linear layer on the flattened and concatenated feature sets.

    The regression is cross-validated for each of ``PENALTIES``. For a classifier, each penalty's
    out-of-fold predictions also fit the gains that turn its outputs into logits. The solutions from all the
    trials are then averaged, with the weights ``softmax(-PENALTY_SHARPNESS * loss / min(loss))``. The loss
    is the out-of-fold cross-entropy or squared error.

    Parameters
    ----------
    feature_sets : sequence of BandedFeatures
        The features of the trials on which the solutions are cross-validated.
    problem : RegressionProblem
        The design matrix, weights and folds of those trials.
    statistics : FoldStatistics, optional
        The sufficient statistics of all the trials to learn from, if ``feature_sets`` holds only a sample.

    Returns
    -------
    Solution
        The averaged layer, and the same average of the out-of-fold predictions.
    """
    design, weights, _, as_logits = problem
    n_outputs = design.shape[1]
    features, inverse_gains = _unscaled_features(feature_sets)
    if statistics is None:
        statistics = FoldStatistics().with_rows(features, problem)
    weights, prior = weights / weights.sum(), problem.prior

    # 1. Predict each fold from the others, with every penalty.
    out_of_fold = np.zeros((len(PENALTIES), *design.shape))
    for fold, rows in problem.test_folds().items():
        centred = _CentredRows.from_statistics(statistics, n_outputs, test_fold=fold)
        test_features = features[rows] - centred.mean_features
        coefficients = _ridge_path(centred, feature_sets)
        out_of_fold[:, rows] = np.tensordot(test_features, coefficients, (1, 1)).swapaxes(0, 1)
        if not as_logits:  # The folds are balanced in classes, but not quite in targets.
            out_of_fold[:, rows] += centred.mean_design - prior

    # 2. Score each penalty, after scaling a classifier's outputs into logits.
    gains = np.ones((len(PENALTIES), n_outputs))
    losses = np.square(out_of_fold + prior - design).sum(2) @ weights
    biases = np.tile(prior, (len(PENALTIES), 1))
    if as_logits and not out_of_fold.any():  # No fold could be tested on.
        gains *= UNTESTED_LOGIT_GAIN
    elif as_logits:
        fits = [fit_class_gains(outputs, problem, MIN_LOGIT_GAIN) for outputs in out_of_fold]
        gains, biases, losses = map(np.array, zip(*fits, strict=True))
    penalty_weights = softmax(-PENALTY_SHARPNESS * losses / max(losses.min(), 1e-12))

    # 3. Solve from all the trials, and average over the penalties. The axes are p for the penalties,
    # f for the features, t for the trials and o for the outputs.
    centred = _CentredRows.from_statistics(statistics, n_outputs)
    weight = np.einsum("p,po,pfo->fo", penalty_weights, gains, _ridge_path(centred, feature_sets))
    out_of_fold = np.einsum("p,po,pto->to", penalty_weights, gains, out_of_fold)
    bias = penalty_weights @ biases
    offset = centred.mean_features @ weight
    return Solution(inverse_gains[:, None] * weight, bias - offset, out_of_fold + bias - prior)


def _unscaled_features(feature_sets: Sequence[BandedFeatures]) -> tuple[NDArray, NDArray]:
    """Concatenate the features to (n_trials, n_features), and divide out their ``gains``.

    Also returns the inverse gains (n_features,), which are zero where a gain is zero.
    """
    gains = np.concatenate(
        [
            np.ones(banded.features[0].numel()) if banded.gains is None else banded.gains
            for banded in feature_sets
        ]
    )
    inverse_gains = 1 / np.where(gains > 1e-20, gains, np.inf)
    features = np.hstack([banded.features.flatten(1).numpy() for banded in feature_sets])
    features *= inverse_gains.astype(features.dtype)
    return features, inverse_gains


def _relevance_and_variance(
    centred: _CentredRows, feature_sets: Sequence[BandedFeatures]
) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield for each feature set the relevance and the variance (n_bands, n_features) of every feature.

    The *relevance* is ``n_trials * r^2``, where ``r^2`` is the feature's squared correlation with a column
    of the design matrix, averaged over the columns. It is about one for a feature that is only noise.
    """
    features, design = centred.features, centred.design
    variances = np.einsum("tf,tf->f", features, features)
    unit_design = design / np.linalg.norm(design, axis=0).clip(1e-12)
    squared_covariances = np.square(unit_design.T @ features).mean(0)
    relevance = centred.n_trials * squared_covariances / variances.clip(1e-12)
    start = 0
    for banded in feature_sets:
        span, shape = slice(start, start + banded.features[0].numel()), banded.features.shape[1:]
        start = span.stop
        yield relevance[span].reshape(shape), variances[span].reshape(shape)


def _feature_scales(centred: _CentredRows, feature_sets: Sequence[BandedFeatures]) -> NDArray:
    """Compute the factor (n_features,) by which each feature is scaled before the penalty applies.

    These are the diagonal of ``G``. The square of a factor acts as the prior variance of the feature's
    weight. It is proportional to the excess of the band's mean relevance over one, the level of chance.
    ``BandedFeatures`` explains the roles of ``max_bands`` and ``amplitude``.
    """
    scales = []
    measures = _relevance_and_variance(centred, feature_sets)
    for banded, (relevance, variances) in zip(feature_sets, measures, strict=True):
        excess = relevance.mean(1, keepdims=True) - 1
        within_band = relevance if banded.max_bands else np.ones_like(relevance)
        prior_variances = excess.clip(MIN_EXCESS_RELEVANCE) * within_band
        if banded.max_bands:
            prior_variances[np.argsort(-excess[:, 0], kind="stable")[banded.max_bands :]] = 0
        total_variance = max(prior_variances.ravel() @ variances.ravel(), 1e-12)
        scales.append(banded.amplitude * np.sqrt(prior_variances.ravel() / total_variance))
    return np.concatenate(scales)


def _ridge_path(centred: _CentredRows, feature_sets: Sequence[BandedFeatures]) -> NDArray:
    """Return the coefficients ``G B`` (n_penalties, n_features, n_outputs) for every penalty.

    With the scaled features ``Z = X G``, it solves whichever is the smaller system: the primal
    ``B = (Z^T Z + penalty I)^-1 Z^T Y``, or the dual ``B = Z^T (Z Z^T + penalty I)^-1 Y``.
    """
    features, design = centred.features, centred.design
    scales = _feature_scales(centred, feature_sets)
    used = np.flatnonzero(scales)
    coefficients = np.zeros((len(scales), len(PENALTIES), design.shape[1]), features.dtype)
    if len(used):
        scaled = (features if len(used) == len(scales) else features.take(used, 1)) * scales[used]
        is_dual = len(scaled) <= len(used)
        gram = scaled @ scaled.T if is_dual else scaled.T @ scaled
        penalties = (PENALTIES / centred.n_trials).clip(MIN_PENALTY) * max(gram.trace(), 1e-12)
        solved = _solve_penalised(gram, design if is_dual else scaled.T @ design, penalties)
        coefficients[used] = np.tensordot(scaled.T, solved, 1) if is_dual else solved
    return (scales[:, None, None] * coefficients).swapaxes(0, 1)


def _solve_penalised(gram: NDArray, right_side: NDArray, penalties: NDArray) -> NDArray:
    """Solve ``(gram + penalty I) x = right_side`` for each penalty, giving (n, n_penalties, n_outputs)."""
    (cholesky_solve,) = get_lapack_funcs(["posv"], [gram])
    solved = []
    for penalty in penalties:
        system = gram.copy()
        system.flat[:: len(gram) + 1] += penalty
        solved.append(cholesky_solve(system.T, right_side, lower=True, overwrite_a=True)[1])
    return np.stack(solved, 1)

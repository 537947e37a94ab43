"""Select and weight the classical decoders by their out-of-fold predictions, which is stacking.

``ensemble.combine_solutions`` calls :func:`fit_decoder_weights` once each decoder is solved.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.logit_scaling import covariance_z_score, fit_logit_gains, fit_target_gains
from riemattn.classical.problem import RegressionProblem

# The z-score above which a decoder beats chance. A useless decoder passes about once in a hundred times.
SIGNIFICANT_Z_SCORE = 2.5
# If no decoder passes, one above this z-score gets a shrunk gain rather than none.
WEAK_Z_SCORE = 2.0
NATS_PER_DECODER = 3.0  # A further decoder must lower the total out-of-fold loss by this much.
# If no decoder passes, the logits get at least this standard deviation: near chance, but still a ranking.
MIN_LOGIT_STD = 0.15


class _Combination(NamedTuple):
    """The fitted combination of a subset of the decoders."""

    gains: NDArray  # (n_decoders,), zero outside the subset
    bias: NDArray  # (n_outputs,)
    loss: float  # The out-of-fold negative log-likelihood, in nats.


def fit_decoder_weights(
    out_of_fold: NDArray, problem: RegressionProblem
) -> tuple[NDArray, NDArray]:
    """Fit ``bias + sum_d gains[d] * out_of_fold[d]`` to the labels, by greedy forward selection.

    The candidates are the decoders that beat chance. The one that lowers the loss most is added and all the
    gains are fitted again, for as long as that saves ``NATS_PER_DECODER``.

    If no decoder beats chance, the first is used anyway. Each of the others gets a fraction of the gain
    that it would have alone, which rises from zero at ``WEAK_Z_SCORE`` to one at ``SIGNIFICANT_Z_SCORE``.

    Parameters
    ----------
    out_of_fold : ndarray of shape (n_decoders, n_trials, n_outputs)
        The out-of-fold predictions of each decoder, minus ``problem.prior``.
    problem : RegressionProblem
        The design matrix, weights and folds of the trials.

    Returns
    -------
    gains : ndarray of shape (n_decoders,)
        Non-negative, and zero for a decoder that is not used.
    bias : ndarray of shape (n_outputs,)
    """
    n_decoders = len(out_of_fold)
    if not problem.test_folds() or not out_of_fold.any():
        # Nothing could be cross-validated, as happens with one trial in each class.
        return np.ones(n_decoders), problem.prior
    residuals = problem.design - problem.mean
    z_scores = np.array(
        [covariance_z_score(outputs, residuals, problem.weights) for outputs in out_of_fold]
    )
    candidates = set(np.flatnonzero(z_scores > SIGNIFICANT_Z_SCORE).tolist())
    if not candidates:
        gain = max(1, MIN_LOGIT_STD / max(out_of_fold[0].std(), 1e-3)) if problem.as_logits else 1
        gains = gain * np.eye(n_decoders)[0]
        fractions = (z_scores - WEAK_Z_SCORE) / (SIGNIFICANT_Z_SCORE - WEAK_Z_SCORE)
        for decoder in (1 + np.flatnonzero(fractions[1:] > 0)).tolist():
            gains += fractions[decoder] * _fit_combination(out_of_fold, [decoder], problem).gains
        return gains, problem.prior
    selected: list[int] = []
    best = _Combination(np.zeros(0), problem.prior, np.inf)
    while candidates:
        fits = {
            decoder: _fit_combination(out_of_fold, [*selected, decoder], problem)
            for decoder in sorted(candidates)
        }
        winner = min(fits, key=lambda decoder: fits[decoder].loss)
        if fits[winner].loss > best.loss - NATS_PER_DECODER:
            break
        best = fits[winner]
        selected.append(winner)
        candidates.remove(winner)
    return best.gains, best.bias


def _fit_combination(
    out_of_fold: NDArray, subset: list[int], problem: RegressionProblem
) -> _Combination:
    """Fit the gains of the decoders at the indices ``subset``, and score their combination."""
    gains = np.zeros(len(out_of_fold))
    if problem.as_logits:
        gains[subset], bias, _ = fit_logit_gains(out_of_fold[subset], problem)
    else:
        bias = problem.prior
        residuals = problem.design - bias
        gains[subset] = fit_target_gains(out_of_fold[subset], residuals, problem.weights)
    outputs = bias + np.tensordot(gains, out_of_fold, 1)
    return _Combination(gains, bias, problem.negative_log_likelihood(outputs))

"""Sufficient statistics of a regression, whose size stays bounded however many trials are added.

They are stored by fold, so that a decoder can be cross-validated without its trials. ``ridge`` and
``templates`` fill them, and ``memory`` keeps them between calls of ``partial_fit``.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs

from riemattn.classical.problem import RegressionProblem

QR_BLOCK = 64  # The number of columns that LAPACK treats at once, chosen to fit the CPU's cache.


@dataclass(frozen=True, eq=False)
class FoldStatistics:
    """The sufficient statistics of the trials in each fold.

    For a ridge regression, a fold's array ``A`` has a row ``sqrt(weight) * [1, features, design]`` for each
    trial, and the solution depends only on ``A^T A``. Once a fold has as many trials as columns, ``A`` is
    replaced by the triangle ``R`` of its QR decomposition. As ``R^T R = A^T A``, nothing is lost, and the
    array grows no further. The templates store ordinary sums instead, by :meth:`with_sums`.

    Attributes
    ----------
    arrays : dict of int to ndarray
        The statistics of each fold.
    counts : dict of int to int
        The number of trials in each fold.
    """

    arrays: dict[int, NDArray] = field(default_factory=dict)
    counts: dict[int, int] = field(default_factory=dict)

    def with_rows(self, features: NDArray, problem: RegressionProblem) -> Self:
        """Return a ridge regression's statistics with the trials (n_trials, n_features) added."""
        arrays, counts = dict(self.arrays), dict(self.counts)
        for fold, members in problem.rows_by_fold().items():
            columns = [np.ones((len(members), 1)), features[members], problem.design[members]]
            rows = np.hstack(columns, dtype=features.dtype)
            rows *= np.sqrt(problem.weights[members, None]).astype(rows.dtype)
            arrays[fold] = _append_rows(arrays.get(fold, rows[:0]), rows)
            counts[fold] = counts.get(fold, 0) + len(members)
        return type(self)(arrays, counts)

    def with_sums(self, fold: int, sums: NDArray, n_trials: int) -> Self:
        """Return the statistics with ``sums`` over ``n_trials`` trials added to one fold's array."""
        arrays = self.arrays | {fold: self.arrays.get(fold, 0) + sums}
        return type(self)(arrays, self.counts | {fold: self.counts.get(fold, 0) + n_trials})

    def without(self, test_fold: int | None) -> tuple[list[NDArray], int]:
        """Return the arrays of all the folds except ``test_fold``, and the number of trials in them."""
        folds = sorted(self.arrays.keys() - {test_fold})
        return [self.arrays[fold] for fold in folds], sum(self.counts[fold] for fold in folds)


def _append_rows(earlier: NDArray, rows: NDArray) -> NDArray:
    """Stack ``rows`` under ``earlier``, and keep only their QR triangle once there are enough rows."""
    n_columns = rows.shape[1]
    if len(earlier) < n_columns:  # `earlier` still has one row for each trial.
        rows = np.vstack([earlier, rows]) if len(earlier) else rows
        if len(rows) < n_columns:
            return rows
        earlier = np.zeros((n_columns, n_columns), rows.dtype)
    # `tpqrt` computes the QR decomposition of a triangle with further rows beneath it.
    (update_qr,) = get_lapack_funcs(["tpqrt"], [rows])
    return update_qr(0, min(QR_BLOCK, n_columns), earlier, rows)[0]

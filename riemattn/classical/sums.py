"""All that a ridge regression needs to know of any number of trials, fold by fold."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs

from riemattn.classical.problem import RegressionProblem

QR_BLOCK = 64  # Columns that LAPACK treats at once, which fit the cache.


@dataclass(frozen=True, eq=False)
class FoldStatistics:
    """Some ``arrays`` that sum up the trials of each fold, and the ``counts`` of those trials.

    For a ridge regression the array has rows ``sqrt(weight) * [1, features, design]``, whose
    products ``rows.T @ rows`` are all the sums that it needs. Once a fold has as many trials as
    columns, its rows give way to the triangle of their QR decomposition. That has the same
    products, and grows no further.
    """

    arrays: dict[int, NDArray] = field(default_factory=dict)
    counts: dict[int, int] = field(default_factory=dict)

    def with_rows(self, features: NDArray, problem: RegressionProblem) -> Self:
        """Add trials, by their features (n_trials, n_features), for a ridge regression."""
        arrays, counts = dict(self.arrays), dict(self.counts)
        for fold, members in problem.by_fold().items():
            columns = [np.ones((len(members), 1)), features[members], problem.design[members]]
            rows = np.hstack(columns, dtype=features.dtype)
            rows *= np.sqrt(problem.weights[members, None]).astype(rows.dtype)
            arrays[fold] = _stacked(arrays.get(fold, rows[:0]), rows)
            counts[fold] = counts.get(fold, 0) + len(members)
        return type(self)(arrays, counts)

    def plus(self, fold: int, sums: NDArray, count: int) -> Self:
        """Add the plain sums over some trials of one fold."""
        arrays = self.arrays | {fold: self.arrays.get(fold, 0) + sums}
        return type(self)(arrays, self.counts | {fold: self.counts.get(fold, 0) + count})

    def without(self, fold: int | None) -> tuple[list[NDArray], int]:
        """Give the arrays of the other folds, and the number of their trials."""
        others = sorted(self.arrays.keys() - {fold})
        return [self.arrays[each] for each in others], sum(self.counts[each] for each in others)


def _stacked(earlier: NDArray, rows: NDArray) -> NDArray:
    """Join two sets of rows, in no more rows than there are columns."""
    width = rows.shape[1]
    if len(earlier) < width:  # It is no triangle yet.
        rows = np.vstack([earlier, rows]) if len(earlier) else rows
        if len(rows) < width:
            return rows
        earlier = np.zeros((width, width), rows.dtype)
    (update_qr,) = get_lapack_funcs(["tpqrt"], [rows])
    return update_qr(0, min(QR_BLOCK, width), earlier, rows)[0]

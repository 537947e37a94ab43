"""The ``Recenter`` transformer, which removes the shift in covariance between sessions or subjects.

``preparation.matrices`` also fits one, to whiten the matrices that a network takes as input.
"""

import math
import warnings
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from riemattn.features.base import Transformer, apply_type_gains
from riemattn.features.covariances import estimate_matrices, sample_covariances
from riemattn.features.matrices import read_by_band, relative_precision, stack_by_trial
from riemattn.features.rank import RANK_TOLERANCE, PrincipalSubspace, project_and_floor
from riemattn.geometry.affine import riemannian_mean
from riemattn.geometry.spectral import invsqrtm
from riemattn.inputs.amplitude import channel_type_gains
from riemattn.inputs.annotated import annotated
from riemattn.inputs.axes import are_matrices
from riemattn.inputs.epochs import run_indices
from riemattn.inputs.reading import TrialsLike, check_finite, open_trials
from riemattn.inputs.rules import integer, one_of
from riemattn.inputs.targets import read_labels
from riemattn.inputs.trials import Trials


class Recenter(Transformer):
    """Whiten trials or covariance matrices by the mean of their own session or subject.

    **This uses unlabelled test data**: ``transform`` estimates the mean from the trials that it is
    given, so a trial's result depends on the others in its group. Report it as such.

    Each of the ``groups`` is recentred separately. Without ``groups``, each Epochs of a list is a group,
    and any other X is a single group. If ``fit`` was given ``X_target_unlabeled``, the mean of these
    trials is a fixed reference instead, which the trials that are transformed later do not affect. The
    transformer requests ``subjects`` and ``X_target_unlabeled`` through metadata routing by default, so
    MOABB's cross-subject evaluation passes them.

    Parameters
    ----------
    metric : {"auto", "riemann", "euclid"}, default="auto"
        The kind of mean. "auto" is affine-invariant for matrices, and arithmetic for trials (Euclidean
        alignment). Matrices of lower rank than their mean always get the arithmetic mean.
    min_trials : int, default=10
        A group with fewer trials is whitened by the fitted reference instead.

    Attributes
    ----------
    whitening_ : ndarray of shape (n_bands, n_channels, n_channels)
        The inverse square root of the fitted reference, zero where the data have no variance.
    takes_matrices_ : bool
        Whether ``fit`` saw symmetric matrices rather than trials.

    See Also
    --------
    MAttClassifier.adapt : With ``align=True``, aligns a subject by calibration trials alone.

    References
    ----------
    Zanini et al. (2018), "Transfer Learning: A Riemannian Geometry Framework With Applications
    to Brain-Computer Interfaces". https://hal.archives-ouvertes.fr/hal-01923278

    Examples
    --------
    >>> from riemattn import Recenter
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> Recenter().fit_transform(X, groups=[1] * 60 + [2] * 60).shape
    (120, 8, 256)
    """

    _rules = {"metric": one_of("auto", "riemann", "euclid"), "min_trials": integer(1)}
    _depends_on_unit = False
    __metadata_request__fit = {"groups": True, "subjects": True, "X_target_unlabeled": True}
    __metadata_request__transform = {"groups": True}
    # Defaults for a pickle that lacks these fitted attributes.
    has_target_ = False  # Whether the reference is the mean of `X_target_unlabeled`.
    n_groups_ = 1  # The number of groups in `fit`.

    def __init__(self, metric: str = "auto", min_trials: int = 10) -> None:
        self.metric = metric
        self.min_trials = min_trials

    def fit(
        self,
        X: TrialsLike,
        y: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        X_target_unlabeled: TrialsLike | None = None,
    ) -> Self:
        """Find the reference for groups that are too small to have their own.

        Parameters
        ----------
        X : array-like or mne.Epochs
            Trials (n_trials, n_channels, n_times[, n_bands]) or matrices (n_trials[, n_bands], n, n).
        y : array-like of shape (n_trials,), optional
            Used only to warn if recentring would remove the differences between the classes.
        groups, subjects : array-like of shape (n_trials,), optional
            The session or subject of each trial, for ``fit_transform``. ``subjects`` is MOABB's
            name, and is used if there are no ``groups``.
        X_target_unlabeled : array-like or mne.Epochs, optional
            Trials of the test subject, whose mean becomes the reference for every later call
            without ``groups``. A Pipeline passes them unprocessed, unless it is made with
            ``transform_input=["X_target_unlabeled"]``.

        Returns
        -------
        self
            The transformer.
        """
        trials = self._read_to_fit(X, y)
        group_rows = rows_by_group(_resolve_groups(X, groups, subjects), len(trials))
        if _has_single_label_groups(group_rows, y):
            warnings.warn(
                f"Most of the {len(group_rows)} groups hold only one class or target, so recentring them "
                "removes what tells the classes apart. Use groups that each hold all the classes, such "
                "as subjects, or leave Recenter out.",
                stacklevel=2,
            )
        takes_matrices = are_matrices(trials)
        target = self._read_target(X_target_unlabeled, trials, takes_matrices)
        reference_trials = apply_type_gains(target or trials, channel_type_gains(trials))
        self._set_fitted(
            trials,
            whitening_=self._whitening(reference_trials).numpy(),
            takes_matrices_=takes_matrices,
            has_target_=target is not None,
            n_groups_=len(group_rows),
        )
        return self

    def transform(self, X: TrialsLike, groups: ArrayLike | None = None) -> NDArray:
        """Whiten each group by its mean.

        Parameters
        ----------
        X : array-like or mne.Epochs
            Trials or matrices, as in ``fit``.
        groups : array-like of shape (n_trials,), optional
            The session or subject of each trial.

        Returns
        -------
        ndarray of the shape of X
            The whitened trials or matrices, which have no unit, in float64.
        """
        if groups is None and self.has_target_:
            return self._recentred(X, None, min_trials=math.inf)
        return self._recentred(X, _resolve_groups(X, groups), self.min_trials)

    def fit_transform(
        self,
        X: TrialsLike,
        y: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        X_target_unlabeled: TrialsLike | None = None,
    ) -> NDArray:
        """Fit, and whiten each training group by its mean. The arguments are those of :meth:`fit`.

        Returns
        -------
        ndarray of the shape of X
            The whitened trials or matrices, which have no unit, in float64.
        """
        groups = _resolve_groups(X, groups, subjects)
        self.fit(X, y, groups, X_target_unlabeled=X_target_unlabeled)
        return self._recentred(X, groups, self.min_trials)

    @property
    def _takes_matrices(self) -> bool:
        return self.takes_matrices_

    def _recentred(self, X: TrialsLike, groups: ArrayLike | None, min_trials: float) -> NDArray:
        """Whiten each group by its own mean, or by the fitted one if it has under ``min_trials`` trials."""
        trials = self._read_to_transform(X)
        result = np.empty(trials.shape)
        for rows in rows_by_group(groups, len(trials)):
            group = trials.select(rows)
            W = self._whitening(group) if len(rows) >= min_trials else self._fitted_whitening(group)
            if self.takes_matrices_:
                whitened = W[:, None] @ read_by_band(group) @ W[:, None]
                result[rows] = stack_by_trial(whitened, has_bands=len(trials.shape) == 4)
            else:
                for span in group.spans():
                    chunk = group.read(span)
                    bands = np.moveaxis(chunk.reshape(*chunk.shape[:3], -1), 3, 1)
                    result[rows[span]] = np.moveaxis(W.numpy() @ bands, 1, 3).reshape(chunk.shape)
        result = result.reshape(X.shape) if isinstance(X, np.ndarray) else result
        return annotated(result, X, trials.sfreq, recentred=True)

    def _fitted_whitening(self, group: Trials) -> Tensor:
        """Return ``whitening_`` as a tensor, and warn if it may not suit ``group``."""
        self._warn_of_other_unit(group)
        if self.n_groups_ > 1 and not self.has_target_:
            warnings.warn(
                "A group has fewer trials than `min_trials`, so its reference is the mean of all the "
                "training groups, which may suit none. Give `fit` some of its trials as "
                "`X_target_unlabeled`, or use an estimator with `align=True`.",
                stacklevel=4,
            )
        return torch.from_numpy(self.whitening_.copy())

    def _read_target(self, X: TrialsLike, trials: Trials, takes_matrices: bool) -> Trials | None:
        """Read ``X_target_unlabeled`` in the form of the training trials; None if absent or unusable."""
        if X is None:
            return None
        target = open_trials(X, trials.ch_names, self._shapes, keep_axes=len(trials.shape) == 4)
        check_finite(target)
        if takes_matrices and not are_matrices(target):
            target = _covariances(target)
        if target.shape[1:] == trials.shape[1:]:
            return target
        warnings.warn(
            f"X_target_unlabeled is not used: its trials have the shape {target.shape[1:]}, not "
            f'{trials.shape[1:]}. Make the Pipeline with transform_input=["X_target_unlabeled"].',
            stacklevel=3,
        )
        return None

    def _whitening(self, trials: Trials) -> Tensor:
        """Compute the inverse square root (n_bands, n, n) of each band's mean covariance."""
        is_matrices = are_matrices(trials)
        matrices = trials if is_matrices else _covariances(trials)
        is_riemannian = self.metric == "riemann" or (self.metric == "auto" and is_matrices)
        precision = relative_precision(matrices)
        return torch.stack(
            [_band_whitening(band, precision, is_riemannian) for band in read_by_band(matrices)]
        )


def _band_whitening(matrices: Tensor, precision: float, is_riemannian: bool) -> Tensor:
    """Compute the inverse square root (n, n) of the mean of covariance matrices (n_matrices, n, n).

    It is computed within the range of the mean, and is zero on the null space. The Riemannian mean needs
    matrices of full rank in that range, so the arithmetic mean replaces it for matrices of lower rank.
    """
    subspace = PrincipalSubspace(matrices, precision)
    basis = subspace.basis[:, : subspace.mean_rank]
    variances = subspace.variances[: subspace.mean_rank]
    reduced_whitening = variances.rsqrt().diag()
    if is_riemannian and 0 < subspace.rank == subspace.mean_rank:
        reduced = project_and_floor(matrices, basis, float(variances[0]), RANK_TOLERANCE)
        reduced_whitening = invsqrtm(riemannian_mean(reduced))
    return subspace.directions[:, : subspace.mean_rank] @ reduced_whitening @ basis.T


def _covariances(trials: Trials) -> Trials:
    return Trials(estimate_matrices(sample_covariances, trials), np.arange(len(trials)))


def _resolve_groups(X: TrialsLike, *candidates: ArrayLike | None) -> ArrayLike | None:
    """Return the first candidate that is not None, or else each trial's run if X is a list of Epochs."""
    return next((groups for groups in candidates if groups is not None), run_indices(X))


def rows_by_group(groups: ArrayLike | None, n_trials: int) -> list[NDArray]:
    """Return the row indices of each group. Without groups, all the trials are one group."""
    labels = np.zeros(n_trials) if groups is None else read_labels(groups, n_trials, "groups")
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _has_single_label_groups(group_rows: list[NDArray], y: ArrayLike | None) -> bool:
    """Check whether the labels vary, but are constant within most of two or more groups."""
    if (
        y is None
        or len(group_rows) < 2
        or len(labels := np.asarray(y)) != sum(map(len, group_rows))
    ):
        return False
    n_single_label = sum(bool((labels[rows] == labels[rows[0]]).all()) for rows in group_rows)
    return n_single_label > len(group_rows) / 2 and bool((labels != labels[0]).any())

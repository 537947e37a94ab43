"""Undo the drift between sessions and subjects."""

import math
import warnings
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from riemattn.features.base import Transformer, balanced
from riemattn.features.covariances import per_band, sample_covariances
from riemattn.features.matrices import (
    by_band,
    by_trial,
    precision_of,
)
from riemattn.features.rank import RANK_TOLERANCE, Subspace, project
from riemattn.geometry.affine import riemannian_mean
from riemattn.geometry.spectral import invsqrtm
from riemattn.inputs.amplitude import channel_type_gains
from riemattn.inputs.annotated import annotated
from riemattn.inputs.axes import are_matrices
from riemattn.inputs.epochs import runs_of
from riemattn.inputs.reading import check_finite, open_trials
from riemattn.inputs.rules import integer, one_of
from riemattn.inputs.targets import read_labels
from riemattn.inputs.trials import Trials


class Recenter(Transformer):
    """Whiten trials or covariance matrices by the mean of their own session or subject.

    **This uses unlabelled test data**: ``transform`` estimates the mean from the trials that it is
    given, so a trial's result depends on the others in its group. Report it as such.

    With ``groups`` each group is recentred; without, each Epochs of a list, or else the whole call.
    If ``fit`` was given ``X_target_unlabeled``, their mean is a fixed reference instead, and the
    trials that are transformed later have no part in it. Under MOABB's cross-subject evaluation it
    requests ``subjects`` and ``X_target_unlabeled`` by itself.

    Parameters
    ----------
    metric : {"auto", "riemann", "euclid"}, default="auto"
        The mean. "auto" is affine-invariant for matrices, and arithmetic for trials (Euclidean
        alignment). Matrices of lower rank than their mean always get the arithmetic one.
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
    MAttClassifier.adapt : With ``align=True``, aligns a person by their calibration trials alone.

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
    _minds_the_unit = False
    __metadata_request__fit = {"groups": True, "subjects": True, "X_target_unlabeled": True}
    __metadata_request__transform = {"groups": True}
    # Older releases did not note these.
    has_target_ = False
    n_groups_ = 1

    def __init__(self, metric: str = "auto", min_trials: int = 10) -> None:
        self.metric = metric
        self.min_trials = min_trials

    def fit(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        subjects: Any = None,
        X_target_unlabeled: Any = None,
    ) -> Self:
        """Find the reference for groups that are too small to have their own.

        Parameters
        ----------
        X : array-like or mne.Epochs
            Trials (n_trials, n_channels, n_times[, n_bands]) or matrices (n_trials[, n_bands], n, n).
        y : array-like of shape (n_trials,), optional
            Only read to warn if recentring would remove the classes.
        groups, subjects : array-like of shape (n_trials,), optional
            The session or subject of each trial, for ``fit_transform``. ``subjects`` is MOABB's
            name, and is used if there are no ``groups``.
        X_target_unlabeled : array-like or mne.Epochs, optional
            Trials of the test subject, whose mean becomes the reference for every later call
            without ``groups``. A Pipeline passes them unprocessed, unless told
            ``transform_input=["X_target_unlabeled"]``.

        Returns
        -------
        self
            The transformer.
        """
        trials = self._read_to_fit(X, y)
        members = rows_by_group(_groups_of(X, groups, subjects), len(trials))
        if has_pure_groups(members, y):
            warnings.warn(
                f"Most of the {len(members)} groups hold only one class or target, so recentring them "
                "removes what tells the classes apart. Use groups that each hold all the classes, such "
                "as subjects, or leave Recenter out.",
                stacklevel=2,
            )
        takes_matrices = are_matrices(trials)
        target = self._target(X_target_unlabeled, trials, takes_matrices)
        self._remember(
            trials,
            whitening_=self._whitening(
                balanced(target or trials, channel_type_gains(trials))
            ).numpy(),
            takes_matrices_=takes_matrices,
            has_target_=target is not None,
            n_groups_=len(members),
        )
        return self

    def transform(self, X: Any, groups: Any = None) -> NDArray:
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
            Without unit, in float64.
        """
        if groups is None and self.has_target_:
            return self._recentred(X, None, min_trials=math.inf)
        return self._recentred(X, _groups_of(X, groups), self.min_trials)

    def fit_transform(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        subjects: Any = None,
        X_target_unlabeled: Any = None,
    ) -> NDArray:
        """Fit, and whiten each training group by its mean. The arguments are those of :meth:`fit`.

        Returns
        -------
        ndarray of the shape of X
            Without unit, in float64.
        """
        groups = _groups_of(X, groups, subjects)
        self.fit(X, y, groups, X_target_unlabeled=X_target_unlabeled)
        return self._recentred(X, groups, self.min_trials)

    @property
    def _takes_matrices(self) -> bool:
        return self.takes_matrices_

    def _recentred(self, X: Any, groups: ArrayLike | None, min_trials: float) -> NDArray:
        trials = self._read(X)
        result = np.empty(trials.shape)
        for rows in rows_by_group(groups, len(trials)):
            group = trials.select(rows)
            W = self._whitening(group) if len(rows) >= min_trials else self._reference_for(group)
            if self.takes_matrices_:
                result[rows] = by_trial(
                    W[:, None] @ by_band(group) @ W[:, None], len(trials.shape) == 4
                )
            else:
                for span in group.spans():
                    chunk = group.read(span)
                    bands = np.moveaxis(chunk.reshape(*chunk.shape[:3], -1), 3, 1)
                    result[rows[span]] = np.moveaxis(W.numpy() @ bands, 1, 3).reshape(chunk.shape)
        result = result.reshape(X.shape) if isinstance(X, np.ndarray) else result
        return annotated(result, X, trials.sfreq, recentred=True)

    def _reference_for(self, group: Trials) -> Tensor:
        self._warn_of_other_unit(group)
        if self.n_groups_ > 1 and not self.has_target_:
            warnings.warn(
                "A group has fewer trials than `min_trials`, so its reference is the mean of all the "
                "training groups, which may suit none. Give `fit` some of its trials as "
                "`X_target_unlabeled`, or use an estimator with `align=True`.",
                stacklevel=4,
            )
        return torch.from_numpy(self.whitening_.copy())

    def _target(self, X: Any, trials: Trials, takes_matrices: bool) -> Trials | None:
        if X is None:
            return None
        check_finite(
            target := open_trials(X, trials.ch_names, self._shapes, len(trials.shape) == 4)
        )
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
        is_matrices = are_matrices(trials)
        matrices = trials if is_matrices else _covariances(trials)
        is_riemannian = self.metric == "riemann" or (self.metric == "auto" and is_matrices)
        precision = precision_of(matrices)
        return torch.stack(
            [_band_whitening(band, precision, is_riemannian) for band in by_band(matrices)]
        )


def _band_whitening(matrices: Tensor, precision: float, is_riemannian: bool) -> Tensor:
    space = Subspace(matrices, precision)
    basis, variances = space.basis[:, : space.mean_rank], space.variances[: space.mean_rank]
    inner = variances.rsqrt().diag()
    if is_riemannian and 0 < space.rank == space.mean_rank:
        inner = invsqrtm(
            riemannian_mean(project(matrices, basis, float(variances[0]), RANK_TOLERANCE))
        )
    return space.directions[:, : space.mean_rank] @ inner @ basis.T


def _covariances(trials: Trials) -> Trials:
    return Trials(per_band(sample_covariances, trials), np.arange(len(trials)))


def _groups_of(X: Any, *given: ArrayLike | None) -> ArrayLike | None:
    return next((groups for groups in given if groups is not None), runs_of(X))


def rows_by_group(groups: ArrayLike | None, n_trials: int) -> list[NDArray]:
    """List the rows of each group. Without groups, all the trials are one."""
    labels = np.zeros(n_trials) if groups is None else read_labels(groups, n_trials, "groups")
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def has_pure_groups(groups: list[NDArray], y: ArrayLike | None) -> bool:
    """Tell whether most of several groups hold one class or target each."""
    if y is None or len(groups) < 2 or len(labels := np.asarray(y)) != sum(map(len, groups)):
        return False
    n_pure = sum(bool((labels[rows] == labels[rows[0]]).all()) for rows in groups)
    return n_pure > len(groups) / 2 and bool((labels != labels[0]).any())

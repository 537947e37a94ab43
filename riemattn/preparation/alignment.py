"""Give each person's trials the mean covariance of all (compare He and Wu, 2020)."""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.cleaning.channels import FLAT
from riemattn.features.covariances import per_band, sample_covariances
from riemattn.features.recenter import rows_by_group
from riemattn.geometry.spectral import invsqrtm, sqrtm
from riemattn.inputs.balance import LabelMoments
from riemattn.inputs.layout import Layout
from riemattn.inputs.parts import FittedPart
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials

ALIGNMENT_SHRINKAGE = 0.01  # Keeps directions without variance from being magnified.
LOUDEST = 3.0  # A trial counts with at most so many times the typical power, lest artefacts decide.
PRIOR_TRIALS = 0.5  # The common mean counts as so many, which steadies a reference from very few.
FEWEST_TRIALS = 4  # The mean of fewer differs from the subject's by as much as a trial's noise.
ALIGNMENT_VALUES = 2**22  # Of a group. More hardly move its mean.


@dataclass(frozen=True, eq=False)
class Alignment(FittedPart):
    """Maps a subject's trials by whitening with their mean covariance and colouring with the common one.

    So aligned trials keep their channels and their unit, and a subject who cannot be aligned is left
    as they are. Every map, in training and in ``adapt``, comes from :meth:`map_of`.

    Attributes
    ----------
    gains : ndarray of shape (n_channels,)
        Scale the channels to an amplitude of one.
    mean : ndarray of shape (n_bands, n_channels, n_channels)
        The common mean covariance of the scaled channels.
    label_mean : ndarray of shape (n_outputs,), or None
        The proportions of the classes, or the mean target, in the trials that gave ``mean``. Release
        0.3.0 did not save it.
    """

    gains: NDArray
    mean: NDArray
    label_mean: NDArray | None = None

    @classmethod
    def learn(
        cls, data: TrainingSet, layout: Layout, design: NDArray, moments: LabelMoments
    ) -> Self:
        """Average the means of the groups, given the design (n_trials, n_outputs) and its moments."""
        sample = _covariances(data.trials.select(data.trials.sample(ALIGNMENT_VALUES)), layout)
        variances = np.median(np.einsum("tbcc->tc", sample), 0)
        gains = 1 / np.sqrt(np.where(variances > 0, variances, variances.max() or 1))
        groups = rows_by_group(data.groups, len(data))
        weights = [moments.balancing_weights(design[rows].astype(float)) for rows in groups]
        means = np.array(
            [
                _mean(data.trials.select(rows), layout, gains, own_weights)
                for rows, own_weights in zip(groups, weights, strict=True)
            ]
        )
        sizes = _sizes(means)
        return cls(gains, _regularised((means / sizes).mean(0) * np.median(sizes, 0)), moments.mean)

    def map_of(
        self, trials: Trials, layout: Layout, design: NDArray, moments: LabelMoments
    ) -> NDArray:
        """Find the map (n_bands, n_channels, n_channels) for one subject's trials.

        The trials are weighted so that their design (n_trials, n_outputs) has the mean of training,
        lest the map remove a class. If that cannot be done, or the trials are too few, the map is
        the identity and a warning says so. A flat channel is not mixed with the others or magnified.
        """
        if self.label_mean is not None:
            moments = moments._replace(mean=self.label_mean)
        weights = moments.balancing_weights(design.astype(float))
        identity = np.broadcast_to(np.eye(len(self.gains)), self.mean.shape)
        if len(trials) < FEWEST_TRIALS or not moments.is_balanced(design, weights):
            warnings.warn(
                "A group or a calibration is left unaligned, as it has too few of the classes, too "
                f"narrow a range of targets, or under {FEWEST_TRIALS} trials. In such trials `align` "
                "removes what tells the classes apart. Pass trials of all the classes together, or "
                "set `align=False`.",
                stacklevel=2,
            )
            return identity.copy()
        own = _mean(trials, layout, self.gains, weights)
        # A channel that was flat in training has only the regularisation as its variance.
        variances = np.einsum("bcc->c", self.mean)
        is_live = own.any((0, 1)) & (variances > ALIGNMENT_SHRINKAGE * variances.mean())
        if not is_live.any():
            return identity.copy()
        live = np.ix_(np.arange(len(own)), is_live, is_live)
        own, common = _regularised(own[live]), self.mean[live]
        ratio, n_trials = _sizes(own) / _sizes(common), weights.sum() ** 2 / (weights @ weights)
        own = (n_trials * own + PRIOR_TRIALS * ratio * common) / (n_trials + PRIOR_TRIALS)
        # A flat channel follows the subject's overall amplitude.
        scaled = identity / np.sqrt(ratio)
        scaled[live] = (sqrtm(torch.from_numpy(common)) @ invsqrtm(torch.from_numpy(own))).numpy()
        return scaled * self.gains / self.gains[:, None]

    def by_group(
        self, data: TrainingSet, layout: Layout, design: NDArray, moments: LabelMoments
    ) -> TrainingSet:
        """Align each group of a training set. Without groups it stays as it is."""
        if data.groups is None:
            return data
        maps, owners = [], np.zeros(len(data.trials.data), int)
        for index, rows in enumerate(rows_by_group(data.groups, len(data))):
            maps.append(self.map_of(data.trials.select(rows), layout, design[rows], moments))
            owners[data.trials.rows[rows]] = index
        return replace(data, trials=mapped(data.trials, layout, np.array(maps), owners))


def mapped(trials: Trials, layout: Layout, maps: NDArray, owners: NDArray | None = None) -> Trials:
    """View trials under maps (n_maps, n_bands, n, n): those of ``owners`` (n_stored,), or the first."""
    owners = np.zeros(len(trials.data), int) if owners is None else owners
    return replace(trials, data=_Mapped(trials.data, layout.are_matrices, maps, owners))  # type: ignore[arg-type]


class _Mapped:
    """An array that is indexed by rows, and maps them as they are read."""

    dtype = np.dtype(np.float64)

    def __init__(self, data: NDArray, are_matrices: bool, maps: NDArray, owners: NDArray) -> None:
        self.data, self.are_matrices, self.maps, self.owners = data, are_matrices, maps, owners
        self.shape = data.shape

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: NDArray) -> NDArray:
        chunk, maps = self.data[rows], self.maps[self.owners[rows]]
        if self.are_matrices:
            return (maps @ chunk.reshape(maps.shape) @ maps.mT).reshape(chunk.shape)
        bands = np.moveaxis(chunk.reshape(*chunk.shape[:3], -1), 3, 1)
        return np.moveaxis(maps @ bands, 1, 3).reshape(chunk.shape)


def _covariances(trials: Trials, layout: Layout) -> NDArray:
    """Give the covariances (n_trials, n_bands, n, n) of signals, or the matrices themselves."""
    matrices = trials.read() if layout.are_matrices else per_band(sample_covariances, trials)
    return matrices.reshape(len(trials), -1, layout.n_channels, layout.n_channels)


def _mean(trials: Trials, layout: Layout, gains: NDArray, weights: NDArray) -> NDArray:
    """Average the scaled covariances (n_bands, n, n), each channel's over the trials in which it is live.

    A channel that is flat in most of the trials gets zeros.
    """
    if (n_affordable := len(trials.sample(ALIGNMENT_VALUES))) < len(trials):
        # Draw by weight, since a regular stride could fall in step with the classes.
        drawn = np.random.default_rng(0).choice(
            len(trials), n_affordable, p=weights / weights.sum()
        )
        rows, weights = np.unique(drawn, return_counts=True)
        trials = trials.select(rows)
    matrices = _covariances(trials, layout) * np.outer(gains, gains)
    variances = np.einsum("tbcc->tc", matrices)
    is_live = variances > FLAT * np.median(variances, 1, keepdims=True).clip(max=1)
    if not (weights := weights * is_live.any(1)).any():
        return np.zeros(matrices.shape[1:])
    sizes = _sizes(matrices)
    typical = np.exp(np.average(np.log(sizes), 0, weights))
    mean = np.average(matrices * np.minimum(1, LOUDEST * typical / sizes), 0, weights)
    live_fraction = np.average(is_live, 0, weights)
    factors = np.where(live_fraction >= 0.5, live_fraction.clip(0.5) ** -0.5, 0)
    return mean * np.outer(factors, factors)


def _regularised(mean: NDArray) -> NDArray:
    return mean + ALIGNMENT_SHRINKAGE * _sizes(mean) * np.eye(mean.shape[-1])


def _sizes(matrices: NDArray) -> NDArray:
    """Give the mean variance (..., 1, 1) of matrices (..., n, n), above zero."""
    return (np.einsum("...cc->...", matrices) / matrices.shape[-1]).clip(1e-12)[..., None, None]

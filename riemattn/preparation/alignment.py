"""Align subjects, by mapping each one's trials to a common mean covariance (compare He and Wu, 2020).

With ``align=True``, ``Model`` aligns each group of the training set, and ``adapt`` aligns a new subject.
In this module, ``design`` (n_trials, n_outputs) is the design matrix of one-hot labels or standardised
targets, and ``moments`` holds its mean and variance in training.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.cleaning.channels import MAX_FLAT_THRESHOLD
from riemattn.features.covariances import estimate_matrices, sample_covariances
from riemattn.features.recenter import rows_by_group
from riemattn.geometry.spectral import invsqrtm, sqrtm
from riemattn.inputs.balance import LabelMoments
from riemattn.inputs.layout import Layout
from riemattn.inputs.parts import FittedPart
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials

ALIGNMENT_SHRINKAGE = 0.01  # Keeps directions without variance from being magnified.
# A trial enters a mean with at most this multiple of the typical power, so that artefacts cannot dominate.
MAX_POWER_RATIO = 3.0
# A subject's mean is shrunk towards the common mean, which counts as this many trials.
PRIOR_TRIALS = 0.5
MIN_TRIALS = 4  # The mean of fewer trials is too noisy to align by.
# A group's mean is estimated from about this many values at most. More hardly change it.
MAX_ALIGNMENT_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class Alignment(FittedPart):
    """The common mean covariance of the training groups, and the maps that align a subject to it.

    A subject with mean covariance ``S`` is mapped by ``C^(1/2) S^(-1/2)``, where ``C`` is the common
    mean. Because the trials are recoloured and not only whitened, they keep their channels and their
    unit, and a subject who cannot be aligned can be left as they are. Every map, in training and in
    ``adapt``, comes from :meth:`compute_map`.

    Attributes
    ----------
    gains : ndarray of shape (n_channels,)
        The factors that scale the channels to an amplitude of one.
    mean : ndarray of shape (n_bands, n_channels, n_channels)
        The common mean covariance of the scaled channels.
    label_mean : ndarray of shape (n_outputs,), or None
        The proportions of the classes, or the mean target, in the trials that gave ``mean``. None if the
        saved file lacks it.
    """

    gains: NDArray
    mean: NDArray
    label_mean: NDArray | None = None

    @classmethod
    def learn(
        cls, data: TrainingSet, layout: Layout, design: NDArray, moments: LabelMoments
    ) -> Self:
        """Estimate the common mean covariance, as the average of the groups' means.

        Each group's mean is normalised by its power first, so that all groups count equally.
        """
        sample = _covariances(data.trials.select(data.trials.sample(MAX_ALIGNMENT_VALUES)), layout)
        variances = np.median(np.einsum("tbcc->tc", sample), 0)
        gains = 1 / np.sqrt(np.where(variances > 0, variances, variances.max() or 1))
        groups = rows_by_group(data.groups, len(data))
        weights = [moments.balancing_weights(design[rows].astype(float)) for rows in groups]
        means = np.array(
            [
                _mean_covariance(data.trials.select(rows), layout, gains, group_weights)
                for rows, group_weights in zip(groups, weights, strict=True)
            ]
        )
        powers = _mean_variance(means)
        common = (means / powers).mean(0) * np.median(powers, 0)
        return cls(gains, _regularised(common), moments.mean)

    def compute_map(
        self, trials: Trials, layout: Layout, design: NDArray, moments: LabelMoments
    ) -> NDArray:
        """Compute the map (n_bands, n_channels, n_channels) that aligns one subject's trials.

        The trials are weighted to have the class proportions or the mean target of training, because the
        map would otherwise remove what distinguishes a class. If no weights achieve that, or the trials
        are too few, this warns and returns the identity. A flat channel is neither mixed with the other
        channels nor magnified.
        """
        if self.label_mean is not None:
            moments = moments._replace(mean=self.label_mean)
        weights = moments.balancing_weights(design.astype(float))
        identity = np.broadcast_to(np.eye(len(self.gains)), self.mean.shape)
        if len(trials) < MIN_TRIALS or not moments.is_balanced(design, weights):
            warnings.warn(
                "A group or a calibration is left unaligned, as it has too few of the classes, too "
                f"narrow a range of targets, or under {MIN_TRIALS} trials. In such trials `align` "
                "removes what tells the classes apart. Pass trials of all the classes together, or "
                "set `align=False`.",
                stacklevel=2,
            )
            return identity.copy()
        subject = _mean_covariance(trials, layout, self.gains, weights)
        # A channel that was flat in training has only the regularisation as its variance.
        variances = np.einsum("bcc->c", self.mean)
        is_live = subject.any((0, 1)) & (variances > ALIGNMENT_SHRINKAGE * variances.mean())
        if not is_live.any():
            return identity.copy()
        live = np.ix_(np.arange(len(subject)), is_live, is_live)
        subject, common = _regularised(subject[live]), self.mean[live]
        power_ratio = _mean_variance(subject) / _mean_variance(common)
        n_effective = weights.sum() ** 2 / (weights @ weights)
        prior = PRIOR_TRIALS * power_ratio * common
        subject = (n_effective * subject + prior) / (n_effective + PRIOR_TRIALS)
        # A flat channel is only rescaled, by the subject's overall amplitude.
        scaled_map = identity / np.sqrt(power_ratio)
        recolouring = sqrtm(torch.from_numpy(common)) @ invsqrtm(torch.from_numpy(subject))
        scaled_map[live] = recolouring.numpy()
        # Convert the map from the scaled channels back to the trials' own unit.
        return scaled_map * self.gains / self.gains[:, None]

    def by_group(
        self, data: TrainingSet, layout: Layout, design: NDArray, moments: LabelMoments
    ) -> TrainingSet:
        """Align each group of a training set by its own map. Without groups, return the set unchanged."""
        if data.groups is None:
            return data
        maps, map_indices = [], np.zeros(len(data.trials.data), int)
        for index, rows in enumerate(rows_by_group(data.groups, len(data))):
            maps.append(self.compute_map(data.trials.select(rows), layout, design[rows], moments))
            map_indices[data.trials.rows[rows]] = index
        return replace(data, trials=mapped(data.trials, layout, np.array(maps), map_indices))


def mapped(
    trials: Trials, layout: Layout, maps: NDArray, map_indices: NDArray | None = None
) -> Trials:
    """Return a lazy view of the trials, in which each is multiplied by one of ``maps``.

    ``maps`` has the shape (n_maps, n_bands, n_channels, n_channels). ``map_indices`` (n_stored,) selects
    the map for each row of ``trials.data``; by default all rows get the first.
    """
    map_indices = np.zeros(len(trials.data), int) if map_indices is None else map_indices
    data = _MappedArray(trials.data, layout.are_matrices, maps, map_indices)
    return replace(trials, data=data)  # type: ignore[arg-type]


class _MappedArray:
    """An array-like that maps rows as they are read: signals to ``M X``, and matrices to ``M P M^T``."""

    dtype = np.dtype(np.float64)

    def __init__(
        self, data: NDArray, are_matrices: bool, maps: NDArray, map_indices: NDArray
    ) -> None:
        self.data, self.are_matrices = data, are_matrices
        self.maps, self.map_indices = maps, map_indices
        self.shape = data.shape

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: NDArray) -> NDArray:
        chunk, maps = self.data[rows], self.maps[self.map_indices[rows]]
        if self.are_matrices:
            return (maps @ chunk.reshape(maps.shape) @ maps.mT).reshape(chunk.shape)
        bands = np.moveaxis(chunk.reshape(*chunk.shape[:3], -1), 3, 1)
        return np.moveaxis(maps @ bands, 1, 3).reshape(chunk.shape)


def _covariances(trials: Trials, layout: Layout) -> NDArray:
    """Compute the covariances (n_trials, n_bands, n, n) of signals. Matrices are only reshaped."""
    matrices = (
        trials.read() if layout.are_matrices else estimate_matrices(sample_covariances, trials)
    )
    return matrices.reshape(len(trials), -1, layout.n_channels, layout.n_channels)


def _mean_covariance(trials: Trials, layout: Layout, gains: NDArray, weights: NDArray) -> NDArray:
    """Compute the weighted mean (n_bands, n, n) of the covariances of the scaled channels.

    Each channel's variance is averaged over the trials in which that channel is live. A channel that is
    flat in most of the trials gets zeros.
    """
    if (n_affordable := len(trials.sample(MAX_ALIGNMENT_VALUES))) < len(trials):
        # Draw by weight, since a regular stride could fall in step with the classes.
        drawn = np.random.default_rng(0).choice(
            len(trials), n_affordable, p=weights / weights.sum()
        )
        rows, weights = np.unique(drawn, return_counts=True)
        trials = trials.select(rows)
    matrices = _covariances(trials, layout) * np.outer(gains, gains)
    variances = np.einsum("tbcc->tc", matrices)
    is_live = variances > MAX_FLAT_THRESHOLD * np.median(variances, 1, keepdims=True).clip(max=1)
    if not (weights := weights * is_live.any(1)).any():
        return np.zeros(matrices.shape[1:])
    powers = _mean_variance(matrices)
    typical = np.exp(np.average(np.log(powers), 0, weights))
    mean = np.average(matrices * np.minimum(1, MAX_POWER_RATIO * typical / powers), 0, weights)
    # Scale each channel's variance back up for the trials in which it was flat.
    live_fraction = np.average(is_live, 0, weights)
    factors = np.where(live_fraction >= 0.5, live_fraction.clip(0.5) ** -0.5, 0)
    return mean * np.outer(factors, factors)


def _regularised(mean: NDArray) -> NDArray:
    return mean + ALIGNMENT_SHRINKAGE * _mean_variance(mean) * np.eye(mean.shape[-1])


def _mean_variance(matrices: NDArray) -> NDArray:
    """Compute ``trace / n`` (..., 1, 1) of matrices (..., n, n), clipped to stay above zero."""
    return (np.einsum("...cc->...", matrices) / matrices.shape[-1]).clip(1e-12)[..., None, None]

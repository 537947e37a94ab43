"""Give each person's trials the mean covariance of all (compare He and Wu, 2020)."""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.features.covariances import per_band, sample_covariances
from riemattn.features.recenter import has_pure_groups, rows_by_group
from riemattn.geometry.spectral import invsqrtm, sqrtm
from riemattn.inputs.layout import Layout
from riemattn.inputs.parts import FittedPart
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials

ALIGNMENT_SHRINKAGE = 0.01  # Keeps directions without variance from being magnified.
LOUDEST = 3.0  # A trial counts with at most so many times the typical power, lest artefacts decide.
PRIOR_TRIALS = 0.5  # The common mean counts as so many, which steadies a reference from very few.
ALIGNMENT_VALUES = 2**22  # Of a group. More hardly move its mean.


@dataclass(frozen=True, eq=False)
class Alignment(FittedPart):
    """Holds the ``gains`` (n_channels,) of the channels, and their common ``mean`` (n_bands, n, n) then.

    A person's map whitens by their own mean and colours by the common one. So aligned trials keep
    their channels and their unit, and a person who has no reference yet is left as they are.
    """

    gains: NDArray
    mean: NDArray

    @classmethod
    def learn(cls, data: TrainingSet, layout: Layout) -> Self:
        """Average the means of the groups."""
        groups = rows_by_group(data.groups, len(data))
        if has_pure_groups(groups, data.y):
            warnings.warn(
                "Most groups hold only one class or target, so `align` removes what tells the classes "
                "apart. Use groups that each hold all the classes, or set `align=False`.",
                stacklevel=2,
            )
        sample = _covariances(data.trials, layout)
        variances = np.median(np.einsum("tbcc->tc", sample), 0)
        gains = 1 / np.sqrt(np.where(variances > 0, variances, variances.max() or 1))
        means = np.array([_mean(data.trials.select(rows), layout, gains) for rows in groups])
        sizes = _sizes(means)
        return cls(gains, (means / sizes).mean(0) * np.median(sizes, 0))

    def map_of(self, trials: Trials, layout: Layout) -> NDArray:
        """Find the map (n_bands, n_channels, n_channels) for one person's trials."""
        own = _mean(trials, layout, self.gains)
        prior = self.mean * _sizes(own) / _sizes(self.mean)
        own = (len(trials) * own + PRIOR_TRIALS * prior) / (len(trials) + PRIOR_TRIALS)
        scaled = sqrtm(torch.from_numpy(self.mean)) @ invsqrtm(torch.from_numpy(own))
        return scaled.numpy() * self.gains / self.gains[:, None]

    def by_group(self, data: TrainingSet, layout: Layout) -> TrainingSet:
        """Align each group of a training set. Without groups it stays as it is."""
        if data.groups is None:
            return data
        groups = rows_by_group(data.groups, len(data))
        maps = np.array([self.map_of(data.trials.select(rows), layout) for rows in groups])
        owners = np.zeros(len(data.trials.data), int)
        for index, rows in enumerate(groups):
            owners[data.trials.rows[rows]] = index
        return replace(data, trials=mapped(data.trials, layout, maps, owners))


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
    """Give those (n_sampled, n_bands, n, n) of a sample of the trials."""
    sample = trials.select(trials.sample(ALIGNMENT_VALUES))
    matrices = sample.read() if layout.are_matrices else per_band(sample_covariances, sample)
    return matrices.reshape(len(sample), -1, layout.n_channels, layout.n_channels)


def _mean(trials: Trials, layout: Layout, gains: NDArray) -> NDArray:
    matrices = _covariances(trials, layout) * np.outer(gains, gains)
    sizes = _sizes(matrices)
    mean = (matrices * np.minimum(1, LOUDEST * np.median(sizes, 0) / sizes)).mean(0)
    return mean + ALIGNMENT_SHRINKAGE * _sizes(mean) * np.eye(len(gains))


def _sizes(matrices: NDArray) -> NDArray:
    """Give the mean variance (..., 1, 1) of matrices (..., n, n), above zero."""
    return (np.einsum("...cc->...", matrices) / matrices.shape[-1]).clip(1e-12)[..., None, None]

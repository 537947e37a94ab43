"""What the training labels say about an apparent fault: whatever may go with them is signal."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.classical.evidence import Association, association_test
from riemattn.cleaning.tensors import power
from riemattn.geometry.spatial_filters import whitening_matrix

FALSE_ALARMS = 0.01  # How often a fault is taken for signal, given enough trials.
LEAST_DOUBT = 1e-3  # With many trials, any signal worth keeping is more significant than this.
TOO_FEW_TRIALS = 10  # With so few, nothing can be shown to be unrelated to the labels.
STRONG_CORRELATION = 0.5  # Large by Cohen's convention.
EXTREME_SHARE = 0.2  # Of a regressor's trials, at each end of a target's range.
FOCAL_SHRINKAGE = 1e-3  # Little, so that a focal signal shows beneath what all channels share.


class Finding(NamedTuple):
    """What a cleaner made of one fault in its training trials.

    Attributes
    ----------
    fault : str
        Such as "drift" or "hum at 50 Hz".
    share : float
        Of the training trials that show it.
    is_kept : bool
        Whether it is left in the trials.
    reason : str
        Why, as the end of a sentence.
    """

    fault: str
    share: float
    is_kept: bool
    reason: str

    def __str__(self) -> str:
        action = "kept" if self.is_kept else "treated"
        return (
            f"{self.fault}: in {self.share:.0%} of the training trials; {action}, as {self.reason}"
        )


@dataclass(frozen=True)
class Labels:
    """The ``design`` (n_trials, n_outputs) of some trials: one-hot labels, or coded targets."""

    design: NDArray

    @property
    def are_known(self) -> bool:
        """Whether there are labels, and they differ."""
        return bool(np.ptp(self.design, axis=0).any())

    @property
    def level_of_doubt(self) -> float:
        """The p-value up to which something is kept. It rises as the trials become few."""
        return max(LEAST_DOUBT, (TOO_FEW_TRIALS / len(self.design)) ** 3.5)

    def groups(self) -> list[NDArray]:
        """List the rows of each class, or for each target those of its low, middle and high values."""
        design = self.design
        if not self.are_known:
            return [np.arange(len(design))]
        if np.isin(design, (0, 1)).all() and (design.sum(1) == 1).all():
            return [np.flatnonzero(column) for column in design.T if column.any()]
        edge = max(1, round(EXTREME_SHARE * len(design)))
        orders = np.argsort(design, 0, kind="stable").T
        return [rows for order in orders for rows in np.split(order, [edge, -edge]) if len(rows)]

    def highest(self, values: Tensor, quantile: float) -> Tensor:
        """Give a quantile of values (n_trials, ...) in the group where it is highest.

        Without labels any one trial may be a class of its own, so this is the highest of all.
        """
        if not self.are_known:
            return values.amax(0)
        return torch.stack([values[rows].quantile(quantile, 0) for rows in self.groups()]).amax(0)

    def association(self, features: Tensor) -> Association:
        """Test each set of features (n_trials, ..., n_features) against the labels."""
        return association_test(features, torch.from_numpy(self.design))

    def association_of_waves(self, waves: Tensor) -> Association:
        """Test the amplitudes (n_trials, n_channels, n_shapes) of some waves, and their powers.

        The channels are read as they are, whitened, and as principal components. A focal signal
        under a fault that all channels share shows only in the second.
        """
        flat = (waves - waves.mean(0)).transpose(0, 1).flatten(1)
        covariance = flat @ flat.T / flat.square().mean().clamp_min(1e-300) / flat.shape[1]
        components = torch.linalg.eigh(covariance)[1].T[-3:]
        mixed = torch.cat(
            [waves, whitening_matrix(covariance, FOCAL_SHRINKAGE) @ waves, components @ waves], 1
        )
        powers = [power(mixed), power(waves.mT), power(waves.flatten(1)).unsqueeze(1)]
        return self.association(torch.cat([mixed.flatten(1), *map(log_power, powers)], 1))


def log_power(powers: Tensor) -> Tensor:
    """Take the logarithm of powers (n_trials, ...), of which some may be zero."""
    return (powers + 1e-4 * powers.median(0).values + 1e-8 * powers.mean(0) + 1e-30).log()

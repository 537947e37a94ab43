"""Test whether an apparent artefact correlates with the training labels, and so may be signal.

The cleaning steps in this package consult ``TrainingLabels`` when they learn their thresholds, and record
what they decide as a ``Finding``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.classical.evidence import Association, association_test
from riemattn.cleaning.tensors import power
from riemattn.geometry.spatial_filters import whitening_matrix

FALSE_ALARM_RATE = 0.01  # How often an artefact is mistaken for signal, given enough trials.
# With many trials, any signal worth keeping has a lower p-value than this.
MIN_SIGNIFICANCE_THRESHOLD = 1e-3
TOO_FEW_TRIALS = 10  # Up to this many trials, nothing can be shown to be unrelated to the labels.
STRONG_CORRELATION = 0.5  # Large by Cohen's convention.
EXTREME_FRACTION = 0.2  # The fraction of the trials at each end of a regression target's range.
FOCAL_SHRINKAGE = 1e-3  # Small, so that a focal signal shows beneath what all channels share.


class Finding(NamedTuple):
    """What a cleaner found out about one kind of fault in its training trials, and what it decided.

    Attributes
    ----------
    fault : str
        The name of the fault, such as "drift" or "hum at 50 Hz".
    share : float
        The fraction of the training trials that show the fault.
    is_kept : bool
        Whether the cleaner leaves the fault in the trials.
    reason : str
        Why the fault is kept or treated, worded to follow "as".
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
class TrainingLabels:
    """The labels of the training trials, with the statistics by which the cleaner protects the signal.

    ``design`` is the design matrix (n_trials, n_outputs): one-hot labels or standardised targets. It is
    constant if the cleaner is fitted without labels.
    """

    design: NDArray

    @property
    def are_known(self) -> bool:
        """Whether labels were given, and are not the same for every trial."""
        return bool(np.ptp(self.design, axis=0).any())

    @property
    def significance_threshold(self) -> float:
        """The p-value up to which an apparent artefact is kept as possible signal.

        It rises as the trials become fewer, because the test is then more likely to miss a real signal.
        """
        return max(MIN_SIGNIFICANCE_THRESHOLD, (TOO_FEW_TRIALS / len(self.design)) ** 3.5)

    def rows_by_class(self) -> list[NDArray]:
        """Return the row indices of each class.

        In regression, the low, middle and high values of each target serve as three classes. Without
        labels, all the trials are one class.
        """
        design = self.design
        if not self.are_known:
            return [np.arange(len(design))]
        if np.isin(design, (0, 1)).all() and (design.sum(1) == 1).all():
            return [np.flatnonzero(column) for column in design.T if column.any()]
        n_extreme = max(1, round(EXTREME_FRACTION * len(design)))
        orders = np.argsort(design, 0, kind="stable").T
        return [
            rows
            for order in orders
            for rows in np.split(order, [n_extreme, -n_extreme])
            if len(rows)
        ]

    def max_class_quantile(self, values: Tensor, quantile: float) -> Tensor:
        """Compute a quantile of values (n_trials, ...) within each class, and return the highest (...).

        Without labels any one trial may be a class of its own, so the result is the maximum over trials.
        """
        if not self.are_known:
            return values.amax(0)
        by_class = [values[rows].quantile(quantile, 0) for rows in self.rows_by_class()]
        return torch.stack(by_class).amax(0)

    def association(self, features: Tensor) -> Association:
        """Test whether each set of features (n_trials, ..., n_features) correlates with the labels."""
        return association_test(features, torch.from_numpy(self.design))

    def association_of_coefficients(self, coefficients: Tensor) -> Association:
        """Test whether the coefficients of basis functions, or their powers, correlate with the labels.

        ``coefficients`` has the shape (n_trials, n_channels, n_basis), and the result is a single test.
        It covers the channels as they are, the whitened channels, and the three leading principal
        components. A focal signal under an artefact that all channels share shows only after whitening.
        """
        samples = (coefficients - coefficients.mean(0)).transpose(0, 1).flatten(1)
        covariance = (
            samples @ samples.T / samples.square().mean().clamp_min(1e-300) / samples.shape[1]
        )
        components = torch.linalg.eigh(covariance)[1].T[-3:]
        whitened = whitening_matrix(covariance, FOCAL_SHRINKAGE) @ coefficients
        sources = torch.cat([coefficients, whitened, components @ coefficients], 1)
        powers = [
            power(sources),
            power(coefficients.mT),
            power(coefficients.flatten(1)).unsqueeze(1),
        ]
        return self.association(torch.cat([sources.flatten(1), *map(log_power, powers)], 1))


def log_power(powers: Tensor) -> Tensor:
    """Return the logarithm of powers (n_trials, ...), with a small offset that keeps zeros finite."""
    return (powers + 1e-4 * powers.median(0).values + 1e-8 * powers.mean(0) + 1e-30).log()

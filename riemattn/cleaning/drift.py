"""Remove the slow wander that a high-pass filter would have."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.evidence import power, ratio, tells_labels, where_needed

CUTOFF = 0.5  # Hz
MAX_CYCLES = 32
# As the power of a channel's trend over that of the rest.
USUAL_LIMIT, LEAST_LIMIT = 2.0, 4.0


@functools.lru_cache(16)
def slow_basis(n_times: int, sfreq: float | None) -> NDArray:
    """Give an orthonormal basis (n_times, n_slow) of the centred waves below the cutoff.

    The slowest count most, as in drift. In a short trial they are the polynomials up to a cubic.
    """
    highest = min(CUTOFF * n_times / sfreq, MAX_CYCLES) if sfreq else 0.5
    n_slow = int(2 * highest) + 3
    cycles = np.linspace(0, max(highest, 0.5), 2 * n_slow + 1)[1:]
    angles = 2 * np.pi * np.outer(np.linspace(-0.5, 0.5, n_times), cycles)
    waves = np.hstack([np.cos(angles), np.sin(angles)]) / np.tile(cycles, 2) ** 2
    basis = np.linalg.svd(waves - waves.mean(0), full_matrices=False).U
    return np.ascontiguousarray(basis[:, :n_slow])


@dataclass
class Drift:
    """Removes a trial's trend where it is ``limit`` times as strong as the rest, in a typical channel."""

    sfreq: float | None
    limit: float

    @classmethod
    def learn(cls, signals: Tensor, design: Tensor, sfreq: float | None) -> Self:
        """Set the limit from centred trials (n_trials, n_channels, n_times) and their design."""
        n_times = signals.shape[-1]
        if n_times < 16 or 4 * slow_basis(n_times, sfreq).shape[1] > n_times:
            return cls(sfreq, math.inf)
        trends, excess = cls(sfreq, 0)._measure(signals)
        sizes = power(trends)
        is_signal = tells_labels(trends, design) or tells_labels(sizes.add(1e-300).log(), design)
        if excess.median() > USUAL_LIMIT and not is_signal:
            return cls(sfreq, 0.0)  # From every trial, so that all are treated alike.
        return cls(sfreq, max(LEAST_LIMIT, 3 * float(excess.quantile(0.9))))

    def remove(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        """Treat centred trials (n_trials, n_channels, n_times), and mark (n_trials,) those changed."""
        if self.limit == math.inf:
            return signals, signals.new_zeros(signals.shape[0], dtype=torch.bool)
        drifts = self._measure(signals)[1] > self.limit
        return where_needed(drifts, lambda some: detrended(some, self.sfreq), signals), drifts

    def _measure(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        trends = signals @ torch.from_numpy(slow_basis(signals.shape[-1], self.sfreq))
        slow = power(trends)
        return trends, ratio(slow, power(signals) - slow).log1p().mean(1).expm1()


def detrended(signals: Tensor, sfreq: float | None) -> Tensor:
    """Project the slow basis out of signals (..., n_times)."""
    basis = torch.from_numpy(slow_basis(signals.shape[-1], sfreq))
    return signals - signals @ basis @ basis.T

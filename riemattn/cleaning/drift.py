"""Remove the slow wander that a high-pass filter would have."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.labels import FALSE_ALARMS, STRONG_CORRELATION, Finding, Labels
from riemattn.cleaning.tensors import power, ratio, typical_amplitudes

CUTOFF = 0.5  # Hz; that of the usual high-pass filter.
MAX_CYCLES = 32  # Bounds the basis of a long trial.
SLOW_SFREQ = 30.0  # Hz; what is sampled more slowly, such as fNIRS, has slow waves for its signal.
# As the power of a channel's trend over that of the rest. Filtered EEG stays below 1.
USUAL_EXCESS = 2.0
LEAST_LIMIT = 4.0  # However steady the training trials, a smaller trend is left alone.
HEADROOM = 3.0  # A limit lies so many times above what training has shown.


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


def has_room_for_trend(n_times: int, sfreq: float | None) -> bool:
    """Tell whether a trial is long enough for most of it to be left when the trend is taken out."""
    return n_times >= 16 and 4 * slow_basis(n_times, sfreq).shape[1] <= n_times


@dataclass
class Drift:
    """Removes a trial's trend where it is ``limit`` times as strong as the rest, in a typical channel."""

    sfreq: float | None
    limit: float

    @classmethod
    def learn(
        cls, signals: Tensor, levels: Tensor, labels: Labels, sfreq: float | None
    ) -> tuple[Self, Finding]:
        """Set the limit from centred trials (n_trials, n_channels, n_times) and their means."""
        n_times = signals.shape[-1]
        if not has_room_for_trend(n_times, sfreq) or (sfreq or math.inf) < SLOW_SFREQ:
            reason = "the trials are too short, or sampled too slowly, to tell drift from signal"
            return cls(sfreq, math.inf), Finding("drift", 0.0, True, reason)
        trends = signals @ torch.from_numpy(slow_basis(n_times, sfreq))
        excess = excess_of_trend(power(trends), power(signals))
        is_usual = bool(excess.median() > USUAL_EXCESS)
        amplitudes = typical_amplitudes(power(signals))
        waves = torch.cat([trends, (levels - levels.mean(0)) * math.sqrt(n_times)], 2)
        found = labels.association_of_waves(waves / amplitudes)
        usual_limit = HEADROOM * max(excess.quantile(0.9), labels.highest(excess, 0.5))
        limit, reason = max(LEAST_LIMIT, float(usual_limit)), ""
        if found.p_value < FALSE_ALARMS and (is_usual or found.correlation > STRONG_CORRELATION):
            limit, reason = math.inf, "slow waves go with the labels"
        elif is_usual and not labels.are_known:
            reason = "without labels it cannot be told from a slow signal"
        elif is_usual and found.p_value <= labels.level_of_doubt:
            limit, reason = math.inf, "the trials are too few to tell it from a slow signal"
        elif is_usual:
            limit = 0.0  # From every trial, so that all are treated alike.
        fraction = float((excess > (USUAL_EXCESS if reason else limit)).double().mean())
        return cls(sfreq, limit), Finding(
            "drift", fraction, bool(reason), reason or "it swamps a trial"
        )

    def joined(self, later: "Drift") -> "Drift":
        """Allow what later trials have shown too."""
        return Drift(self.sfreq, max(self.limit, later.limit))

    def find(self, slow: Tensor, total: Tensor) -> Tensor:
        """Mark the trials (n_trials,) that drift, from their powers (n_trials, n_channels)."""
        return excess_of_trend(slow, total) > self.limit


def excess_of_trend(slow: Tensor, total: Tensor) -> Tensor:
    """Give the power of the trend over that of the rest (n_trials,), in a typical channel."""
    return ratio(slow, total - slow).log1p().mean(1).expm1()


def detrended(signals: Tensor, sfreq: float | None) -> Tensor:
    """Project the slow basis out of signals (..., n_times)."""
    basis = torch.from_numpy(slow_basis(signals.shape[-1], sfreq))
    return (signals @ basis @ -basis.T).add_(signals)

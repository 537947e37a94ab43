"""Detect and remove slow drift, which a high-pass filter on the continuous recording would have removed.

A trial's "trend" is its projection onto :func:`slow_basis`. ``learning`` fits ``Drift``, ``remedies``
applies it, and ``hum`` uses the same basis to keep the trend out of its estimates.
"""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.labels import FALSE_ALARM_RATE, STRONG_CORRELATION, Finding, TrainingLabels
from riemattn.cleaning.tensors import power, power_ratio, typical_amplitudes

CUTOFF = 0.5  # Hz, as in the usual high-pass filter.
MAX_CYCLES = 32  # Cycles per trial; bounds the size of the basis for a long trial.
MIN_SFREQ = 30.0  # Hz. In data sampled more slowly, such as fNIRS, the slow waves are the signal.
# A trial counts as drifting above this `trend_ratio`. Filtered EEG stays below 1.
DRIFTING_RATIO = 2.0
MIN_DRIFT_THRESHOLD = 4.0  # A smaller `trend_ratio` is left alone, however steady training was.
HEADROOM = 3.0  # The factor by which a threshold exceeds what is usual in training.


@functools.lru_cache(16)
def slow_basis(n_times: int, sfreq: float | None) -> NDArray:
    """Return an orthonormal basis (n_times, n_slow) for zero-mean signals below the cutoff frequency.

    It consists of the leading singular vectors of sinusoids weighted by 1 / frequency**2, since drift is
    strongest at the lowest frequencies. For a short trial, or without ``sfreq``, it spans about the
    polynomials up to a cubic.
    """
    max_cycles = min(CUTOFF * n_times / sfreq, MAX_CYCLES) if sfreq else 0.5
    n_slow = int(2 * max_cycles) + 3
    cycles = np.linspace(0, max(max_cycles, 0.5), 2 * n_slow + 1)[1:]
    angles = 2 * np.pi * np.outer(np.linspace(-0.5, 0.5, n_times), cycles)
    sinusoids = np.hstack([np.cos(angles), np.sin(angles)]) / np.tile(cycles, 2) ** 2
    basis = np.linalg.svd(sinusoids - sinusoids.mean(0), full_matrices=False).U
    return np.ascontiguousarray(basis[:, :n_slow])


def has_room_for_trend(n_times: int, sfreq: float | None) -> bool:
    """Check whether a trial is long enough to keep most of its degrees of freedom when detrended."""
    return n_times >= 16 and 4 * slow_basis(n_times, sfreq).shape[1] <= n_times


@dataclass
class Drift:
    """The rule that decides which trials are detrended.

    Attributes
    ----------
    sfreq : float or None
        The sampling rate in Hz.
    limit : float
        A trial is detrended if its :func:`trend_ratio` exceeds this threshold. Infinity keeps all drift,
        and zero detrends every trial.
    """

    sfreq: float | None
    limit: float

    @classmethod
    def learn(
        cls, signals: Tensor, means: Tensor, labels: TrainingLabels, sfreq: float | None
    ) -> tuple[Self, Finding]:
        """Choose the threshold, and return the rule with a finding that explains the choice.

        ``signals`` (n_trials, n_channels, n_times) are the centred training trials, and ``means``
        (n_trials, n_channels, 1) what was subtracted. The means are tested against the labels along with
        the trends, because detrending a trial replaces its mean too.
        """
        n_times = signals.shape[-1]
        if not has_room_for_trend(n_times, sfreq) or (sfreq or math.inf) < MIN_SFREQ:
            reason_to_keep = (
                "the trials are too short, or sampled too slowly, to tell drift from signal"
            )
            return cls(sfreq, math.inf), Finding("drift", 0.0, True, reason_to_keep)
        trends = signals @ torch.from_numpy(slow_basis(n_times, sfreq))
        ratios = trend_ratio(power(trends), power(signals))
        most_drift = bool(ratios.median() > DRIFTING_RATIO)
        amplitudes = typical_amplitudes(power(signals))
        coefficients = torch.cat([trends, (means - means.mean(0)) * math.sqrt(n_times)], 2)
        association = labels.association_of_coefficients(coefficients / amplitudes)
        usual_threshold = HEADROOM * max(
            ratios.quantile(0.9), labels.max_class_quantile(ratios, 0.5)
        )
        threshold, reason_to_keep = max(MIN_DRIFT_THRESHOLD, float(usual_threshold)), ""
        is_significant = association.p_value < FALSE_ALARM_RATE
        if is_significant and (most_drift or association.correlation > STRONG_CORRELATION):
            threshold, reason_to_keep = math.inf, "slow waves go with the labels"
        elif most_drift and not labels.are_known:
            reason_to_keep = "without labels it cannot be told from a slow signal"
        elif most_drift and association.p_value <= labels.significance_threshold:
            threshold = math.inf
            reason_to_keep = "the trials are too few to tell it from a slow signal"
        elif most_drift:
            threshold = 0.0  # Detrend every trial, so that all are treated alike.
        has_drift = ratios > (DRIFTING_RATIO if reason_to_keep else threshold)
        fraction = float(has_drift.double().mean())
        reason = reason_to_keep or "it swamps a trial"
        return cls(sfreq, threshold), Finding("drift", fraction, bool(reason_to_keep), reason)

    def widened(self, later: "Drift") -> "Drift":
        """Return a rule with the higher threshold of this one and one learned on later trials."""
        return Drift(self.sfreq, max(self.limit, later.limit))

    def find(self, slow: Tensor, total: Tensor) -> Tensor:
        """Return a mask (n_trials,) of the trials to detrend.

        ``slow`` and ``total`` (n_trials, n_channels) are the powers of the trend and of the whole signal.
        """
        return trend_ratio(slow, total) > self.limit


def trend_ratio(slow: Tensor, total: Tensor) -> Tensor:
    """Compute the ratio (n_trials,) of the trend's power to the remaining power, in a typical channel.

    ``slow`` and ``total`` (n_trials, n_channels) are the powers of the trend and of the whole signal. The
    channels' ratios ``r`` are averaged as ``exp(mean(log(1 + r))) - 1``, so that no one channel dominates.
    """
    return power_ratio(slow, total - slow).log1p().mean(1).expm1()


def detrended(signals: Tensor, sfreq: float | None) -> Tensor:
    """Project the slow basis out of signals (..., n_times)."""
    basis = torch.from_numpy(slow_basis(signals.shape[-1], sfreq))
    return (signals @ basis @ -basis.T).add_(signals)

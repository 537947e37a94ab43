"""Detect loud windows in a trial, mute the artefacts among them, and compress the ones that may be signal.

Each window gets a "trust": a weight from 0 to 1 that falls as its power exceeds a threshold. The samples
are scaled by it, and a network may weight its attention by it. ``learning`` fits ``Bursts``, and
``remedies`` applies it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.labels import TrainingLabels
from riemattn.cleaning.tensors import TINY, any_or_exporting, apply_where, power_ratio
from riemattn.cleaning.windows import interpolate_gains, lower_median, window_means

MIN_PEAK_RATIO = 5.0  # The lowest threshold on a window's power over its trial's median window.
MIN_LEVEL_RATIO = 10.0  # The lowest threshold on a trial's power over the typical trial's.
HEADROOM = 3.0  # The factor by which a threshold exceeds what is usual in any class.

# Takes whitened trials and an optional gate, as `Signature.is_signal` does, and returns a mask of the
# trials whose loudness may be the signal that is decoded.
IsSignal = Callable[..., Tensor]


class WindowGains(NamedTuple):
    """The weights, each from 0 to 1, that :class:`Bursts` assigns to trials and their windows."""

    trust: Tensor  # (n_trials, n_windows), below 1 where a window is loud within its own trial
    trial_trust: Tensor  # (n_trials,), below 1 where a trial is loud compared with training
    compression: Tensor  # (n_trials, n_windows), below 1 where possible signal exceeds the ceiling


@dataclass
class Bursts:
    """Thresholds on the loudness of windows and of whole trials.

    Every attribute has one value for each of two measures: the power of the whitened signal (its squared
    Mahalanobis norm), and the power of its first difference. A trial's "level" is its median window power.

    Attributes
    ----------
    typical : ndarray of shape (2,)
        The level of a typical training trial.
    peak : ndarray of shape (2,)
        The factor by which a window may exceed its trial's level before it loses trust.
    level : ndarray of shape (2,)
        The factor by which a trial's level may exceed ``typical`` before the whole trial loses trust.
    ceiling : ndarray of shape (2,)
        The power above which a window that may be signal is compressed.
    """

    typical: NDArray
    peak: NDArray
    level: NDArray
    ceiling: NDArray = field(default_factory=lambda: np.full(2, np.inf))

    @classmethod
    def learn(
        cls, whitened: Tensor, labels: TrainingLabels, is_signal: IsSignal
    ) -> tuple[Self, WindowGains]:
        """Learn thresholds above what is usual in any class of the whitened training trials.

        Also returns the weights of these trials, computed before the ceiling is set.
        """
        powers = _window_powers(whitened)
        levels = lower_median(powers)
        # The mean sets a floor, because the level is zero in trials that are mostly zero padding.
        typical = torch.maximum(levels.median(0).values, 0.1 * powers.mean(2).median(0).values)
        peaks = power_ratio(powers.amax(2), torch.maximum(levels, typical / 2))
        peak = _ratio_threshold(peaks, labels).clamp_min(MIN_PEAK_RATIO)
        level = _ratio_threshold(power_ratio(levels, typical), labels).clamp_min(MIN_LEVEL_RATIO)
        bursts = cls(typical.numpy(), peak.numpy(), level.numpy())
        window_gains = bursts._window_gains(whitened, powers, is_signal)
        is_trusted = (window_gains.trust.amin(1) == 1) & (window_gains.trial_trust == 1)
        loudest = labels.max_class_quantile(powers.amax(2) * is_trusted.unsqueeze(1), 0.9)
        bursts.ceiling = torch.maximum(HEADROOM * loudest, peak * typical).numpy()
        return bursts, window_gains

    def widened(self, later: "Bursts") -> "Bursts":
        """Return thresholds that also allow whatever ``later``, learned on further trials, allows."""
        later_level = later.level * later.typical / self.typical.clip(TINY)
        return Bursts(
            self.typical,
            np.maximum(self.peak, later.peak),
            np.maximum(self.level, later_level),
            np.maximum(self.ceiling, later.ceiling),
        )

    def judge(self, whitened: Tensor, is_signal: IsSignal) -> WindowGains | None:
        """Compute the weights of trials (n_trials, n_channels, n_times), or None if nothing is loud."""
        if not any_or_exporting(self.is_loud(whitened)):
            return None
        return self._window_gains(whitened, _window_powers(whitened), is_signal)

    def is_loud(self, whitened: Tensor) -> Tensor:
        """Return a mask (n_trials, 2) of the measures by which a trial's peak or level is too high."""
        powers = _window_powers(whitened)
        levels = lower_median(powers)
        return (powers.amax(2) > self._allowed_peaks(levels)) | (levels > self._allowed_level)

    @property
    def _allowed_level(self) -> Tensor:
        return torch.from_numpy(self.level * self.typical)

    def _allowed_peaks(self, levels: Tensor) -> Tensor:
        return torch.from_numpy(self.peak) * levels.maximum(torch.from_numpy(self.typical / 2))

    def _window_gains(self, whitened: Tensor, powers: Tensor, is_signal: IsSignal) -> WindowGains:
        """Compute the weights. Loudness that may be signal keeps its trust, and is compressed instead."""
        levels = lower_median(powers)
        trust = _excess_factor(powers, self._allowed_peaks(levels).unsqueeze(2)) ** -2
        trial_trust = _excess_factor(levels, self._allowed_level) ** -2

        def would_lose_signal(trials: Tensor, window_trust: Tensor) -> Tensor:
            return is_signal(trials, 1 - interpolate_gains(window_trust, trials.shape[2]))

        all_false = torch.zeros_like(trial_trust, dtype=torch.bool)
        has_burst = trust.amin(1) < 1
        is_burst_signal = apply_where(has_burst, all_false, would_lose_signal, whitened, trust)
        is_level_signal = apply_where(trial_trust < 1, all_false, is_signal, whitened)
        # Above the ceiling, the output power grows as the square root of the input power. Unlike
        # clipping, this keeps a stronger signal stronger.
        compression = _excess_factor(powers, torch.from_numpy(self.ceiling).unsqueeze(1)) ** -0.25
        return WindowGains(
            trust.masked_fill(is_burst_signal.unsqueeze(1), 1),
            trial_trust.masked_fill(is_level_signal, 1),
            compression.where((is_burst_signal | is_level_signal).unsqueeze(1), 1),
        )


def attenuate_bursts(signals: Tensor, window_gains: WindowGains) -> tuple[Tensor, Tensor]:
    """Scale centred trials (n_trials, n_channels, n_times) by the trust and compression of their windows.

    Returns the scaled trials, and the offsets (n_trials, n_channels, 1) that the bursts had added to the
    trials' means.
    """
    n_times = signals.shape[2]
    trust = interpolate_gains(window_gains.trust, n_times).unsqueeze(1)
    gains = trust * interpolate_gains(window_gains.compression, n_times).unsqueeze(1)
    # A burst biases the mean, so estimate it again from the samples that remain.
    mean = (gains * signals).sum(2, keepdim=True) / gains.sum(2, keepdim=True).clamp_min(TINY)
    # Amplify the rest of a muted trial, at most twofold, to make up for the power that was removed.
    boost = trust.square().mean(2, keepdim=True).clamp_min(0.25).rsqrt()
    return (signals - mean) * (gains * boost), -mean


def _window_powers(whitened: Tensor) -> Tensor:
    """Return the power (n_trials, 2, n_windows) of the signal and of its first difference."""
    slopes = whitened.diff().square().sum(1)
    slopes = torch.cat([slopes[:, :1], slopes], 1)
    return window_means(torch.stack([whitened.square().sum(1), slopes], 1))


def _ratio_threshold(ratios: Tensor, labels: TrainingLabels) -> Tensor:
    """Return a threshold (2,) on ratios (n_trials, 2), well above the lower quartile of every class.

    The median would not do, because over half of a class may be corrupted. In a small class nearly every
    trial may be, so the quantile falls to the minimum as the class shrinks from 16 trials to 8. Without
    labels, the threshold lies above every trial.
    """
    if not labels.are_known:
        return HEADROOM * ratios.amax(0)
    quantiles = []
    for rows in [np.arange(len(ratios)), *labels.rows_by_class()]:
        q = np.interp(len(rows), [8, 16], [0, 0.25])
        quantiles.append(ratios[rows].quantile(q, 0))
    return HEADROOM * torch.stack(quantiles).amax(0)


def _excess_factor(powers: Tensor, allowed: Tensor) -> Tensor:
    """Return the factor, at least 1, by which the worse of the two measures exceeds its threshold."""
    return power_ratio(powers, allowed).amax(1).clamp_min(1)

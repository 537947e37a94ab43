"""Judge each short window of a trial. Mute a loud one that is no signal, and limit one that may be."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.labels import Labels
from riemattn.cleaning.tensors import TINY, is_needed, ratio, where_needed
from riemattn.cleaning.windows import envelope, middle, window_means

LEAST_PEAK = 5.0  # As a window's power over that of its trial's typical window.
LEAST_LEVEL = 10.0  # As a trial's power over that of the typical trial.
HEADROOM = 3.0  # A limit lies so many times above what is usual in any class.

# Marks the whitened trials that may be loud with what is decoded, as `Signature.explains` does.
IsSignal = Callable[..., Tensor]


class WindowGains(NamedTuple):
    """What the windows of some trials are worth."""

    trust: Tensor  # (n_trials, n_windows), beside the rest of the trial
    overall: Tensor  # (n_trials,), beside the training trials
    gains: Tensor  # (n_trials, n_windows), by which a loud signal is limited


@dataclass
class Bursts:
    """Limits on two measures (2,): the Mahalanobis power of the signal, and that of its slope.

    Attributes
    ----------
    typical : ndarray of shape (2,)
        In a training window.
    peak : ndarray of shape (2,)
        How far a window may rise above its trial before it loses trust.
    level : ndarray of shape (2,)
        How far a whole trial may rise above ``typical``.
    ceiling : ndarray of shape (2,)
        The power from which a window that may be signal is limited.
    """

    typical: NDArray
    peak: NDArray
    level: NDArray
    ceiling: NDArray = field(default_factory=lambda: np.full(2, np.inf))

    @classmethod
    def learn(cls, white: Tensor, labels: Labels, is_signal: IsSignal) -> tuple[Self, WindowGains]:
        """Set the limits above what is usual in any class, and judge the whitened trials."""
        powers = _powers(white)
        levels = middle(powers)
        # Trials may be padded with zeros for most of their length.
        typical = torch.maximum(levels.median(0).values, 0.1 * powers.mean(2).median(0).values)
        peaks = ratio(powers.amax(2), torch.maximum(levels, typical / 2))
        peak = _limit(peaks, labels).clamp_min(LEAST_PEAK)
        level = _limit(ratio(levels, typical), labels).clamp_min(LEAST_LEVEL)
        bursts = cls(typical.numpy(), peak.numpy(), level.numpy())
        windows = bursts._gains(white, powers, is_signal)
        is_trusted = (windows.trust.amin(1) == 1) & (windows.overall == 1)
        loudest = labels.highest(powers.amax(2) * is_trusted.unsqueeze(1), 0.9)
        bursts.ceiling = torch.maximum(HEADROOM * loudest, peak * typical).numpy()
        return bursts, windows

    def joined(self, later: "Bursts") -> "Bursts":
        """Allow what later trials have shown too."""
        later_level = later.level * later.typical / self.typical.clip(TINY)
        return Bursts(
            self.typical,
            np.maximum(self.peak, later.peak),
            np.maximum(self.level, later_level),
            np.maximum(self.ceiling, later.ceiling),
        )

    def judge(self, white: Tensor, is_signal: IsSignal) -> WindowGains | None:
        """Judge whitened trials (n_trials, n_channels, n_times); None if no window is loud."""
        return (
            self._gains(white, _powers(white), is_signal)
            if is_needed(self.is_loud(white))
            else None
        )

    def is_loud(self, white: Tensor) -> Tensor:
        """Mark (n_trials, 2) where either measure exceeds a limit."""
        powers = _powers(white)
        levels = middle(powers)
        return (powers.amax(2) > self._allowed_peaks(levels)) | (levels > self._allowed_level)

    @property
    def _allowed_level(self) -> Tensor:
        return torch.from_numpy(self.level * self.typical)

    def _allowed_peaks(self, levels: Tensor) -> Tensor:
        return torch.from_numpy(self.peak) * levels.maximum(torch.from_numpy(self.typical / 2))

    def _gains(self, white: Tensor, powers: Tensor, is_signal: IsSignal) -> WindowGains:
        levels = middle(powers)
        trust = _excess(powers, self._allowed_peaks(levels).unsqueeze(2)) ** -2
        overall = _excess(levels, self._allowed_level) ** -2

        def would_lose_signal(some: Tensor, their_trust: Tensor) -> Tensor:
            return is_signal(some, 1 - envelope(their_trust, some.shape[2]))

        no = torch.zeros_like(overall, dtype=torch.bool)
        keeps_burst = where_needed(trust.amin(1) < 1, no, would_lose_signal, white, trust)
        keeps_level = where_needed(overall < 1, no, is_signal, white)
        # Above the ceiling, power grows as its square root. So more signal always gives more.
        gains = _excess(powers, torch.from_numpy(self.ceiling).unsqueeze(1)) ** -0.25
        return WindowGains(
            trust.masked_fill(keeps_burst.unsqueeze(1), 1),
            overall.masked_fill(keeps_level, 1),
            gains.where((keeps_burst | keeps_level).unsqueeze(1), 1),
        )


def turned_down(signals: Tensor, windows: WindowGains) -> tuple[Tensor, Tensor]:
    """Scale centred trials, and give the offsets (n_trials, n, 1) that bursts had added."""
    n_times = signals.shape[2]
    trust = envelope(windows.trust, n_times).unsqueeze(1)
    gains = trust * envelope(windows.gains, n_times).unsqueeze(1)
    # The mean of what is left is the true one.
    mean = (gains * signals).sum(2, keepdim=True) / gains.sum(2, keepdim=True).clamp_min(TINY)
    # What is left of a muted trial makes up for the power that went, up to a point.
    boost = trust.square().mean(2, keepdim=True).clamp_min(0.25).rsqrt()
    return (signals - mean) * (gains * boost), -mean


def _powers(white: Tensor) -> Tensor:
    """Measure (n_trials, 2, n_windows)."""
    slopes = white.diff().square().sum(1)
    slopes = torch.cat([slopes[:, :1], slopes], 1)
    return window_means(torch.stack([white.square().sum(1), slopes], 1))


def _limit(values: Tensor, labels: Labels) -> Tensor:
    """Find a limit (2,) on values (n_trials, 2), above the lower quartile of every class.

    It is not the median, because over half of a class may be spoilt. In a small class nearly every
    trial may be, so there it is the lowest value.
    """
    if not labels.are_known:
        return HEADROOM * values.amax(0)
    lows = []
    for rows in [np.arange(len(values)), *labels.groups()]:
        quantile = np.interp(len(rows), [8, 16], [0, 0.25])
        lows.append(values[rows].quantile(quantile, 0))
    return HEADROOM * torch.stack(lows).amax(0)


def _excess(powers: Tensor, allowed: Tensor) -> Tensor:
    """Give by how many times the worse of the two measures exceeds its limit; at least 1."""
    return ratio(powers, allowed).amax(1).clamp_min(1)

"""Judge how far each short window of a trial can be trusted, and mute those that cannot."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.evidence import by_group, label_groups, ratio, tells_labels, where_needed
from riemattn.cleaning.windows import envelope, middle, window_means

# As a window's power over that of the trial's typical window, and a trial's over the typical trial's.
LEAST_PEAK, LEAST_LEVEL = 5.0, 10.0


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
    """

    typical: NDArray
    peak: NDArray
    level: NDArray

    @classmethod
    def learn(cls, signals: Tensor, design: Tensor, precision: Tensor) -> Self:
        """Set the limits above what is usual in any class, from scaled trials and their design."""
        powers = _powers(signals, precision)
        levels = middle(powers)
        # Trials may be padded with zeros for most of their length.
        typical = torch.maximum(levels.median(0).values, 0.1 * powers.mean(2).median(0).values)
        peaks = ratio(powers.amax(2), torch.maximum(levels, typical / 2))
        limits = [
            _limit(values, design, least)
            for values, least in [(peaks, LEAST_PEAK), (ratio(levels, typical), LEAST_LEVEL)]
        ]
        return cls(typical.numpy(), *limits)

    def mute(self, signals: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Treat scaled trials (n_trials, n_channels, n_times).

        Returns
        -------
        signals : Tensor, shape (n_trials, n_channels, n_times)
            With their bursts turned down.
        trust : Tensor, shape (n_trials, n_windows)
            In each window, beside the rest of its trial.
        overall : Tensor, shape (n_trials,)
            In each trial, beside those of training.
        """
        typical, peak, level = map(torch.from_numpy, (self.typical, self.peak, self.level))
        levels = middle(powers := _powers(signals, precision))
        allowed = peak * torch.maximum(levels, typical / 2)
        trust = _trust(powers, allowed.unsqueeze(2))
        muted = where_needed(trust.amin(1) < 1, _muted, signals, trust)
        return muted, trust, _trust(levels, level * typical)


def _powers(signals: Tensor, precision: Tensor) -> Tensor:
    """Measure (n_trials, 2, n_windows)."""
    white = torch.linalg.cholesky(precision).T @ signals
    slopes = white.diff().square().sum(1)
    slopes = torch.cat([slopes[:, :1], slopes], 1)
    return window_means(torch.stack([white.square().sum(1), slopes], 1))


def _limit(values: Tensor, design: Tensor, least: float) -> NDArray:
    """Allow what is low in each class, as over half of it may be spoilt; or all, if it tells labels."""
    groups = [np.arange(len(values)), *label_groups(design.numpy())]
    # Of a small class nearly every trial may be spoilt by chance, so its lowest has to speak for it.
    lows = [values[rows].quantile(np.clip((len(rows) - 8) / 32, 0, 0.25), 0) for rows in groups]
    limit = (3 * torch.stack(lows).amax(0)).clamp_min(least)
    if tells_labels((values / limit).clamp_min(1).log(), design):
        limit = torch.maximum(limit, 3 * by_group(values, design, 0.9).amax(0))
    return limit.numpy()


def _trust(powers: Tensor, allowed: Tensor) -> Tensor:
    return ratio(powers, allowed).amax(1).clamp_min(1).pow(-2)


def _muted(signals: Tensor, trust: Tensor) -> Tensor:
    gains = envelope(trust, signals.shape[-1]).unsqueeze(1)
    # The burst has shifted the mean, and what is left makes up for the power that went with it.
    mean = (gains * signals).sum(2, keepdim=True) / gains.sum(2, keepdim=True).clamp_min(1e-300)
    return (signals - mean) * gains * gains.square().mean(2, keepdim=True).clamp_min(0.25).rsqrt()

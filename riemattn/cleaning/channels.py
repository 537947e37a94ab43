"""Notice an electrode that has gone flat or wild, and rebuild it from the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.labels import Labels
from riemattn.cleaning.rebuilding import band_precisions, conditional, rebuilt
from riemattn.cleaning.tensors import TINY, power, where_needed
from riemattn.cleaning.windows import envelope, middle, window_means

CHANNEL_SHRINKAGE = 0.01  # Keeps the inverse finite after an average reference.
# As a channel's power over that of the trial's typical channel.
DEAD = 1e-10
FLAT = 0.05**2  # A channel is never called flat above a twentieth of its usual amplitude.
WILD = 3.0**2  # Nor is it called wild below three times its usual departure from the others.
WILD_HEADROOM = 4.0  # A limit lies so many times beyond what is usual in any class.
LEAST_EXPLAINED = 0.5  # Of a lost channel's variance, for its stand-in to be believed.
MOST_LOST = 0.25  # Of the channels.


def learn_precision(signals: Tensor) -> Tensor:
    """Invert the covariance (n_channels, n_channels) of scaled trials, in which no burst stands out."""
    flat = evened(signals).transpose(0, 1).flatten(1)
    covariance = flat @ flat.T
    covariance /= covariance.diagonal().mean().clamp_min(TINY)
    return torch.linalg.inv(covariance + CHANNEL_SHRINKAGE * torch.eye(len(flat), dtype=flat.dtype))


def evened(signals: Tensor) -> Tensor:
    """Give every window of trials (n_trials, n_channels, n_times) about the same power."""
    loudness = window_means(signals.square().mean(1)).clamp_min(1e-3)
    return signals * envelope(loudness.rsqrt(), signals.shape[-1]).unsqueeze(1)


@dataclass
class Repair:
    """Holds each channel's ``flat`` and ``wild`` level, and the ``precisions`` to rebuild it by.

    The levels (n_channels,) are negative and infinite for a channel that is not used.
    """

    flat: NDArray
    wild: NDArray
    precisions: NDArray

    @classmethod
    def learn(cls, signals: Tensor, labels: Labels, is_used: Tensor) -> Self:
        """Set the levels beyond those of every class, from scaled trials."""
        squares = signals.square()
        flat = -labels.highest(-_overall_levels(squares, is_used), 0.9) / WILD_HEADROOM
        wild = labels.highest(_sustained_levels(squares, is_used), 0.9) * WILD_HEADROOM
        return cls(
            flat.clamp(DEAD, FLAT).where(is_used, -1).numpy(),
            wild.clamp_min(WILD).where(is_used, torch.inf).numpy(),
            band_precisions(evened(signals.float())).numpy(),
        )

    def joined(self, later: "Repair") -> Self:
        """Allow what later trials have shown too."""
        return replace(
            self, flat=np.minimum(self.flat, later.flat), wild=np.maximum(self.wild, later.wild)
        )

    def suspects(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        """Mark (n_trials, n_channels) the flat channels of scaled trials, and the loud ones."""
        squares, limits = signals.square(), torch.from_numpy(self.flat)
        is_used = limits > 0
        flat = _overall_levels(squares, is_used) <= limits
        wild = _sustained_levels(squares, is_used & ~flat) > torch.from_numpy(self.wild)
        return flat, wild

    def find(
        self, signals: Tensor, precision: Tensor, is_signal: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Mark (n_trials, n_channels) the flat and the wild channels of scaled trials.

        ``is_signal`` marks the channels of such trials whose loudness may be what is decoded.
        """
        flat, wild = self.suspects(signals)

        def is_noise(some: Tensor) -> Tensor:
            # A blink or a strong rhythm is loud too, but shows in other channels as well.
            unexplained = precision / precision.diagonal().unsqueeze(1) @ some
            return (2 * power(unexplained) > power(some)) & ~is_signal(some)

        return flat, wild & where_needed(wild.any(1), wild, is_noise, signals)

    def rebuild(self, signals: Tensor, lost: Tensor) -> Tensor:
        """Replace the channels of scaled trials that ``lost`` (n_trials, n_channels) marks."""

        def compute(some: Tensor, their_lost: Tensor) -> Tensor:
            return rebuilt(some, their_lost, torch.from_numpy(self.precisions))

        return where_needed(lost.any(1), signals, compute, signals, lost)

    def is_doubtful(self, lost: Tensor, precision: Tensor) -> Tensor:
        """Mark the trials (n_trials,) whose other channels cannot stand in for the lost ones."""
        patterns, index = lost.unique(dim=0, return_inverse=True)
        left = conditional(precision, patterns).diagonal(dim1=1, dim2=2)
        explained = 1 - left / torch.linalg.inv(precision).diagonal()
        has_lost_many = lost.sum(1) > MOST_LOST * (self.flat > 0).sum()
        return has_lost_many | (explained < LEAST_EXPLAINED).any(1)[index]


def _overall_levels(squares: Tensor, counts: Tensor) -> Tensor:
    powers = squares.mean(2)
    # A channel of its usual power, which is one, is not flat however loud the others are.
    return powers / (-_lower_median(-powers, counts)).clamp(TINY, 1)


def _sustained_levels(squares: Tensor, counts: Tensor) -> Tensor:
    powers = middle(window_means(squares))
    # Beside channels that are silent for most of the trial, a normal one is not wild.
    return powers / _lower_median(powers, counts).clamp_min(0.1)


def _lower_median(values: Tensor, counts: Tensor) -> Tensor:
    """Take the median (n_trials, 1) of values (n_trials, n_channels) over the channels that count."""
    missing = values.new_tensor(torch.nan)  # A tensor, as torch 2.8 cannot save a plain NaN.
    return values.where(counts, missing).nanmedian(1, keepdim=True).values.nan_to_num()

"""Notice an electrode that has gone flat or wild, and rebuild it from the others."""

import functools
from dataclasses import dataclass
from typing import Self

import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.evidence import by_group, power, ratio, where_needed
from riemattn.cleaning.rebuilding import band_precisions, conditional, rebuilt
from riemattn.cleaning.windows import envelope, middle, window_means

SHRINKAGE = 0.01
# As a channel's power over that of the trial's typical channel.
DEAD, FLAT, WILD = 1e-10, 0.0025, 9.0
LEAST_EXPLAINED = 0.5
MOST_LOST = 0.25


def learn_precision(signals: Tensor) -> Tensor:
    """Invert the covariance (n_channels, n_channels) of scaled trials, in which no burst stands out."""
    flat = _evened(signals).transpose(0, 1).flatten(1)
    covariance = flat @ flat.T
    covariance /= covariance.diagonal().mean().clamp_min(1e-300)
    return torch.linalg.inv(covariance + SHRINKAGE * torch.eye(len(flat), dtype=flat.dtype))


def residuals(signals: Tensor, precision: Tensor) -> Tensor:
    """Give what the other channels do not explain of each, in (n_trials, n_channels, n_times)."""
    return precision / precision.diagonal().unsqueeze(1) @ signals


@dataclass
class Repair:
    """Holds each channel's ``flat`` and ``wild`` level, and the ``precisions`` to rebuild it by.

    The levels (n_channels,) are negative and infinite for a channel that is not used.
    """

    flat: NDArray
    wild: NDArray
    precisions: NDArray

    @classmethod
    def learn(cls, signals: Tensor, design: Tensor, is_used: Tensor) -> Self:
        """Set the levels beyond those of every class, from scaled trials and their design."""
        flat = by_group(_overall_levels(signals, is_used), design, 0.1).amin(0) / 4
        wild = by_group(_sustained_levels(signals, is_used), design, 0.9).amax(0) * 4
        flat, wild = flat.clamp(DEAD, FLAT).where(is_used, -1), wild.clamp_min(WILD)
        precisions = band_precisions(_evened(signals))
        return cls(flat.numpy(), wild.where(is_used, torch.inf).numpy(), precisions.numpy())

    def apply(self, signals: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """Treat scaled trials (n_trials, n_channels, n_times), and mark (n_trials, n_channels) the lost."""
        flat = torch.from_numpy(self.flat)
        lost = _overall_levels(signals, flat > 0) <= flat
        is_loud = _sustained_levels(signals, (flat > 0) & ~lost) > torch.from_numpy(self.wild)
        if torch.compiler.is_exporting() or is_loud.any():
            # A blink or a strong rhythm is loud too, but shows in other channels as well.
            lost = lost | is_loud & (2 * power(residuals(signals, precision)) > power(signals))
        rebuild = functools.partial(rebuilt, precisions=torch.from_numpy(self.precisions))
        return where_needed(lost.any(1), rebuild, signals, lost), lost

    def is_doubtful(self, lost: Tensor, precision: Tensor) -> Tensor:
        """Mark the trials (n_trials,) whose other channels cannot stand in for the lost ones."""
        doubtful = lost.sum(1) > MOST_LOST * (self.flat > 0).sum()
        if lost.any():
            patterns, index = lost.unique(dim=0, return_inverse=True)
            left = conditional(precision, patterns).diagonal(dim1=1, dim2=2)
            explained = 1 - left / torch.linalg.inv(precision).diagonal()
            doubtful |= (explained < LEAST_EXPLAINED).any(1)[index]
        return doubtful


def _evened(signals: Tensor) -> Tensor:
    loudness = window_means(signals.square().mean(1)).clamp_min(1e-3)
    return signals * envelope(loudness.rsqrt(), signals.shape[-1]).unsqueeze(1)


def _overall_levels(signals: Tensor, counts: Tensor) -> Tensor:
    powers = power(signals)
    return ratio(powers, -_lower_median(-powers, counts))


def _sustained_levels(signals: Tensor, counts: Tensor) -> Tensor:
    powers = middle(window_means(signals.square()))
    # Beside channels that are silent for most of the trial, a normal one is not wild.
    return powers / _lower_median(powers, counts).clamp_min(0.1)


def _lower_median(values: Tensor, counts: Tensor) -> Tensor:
    """Take the median (n_trials, 1) of values (n_trials, n_channels) over the channels that count."""
    return values.where(counts, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num()

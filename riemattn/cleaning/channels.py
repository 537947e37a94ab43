"""Detect flat and wild channels, and rebuild them from the other channels.

A "wild" channel is loud for most of a trial, with noise that the others do not share, as a loose electrode
is. A channel of either kind is "lost". All trials here are scaled, so that each channel's usual amplitude
is one. ``learning`` fits ``Repair``, and ``remedies`` applies it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.labels import TrainingLabels
from riemattn.cleaning.rebuilding import band_precisions, conditional_covariance, rebuild_channels
from riemattn.cleaning.tensors import TINY, apply_where, power
from riemattn.cleaning.windows import interpolate_gains, lower_median, window_means

CHANNEL_SHRINKAGE = 0.01  # Keeps the inverse finite after an average reference.
# Bounds on the thresholds, which apply to a channel's power relative to the trial's median channel.
MIN_FLAT_THRESHOLD = 1e-10
# A channel is never called flat above a twentieth of its usual amplitude.
MAX_FLAT_THRESHOLD = 0.05**2
MIN_WILD_THRESHOLD = 3.0**2  # Nor is it called wild below three times the median amplitude.
CHANNEL_HEADROOM = 4.0  # The factor by which a threshold lies beyond what is usual in any class.
# A trial is doubtful if the other channels explain a smaller fraction of a lost channel's variance.
MIN_EXPLAINED_VARIANCE = 0.5
MAX_LOST_FRACTION = 0.25  # It is also doubtful if a larger fraction of its channels is lost.


def learn_precision(signals: Tensor) -> Tensor:
    """Estimate the regularised inverse covariance (n_channels, n_channels) of scaled trials.

    The windows are first brought to equal power, so that bursts do not dominate the estimate.
    """
    samples = equalise_windows(signals).transpose(0, 1).flatten(1)
    covariance = samples @ samples.T
    covariance /= covariance.diagonal().mean().clamp_min(TINY)
    return torch.linalg.inv(
        covariance + CHANNEL_SHRINKAGE * torch.eye(len(samples), dtype=samples.dtype)
    )


def equalise_windows(signals: Tensor) -> Tensor:
    """Scale every window of trials (n_trials, n_channels, n_times) to about the same power."""
    loudness = window_means(signals.square().mean(1)).clamp_min(1e-3)
    return signals * interpolate_gains(loudness.rsqrt(), signals.shape[-1]).unsqueeze(1)


@dataclass
class Repair:
    """The thresholds that detect lost channels, and the statistics that rebuild them.

    Attributes
    ----------
    flat : ndarray of shape (n_channels,)
        A channel is flat if its mean power, relative to the median channel, is at most this. It is -1 for
        an unused channel, which is one that was flat throughout training.
    wild : ndarray of shape (n_channels,)
        A channel may be wild if its median window power, relative to the median channel, exceeds this. It
        is infinite for an unused channel.
    precisions : ndarray of shape (n_bands, n_channels, n_channels)
        The inverse covariance in each frequency band.
    """

    flat: NDArray
    wild: NDArray
    precisions: NDArray

    @classmethod
    def learn(cls, signals: Tensor, labels: TrainingLabels, is_used: Tensor) -> Self:
        """Learn thresholds beyond what is usual in any class, for the channels in ``is_used``."""
        squares = signals.square()
        mean_powers = _relative_mean_powers(squares, is_used)
        median_powers = _relative_median_powers(squares, is_used)
        # Negating twice gives the lowest of the classes' 10th percentiles.
        flat = -labels.max_class_quantile(-mean_powers, 0.9) / CHANNEL_HEADROOM
        wild = labels.max_class_quantile(median_powers, 0.9) * CHANNEL_HEADROOM
        return cls(
            flat.clamp(MIN_FLAT_THRESHOLD, MAX_FLAT_THRESHOLD).where(is_used, -1).numpy(),
            wild.clamp_min(MIN_WILD_THRESHOLD).where(is_used, torch.inf).numpy(),
            band_precisions(equalise_windows(signals.float())).numpy(),
        )

    def widened(self, later: "Repair") -> Self:
        """Return thresholds that also allow whatever ``later``, learned on further trials, allows."""
        return replace(
            self, flat=np.minimum(self.flat, later.flat), wild=np.maximum(self.wild, later.wild)
        )

    def candidates(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        """Return masks (n_trials, n_channels) of the flat channels, and of the loud, possibly wild ones."""
        squares, flat_thresholds = signals.square(), torch.from_numpy(self.flat)
        is_used = flat_thresholds > 0
        flat = _relative_mean_powers(squares, is_used) <= flat_thresholds
        loud = _relative_median_powers(squares, is_used & ~flat) > torch.from_numpy(self.wild)
        return flat, loud

    def find(
        self, signals: Tensor, precision: Tensor, is_signal: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return masks (n_trials, n_channels) of the flat and of the wild channels of scaled trials.

        A loud channel is wild if a regression on the other channels, given by ``precision``, explains under
        half of its power. The exception is a channel whose loudness may be the signal that is decoded:
        ``is_signal`` takes scaled trials, and returns a mask of such channels.
        """
        flat, loud = self.candidates(signals)

        def is_noise(trials: Tensor) -> Tensor:
            # A blink or a strong rhythm is loud too, but shows in other channels as well.
            residuals = precision / precision.diagonal().unsqueeze(1) @ trials
            return (2 * power(residuals) > power(trials)) & ~is_signal(trials)

        return flat, loud & apply_where(loud.any(1), loud, is_noise, signals)

    def rebuild(self, signals: Tensor, lost: Tensor) -> Tensor:
        """Return scaled trials with the channels in the mask ``lost`` (n_trials, n_channels) rebuilt."""

        def compute(trials: Tensor, lost_channels: Tensor) -> Tensor:
            return rebuild_channels(trials, lost_channels, torch.from_numpy(self.precisions))

        return apply_where(lost.any(1), signals, compute, signals, lost)

    def is_doubtful(self, lost: Tensor, precision: Tensor) -> Tensor:
        """Return a mask (n_trials,) of the trials whose lost channels cannot be rebuilt reliably."""
        patterns, pattern_index = lost.unique(dim=0, return_inverse=True)
        residual_variances = conditional_covariance(precision, patterns).diagonal(dim1=1, dim2=2)
        explained = 1 - residual_variances / torch.linalg.inv(precision).diagonal()
        has_lost_many = lost.sum(1) > MAX_LOST_FRACTION * (self.flat > 0).sum()
        return has_lost_many | (explained < MIN_EXPLAINED_VARIANCE).any(1)[pattern_index]


def _relative_mean_powers(squares: Tensor, included: Tensor) -> Tensor:
    """Return each channel's mean power (n_trials, n_channels) over the included channels' median."""
    powers = squares.mean(2)
    # Cap the median at the usual power of one, so that loud channels do not make a normal one look flat.
    return powers / (-_channel_median(-powers, included)).clamp(TINY, 1)


def _relative_median_powers(squares: Tensor, included: Tensor) -> Tensor:
    """Return each channel's median window power (n_trials, n_channels) over the included channels'."""
    powers = lower_median(window_means(squares))
    # The floor keeps a normal channel from looking wild when the others are mostly silent.
    return powers / _channel_median(powers, included).clamp_min(0.1)


def _channel_median(values: Tensor, included: Tensor) -> Tensor:
    """Return the lower median (n_trials, 1) of values (n_trials, n_channels) over included channels."""
    missing = values.new_tensor(torch.nan)  # A tensor, as torch 2.8 cannot save a plain NaN.
    return values.where(included, missing).nanmedian(1, keepdim=True).values.nan_to_num()

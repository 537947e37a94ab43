"""Split a trial into short consecutive windows, in which its signal quality is measured.

The cleaning steps in this package use these functions to go from samples to windows and back.
"""

import functools

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

MAX_WINDOWS = 32  # Fine enough to mute a burst and keep the rest of the trial.
MIN_SAMPLES = 8  # Fewer give no estimate of a window's power.


def count_cleaning_windows(n_times: int) -> int:
    """Return the number of windows into which a trial of ``n_times`` samples is split."""
    return max(1, min(MAX_WINDOWS, n_times // MIN_SAMPLES))


def window_means(values: Tensor) -> Tensor:
    """Average the samples in each window, from (..., n_times) to (..., n_windows)."""
    return values @ torch.from_numpy(_averaging_matrix(values.shape[-1])).to(values.dtype)


def interpolate_gains(gains: Tensor, n_times: int) -> Tensor:
    """Interpolate gains (n_trials, n_windows) linearly to one for each sample, (n_trials, n_times).

    The edge between two windows takes the lower of their gains, so no sample exceeds its window's gain.
    """
    padded = torch.cat([gains[:, :1], gains, gains[:, -1:]], 1)
    at_edges = torch.minimum(padded[:, :-1], padded[:, 1:])
    return at_edges @ torch.from_numpy(_interpolation_matrix(n_times)).to(gains.dtype)


def lower_median(values: Tensor) -> Tensor:
    """Return the median along the last axis, or the lower middle value if the length is even."""
    return values.median(-1).values


@functools.lru_cache(16)
def _averaging_matrix(n_times: int) -> NDArray:
    """Return the matrix (n_times, n_windows) that maps samples to the means of the windows."""
    n_windows = count_cleaning_windows(n_times)
    membership = np.eye(n_windows)[np.arange(n_times) * n_windows // n_times]
    return membership / membership.sum(0)


@functools.lru_cache(16)
def _interpolation_matrix(n_times: int) -> NDArray:
    """Return the matrix (n_windows + 1, n_times) that interpolates between the windows' edges."""
    n_windows = count_cleaning_windows(n_times)
    positions = (np.arange(n_times) + 0.5) * n_windows / n_times
    return (1 - np.abs(positions - np.arange(n_windows + 1)[:, None])).clip(0)

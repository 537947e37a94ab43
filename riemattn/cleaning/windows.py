"""The short windows over which a trial's quality is judged."""

import functools

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

MAX_WINDOWS = 32  # Fine enough to mute a burst and keep the rest of the trial.
MIN_SAMPLES = 8  # Fewer give no estimate of a window's power.


def count_cleaning_windows(n_times: int) -> int:
    """Count the windows of a trial."""
    return max(1, min(MAX_WINDOWS, n_times // MIN_SAMPLES))


def window_means(values: Tensor) -> Tensor:
    """Average (..., n_times) to (..., n_windows)."""
    return values @ torch.from_numpy(averaging(values.shape[-1])).to(values.dtype)


def envelope(gains: Tensor, n_times: int) -> Tensor:
    """Spread gains (n_trials, n_windows) over the samples, nowhere above their window's own."""
    padded = torch.cat([gains[:, :1], gains, gains[:, -1:]], 1)
    at_edges = torch.minimum(padded[:, :-1], padded[:, 1:])
    return at_edges @ torch.from_numpy(_ramps(n_times)).to(gains.dtype)


def middle(values: Tensor) -> Tensor:
    """Take the median along the last axis; of an even number, the lower one."""
    return values.median(-1).values


@functools.lru_cache(16)
def averaging(n_times: int) -> NDArray:
    """Give the map (n_times, n_windows) from samples to the means of the windows."""
    n_windows = count_cleaning_windows(n_times)
    members = np.eye(n_windows)[np.arange(n_times) * n_windows // n_times]
    return members / members.sum(0)


@functools.lru_cache(16)
def _ramps(n_times: int) -> NDArray:
    n_windows = count_cleaning_windows(n_times)
    places = (np.arange(n_times) + 0.5) * n_windows / n_times
    return (1 - np.abs(places - np.arange(n_windows + 1)[:, None])).clip(0)

"""Fewer samples of the same signals."""

import numpy as np
import torch
from scipy.signal import firwin
from torch import Tensor

from riemattn.backend.constants import constant
from riemattn.geometry.precision import full_precision

HALF_WIDTH = 8  # Of the filter, in new samples.


@full_precision
def downsampled(trials: Tensor, factor: int) -> Tensor:
    """Low-pass and thin (n_trials, n_channels, n_times) to ``ceil(n_times / factor)`` samples."""
    if factor == 1:
        return trials
    padded = torch.nn.functional.pad(
        trials, (HALF_WIDTH * factor, (HALF_WIDTH + 1) * factor - 1), "replicate"
    )
    n_kept, taps = -(-trials.shape[2] // factor), _taps(factor, trials.dtype, trials.device)
    # In polyphase form: one product gives each block's part in each output that it reaches.
    parts = taps @ padded[..., : (n_kept + 2 * HALF_WIDTH) * factor].unflatten(2, (-1, factor)).mT
    return parts.unfold(3, 2 * HALF_WIDTH + 1, 1).diagonal(dim1=2, dim2=4).sum(3)


def average_pool(signals: Tensor, size: int) -> Tensor:
    """Average runs of samples, (..., n_times) to (..., n_times // size), dropping any left over."""
    if size == 1:
        return signals
    runs = signals[..., : signals.shape[-1] // size * size].unflatten(-1, (-1, size))
    return runs @ signals.new_full((size,), 1 / size)


@constant
def _taps(factor: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    taps = firwin(2 * HALF_WIDTH * factor + 1, 0.95 / factor, window=("kaiser", 5))
    return torch.from_numpy(np.pad(taps, (0, factor - 1)).reshape(-1, factor)).to(device, dtype)

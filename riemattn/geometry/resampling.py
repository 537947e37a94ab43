"""Downsample signals by an integer factor, with an anti-aliasing filter or by averaging.

``preparation.signals``, the networks and the classical decoders use this to shorten their trials.
"""

import numpy as np
import torch
from scipy.signal import firwin
from torch import Tensor

from riemattn.backend.constants import cached_constant
from riemattn.geometry.precision import full_precision

HALF_WIDTH = 8  # Half the length of the anti-aliasing filter, in samples of the output.


@full_precision
def downsample(trials: Tensor, factor: int) -> Tensor:
    """Low-pass filter trials (n_trials, n_channels, n_times), and keep every ``factor``-th sample.

    The result has ``ceil(n_times / factor)`` samples. The filter causes no delay, and each end of a trial
    is padded by repeating the sample there.
    """
    if factor == 1:
        return trials
    padded = torch.nn.functional.pad(
        trials, (HALF_WIDTH * factor, (HALF_WIDTH + 1) * factor - 1), "replicate"
    )
    n_kept = -(-trials.shape[2] // factor)
    taps = _polyphase_taps(factor, trials.dtype, trials.device)
    # Polyphase filtering: cut the signal into blocks of `factor` samples. One matrix product gives the
    # contribution of each block to each output that it reaches, and an output is the sum of a diagonal.
    blocks = padded[..., : (n_kept + 2 * HALF_WIDTH) * factor].unflatten(2, (-1, factor))
    contributions = taps @ blocks.mT
    return contributions.unfold(3, 2 * HALF_WIDTH + 1, 1).diagonal(dim1=2, dim2=4).sum(3)


def average_pool(signals: Tensor, size: int) -> Tensor:
    """Average every ``size`` consecutive samples, (..., n_times) to (..., n_times // size).

    Samples that are left over at the end are dropped.
    """
    if size == 1:
        return signals
    blocks = signals[..., : signals.shape[-1] // size * size].unflatten(-1, (-1, size))
    return blocks @ signals.new_full((size,), 1 / size)


@cached_constant
def _polyphase_taps(factor: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the FIR anti-aliasing filter, zero-padded and reshaped to (2 * HALF_WIDTH + 1, factor)."""
    taps = firwin(2 * HALF_WIDTH * factor + 1, 0.95 / factor, window=("kaiser", 5))
    return torch.from_numpy(np.pad(taps, (0, factor - 1)).reshape(-1, factor)).to(device, dtype)

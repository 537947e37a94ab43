"""Interpolate over lost packets: samples at which every channel reads exactly zero.

If a channel has a large DC offset, such a gap is a step far larger than the signal. ``Remedies.filter``
bridges the gaps before any other cleaning step.
"""

import torch
from torch import Tensor

from riemattn.cleaning.tensors import any_or_exporting, apply_where

# A zero that lies more standard deviations than this from a channel's mean is not a measurement.
IMPLAUSIBLE_Z_SCORE = 3.0


def bridge_gaps(trials: Tensor) -> tuple[Tensor, Tensor]:
    """Interpolate linearly over the gaps in trials (n_trials, n_channels, n_times).

    Returns the trials, and a mask (n_trials, n_times) of the samples that were interpolated.
    """
    gaps = ~trials.any(1)
    if not any_or_exporting(gaps):
        return trials, gaps
    n_valid = (~gaps).sum(1).clamp_min(1)[:, None, None]
    means = trials.sum(2, keepdim=True) / n_valid
    variances = ((trials - means) * ~gaps.unsqueeze(1)).square().sum(2, keepdim=True) / n_valid
    # Where all means are near zero, a gap or deliberate zero padding makes no step, so it is left alone.
    gaps = gaps & (means.square() > IMPLAUSIBLE_Z_SCORE**2 * variances).any(1)
    return apply_where(gaps.any(1), trials, _interpolated, trials, gaps), gaps


def _interpolated(trials: Tensor, gaps: Tensor) -> Tensor:
    """Replace each gap by a straight line between the valid samples on either side."""
    n_times = trials.shape[2]
    times = torch.arange(n_times)
    before = torch.where(gaps, -1, times).cummax(1).values
    after = torch.where(gaps, n_times, times).flip(1).cummin(1).values.flip(1)
    # At either end of the trial the nearest value is held.
    left = torch.where(before < 0, after, before).clamp_max(n_times - 1)
    right = torch.where(after == n_times, left, after)
    progress = (times - left).to(trials.dtype) / (right - left).clamp_min(1)
    left_values, right_values = (
        trials.gather(2, end.unsqueeze(1).expand_as(trials)) for end in (left, right)
    )
    return left_values.lerp(right_values, progress.unsqueeze(1))

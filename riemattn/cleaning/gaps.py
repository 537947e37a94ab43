"""Bridge the samples that a lost packet has left at zero, beside an amplifier's offset."""

import torch
from torch import Tensor

from riemattn.cleaning.tensors import is_needed, where_needed

IMPLAUSIBLE = 3.0  # Standard deviations from a channel's mean, at which a zero is no measurement.


def bridge_gaps(trials: Tensor) -> tuple[Tensor, Tensor]:
    """Interpolate in trials (n_trials, n_channels, n_times), and mark (n_trials, n_times) where."""
    gaps = ~trials.any(1)
    if not is_needed(gaps):
        return trials, gaps
    counts = (~gaps).sum(1).clamp_min(1)[:, None, None]
    means = trials.sum(2, keepdim=True) / counts
    variances = ((trials - means) * ~gaps.unsqueeze(1)).square().sum(2, keepdim=True) / counts
    # Around a mean of zero, a gap is as good as muted already. So is deliberate padding.
    gaps = gaps & (means.square() > IMPLAUSIBLE**2 * variances).any(1)
    return where_needed(gaps.any(1), trials, _interpolated, trials, gaps), gaps


def _interpolated(trials: Tensor, gaps: Tensor) -> Tensor:
    n_times = trials.shape[2]
    times = torch.arange(n_times)
    before = torch.where(gaps, -1, times).cummax(1).values
    after = torch.where(gaps, n_times, times).flip(1).cummin(1).values.flip(1)
    # At either end of the trial the nearest value is held.
    left = torch.where(before < 0, after, before).clamp_max(n_times - 1)
    right = torch.where(after == n_times, left, after)
    progress = (times - left).to(trials.dtype) / (right - left).clamp_min(1)
    first, last = (trials.gather(2, end.unsqueeze(1).expand_as(trials)) for end in (left, right))
    return first.lerp(last, progress.unsqueeze(1))

"""How the networks weigh their segments, windows and tokens by the trust in a trial's signal."""

import torch
from torch import Tensor

from riemattn.backend.constants import constant

SHARPNESS = 3  # A stretch that has lost a fifth of its samples counts half.
LEAST_TRUST = 1e-6  # So that it has a logarithm.


def segment_weights(trust: Tensor, n_stretches: int, overlap: bool = False) -> Tensor:
    """Weigh equal stretches of each trial, beside its best one.

    Parameters
    ----------
    trust : Tensor, shape (n_trials, n_windows)
        From 0 to 1, in equal windows that cover the trial.
    n_stretches : int
        How many cover it too.
    overlap : bool, default=False
        Whether each overlaps half of the next.

    Returns
    -------
    Tensor, shape (n_trials, n_stretches)
        Positive, and at most 1.
    """
    overlaps = _overlaps(trust.shape[1], n_stretches, overlap, trust.device)
    in_segments = trust @ overlaps.to(trust.dtype)
    weights = in_segments.pow(SHARPNESS).clamp_min(LEAST_TRUST)
    return weights / weights.amax(1, keepdim=True)


@constant
def _overlaps(n_windows: int, n_stretches: int, overlap: bool, device: torch.device) -> Tensor:
    """Give the fraction (n_windows, n_stretches) of each stretch that lies in each window."""
    edges = torch.arange(n_windows + 1, dtype=torch.float32, device=device).unsqueeze(1) / n_windows
    step = 1 / (n_stretches + overlap)
    starts = torch.arange(n_stretches, dtype=torch.float32, device=device) * step
    stops = starts + (1 + overlap) * step
    shared = (torch.minimum(edges[1:], stops) - torch.maximum(edges[:-1], starts)).clamp_min(0)
    return shared / shared.sum(0)


def window_weights(temporal: Tensor | None, trust: Tensor | None) -> Tensor | None:
    """Weigh (n_trials, n_windows) half-overlapping windows, if there are any and some differ."""
    if temporal is None or trust is None:
        return None
    return segment_weights(trust, temporal.shape[1], overlap=True)


def weighted_mean(values: Tensor, weights: Tensor | None) -> Tensor:
    """Average (..., n, width) to (..., width), by weights (..., n) if there are any."""
    if weights is None:
        return values.mean(-2)
    return (values * weights.unsqueeze(-1)).sum(-2) / weights.sum(-1, keepdim=True)


def pool_tokens(tokens: Tensor, n_groups: int, trust: Tensor | None = None) -> Tensor:
    """Average runs of tokens, (n_epochs, n_tokens, n) to (n_epochs, n_groups, n), by their trust."""
    weights = None if trust is None else trust.unflatten(1, (n_groups, -1))
    return weighted_mean(tokens.unflatten(1, (n_groups, -1)), weights)

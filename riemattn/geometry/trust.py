"""Turn trust into the weights that the networks give to their segments, windows and tokens.

Trust is a weight from 0 to 1 that the cleaner gives to each window of a trial; it is low where the signal
was corrupted. The networks in ``riemattn.nn``, and the code that prepares their inputs or shares their
features with the classical decoders, use these functions so that corrupted signal counts for less.
"""

import torch
from torch import Tensor

from riemattn.backend.constants import cached_constant

# A weight is the trust to this power, so a segment that has lost a fifth of its samples counts half.
TRUST_EXPONENT = 3
MIN_WEIGHT = 1e-6  # Positive, because attention adds the logarithm of a weight to its scores.


def segment_weights(trust: Tensor, n_segments: int, overlap: bool = False) -> Tensor:
    """Compute a weight for each of the equal segments of a trial, relative to the trial's best segment.

    Parameters
    ----------
    trust : Tensor, shape (n_trials, n_windows)
        The trust, from 0 to 1, in equal windows that cover the trial.
    n_segments : int
        The number of segments, which also cover the trial.
    overlap : bool, default=False
        Whether each segment overlaps half of the next.

    Returns
    -------
    Tensor, shape (n_trials, n_segments)
        Positive weights. The largest in each trial is 1.
    """
    fractions = _overlap_fractions(trust.shape[1], n_segments, overlap, trust.device)
    mean_trust = trust @ fractions.to(trust.dtype)
    weights = mean_trust.pow(TRUST_EXPONENT).clamp_min(MIN_WEIGHT)
    return weights / weights.amax(1, keepdim=True)


@cached_constant
def _overlap_fractions(
    n_windows: int, n_segments: int, overlap: bool, device: torch.device
) -> Tensor:
    """Return the fraction (n_windows, n_segments) of each segment that lies in each window."""
    edges = torch.arange(n_windows + 1, dtype=torch.float32, device=device).unsqueeze(1) / n_windows
    step = 1 / (n_segments + overlap)
    starts = torch.arange(n_segments, dtype=torch.float32, device=device) * step
    stops = starts + (1 + overlap) * step
    lengths = torch.minimum(edges[1:], stops) - torch.maximum(edges[:-1], starts)
    intersections = lengths.clamp_min(0)
    return intersections / intersections.sum(0)


def window_weights(temporal: Tensor | None, trust: Tensor | None) -> Tensor | None:
    """Compute weights (n_trials, n_windows) for the half-overlapping windows of the fusion network.

    ``temporal`` (n_trials, n_windows, n_features) is the input of that network's temporal stream. The
    result is None, which means equal weights, if ``temporal`` or ``trust`` is None.
    """
    if temporal is None or trust is None:
        return None
    return segment_weights(trust, temporal.shape[1], overlap=True)


def weighted_mean(values: Tensor, weights: Tensor | None) -> Tensor:
    """Average values (..., n, width) to (..., width), with optional weights (..., n)."""
    if weights is None:
        return values.mean(-2)
    return (values * weights.unsqueeze(-1)).sum(-2) / weights.sum(-1, keepdim=True)


def pool_tokens(tokens: Tensor, n_groups: int, trust: Tensor | None = None) -> Tensor:
    """Average groups of consecutive tokens, (n_epochs, n_tokens, width) to (n_epochs, n_groups, width).

    ``trust`` (n_epochs, n_tokens), if given, weights the tokens within each group.
    """
    weights = None if trust is None else trust.unflatten(1, (n_groups, -1))
    return weighted_mean(tokens.unflatten(1, (n_groups, -1)), weights)

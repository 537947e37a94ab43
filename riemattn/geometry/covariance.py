"""Means and covariance matrices of consecutive segments of signals, for the layers in ``riemattn.nn``."""

from typing import Any

import torch
from torch import Tensor

from riemattn.geometry.flat import diagonal_of
from riemattn.geometry.precision import full_precision


def segment_lengths(n_times: int, n_segments: int) -> list[int]:
    """Return the number of samples in each segment. If they cannot be equal, the first have one more."""
    length, remainder = divmod(n_times, n_segments)
    return [length + (index < remainder) for index in range(n_segments)]


def _segment_views(signals: Tensor, n_segments: int) -> list[Tensor]:
    """Cut signals (n_trials, n_signals, n_times) into segments, as views grouped by the segments' length.

    There are one or two views, the longer segments first, each (n_trials, count, n_signals, length).
    """
    length, n_longer = divmod(signals.shape[-1], n_segments)
    parts = signals.tensor_split([n_longer * (length + 1)], -1)
    return [
        part.unflatten(-1, (count, -1)).transpose(1, 2)
        for part, count in zip(parts, (n_longer, n_segments - n_longer), strict=True)
        if count
    ]


class _SegmentMoments(torch.autograd.Function):
    """Computes :func:`segment_moments`, with a hand-written backward pass.

    Autograd's own would take two matrix products instead of one, and five more passes over the signals.
    """

    @staticmethod
    def forward(ctx: Any, signals: Tensor, n_segments: int) -> tuple[Tensor, Tensor]:
        groups = [
            group.clone(memory_format=torch.contiguous_format)
            for group in _segment_views(signals, n_segments)
        ]
        means = [group.mean(-1, keepdim=True) for group in groups]
        centred = [group.sub_(mean) for group, mean in zip(groups, means, strict=True)]
        ctx.save_for_backward(*centred)
        ctx.shape = signals.shape
        covariances = [group @ group.mT / group.shape[-1] for group in centred]
        return torch.cat(means, 1).squeeze(-1), torch.cat(covariances, 1)

    @staticmethod
    @torch.autograd.function.once_differentiable
    @full_precision
    def backward(ctx: Any, grad_means: Tensor, grad_covariances: Tensor) -> tuple[Tensor, None]:
        grad_signals = grad_means.new_empty(ctx.shape)
        counts = [group.shape[1] for group in ctx.saved_tensors]
        for centred, grad_mean, grad_covariance, grad in zip(
            ctx.saved_tensors,
            grad_means.unsqueeze(-1).split(counts, 1),
            (grad_covariances + grad_covariances.mT).split(counts, 1),
            _segment_views(grad_signals, sum(counts)),
            strict=True,
        ):
            length = centred.shape[-1]
            torch.add(grad_covariance / length @ centred, grad_mean, alpha=1 / length, out=grad)
        return grad_signals, None


@full_precision
def segment_moments(signals: Tensor, n_segments: int) -> tuple[Tensor, Tensor]:
    """Compute the mean and the centred covariance of consecutive segments.

    Parameters
    ----------
    signals : Tensor, shape (n_trials, n_signals, n_times)
        The signals.
    n_segments : int
        The number of segments that each trial is cut into.

    Returns
    -------
    means : Tensor, shape (n_trials, n_segments, n_signals)
        The mean of each signal in each segment.
    covariances : Tensor, shape (n_trials, n_segments, n_signals, n_signals)
        The covariances, normalised by the number of samples in the segment.
    """
    return _SegmentMoments.apply(signals, n_segments)


def normalise_trace(covariances: Tensor) -> Tensor:
    """Divide covariance matrices (..., n, n) by their traces.

    The signals should have an amplitude near one, because traces below 1e-6 are raised to that value. A
    matrix of zeros therefore stays zero.
    """
    traces = diagonal_of(covariances).sum(-1).clamp_min(1e-6)
    # The gradient of a multiplication is cheaper than that of a division.
    return covariances * traces.reciprocal()[..., None, None]

"""From signals to covariance matrices."""

from typing import Any

import torch
from torch import Tensor

from riemattn.geometry.flat import diagonal_of
from riemattn.geometry.precision import full_precision


def segment_lengths(n_times: int, n_segments: int) -> list[int]:
    """Cut time into consecutive pieces; the first ones share the remainder."""
    length, remainder = divmod(n_times, n_segments)
    return [length + (index < remainder) for index in range(n_segments)]


def _segments(signals: Tensor, n_segments: int) -> list[Tensor]:
    """View signals as (n_trials, n_pieces, n_signals, length), once for each length of segment."""
    length, n_longer = divmod(signals.shape[-1], n_segments)
    parts = signals.tensor_split([n_longer * (length + 1)], -1)
    return [
        part.unflatten(-1, (count, -1)).transpose(1, 2)
        for part, count in zip(parts, (n_longer, n_segments - n_longer), strict=True)
        if count
    ]


class _SegmentMoments(torch.autograd.Function):
    """By hand, as autograd would multiply twice and pass over the signals five times more."""

    @staticmethod
    def forward(ctx: Any, signals: Tensor, n_segments: int) -> tuple[Tensor, Tensor]:
        segments = [
            each.clone(memory_format=torch.contiguous_format)
            for each in _segments(signals, n_segments)
        ]
        means = [each.mean(-1, keepdim=True) for each in segments]
        centred = [each.sub_(mean) for each, mean in zip(segments, means, strict=True)]
        ctx.save_for_backward(*centred)
        ctx.shape = signals.shape
        covariances = [each @ each.mT / each.shape[-1] for each in centred]
        return torch.cat(means, 1).squeeze(-1), torch.cat(covariances, 1)

    @staticmethod
    @torch.autograd.function.once_differentiable
    @full_precision
    def backward(ctx: Any, grad_means: Tensor, grad_covariances: Tensor) -> tuple[Tensor, None]:
        grad_signals = grad_means.new_empty(ctx.shape)
        counts = [each.shape[1] for each in ctx.saved_tensors]
        for centred, of_mean, of_covariance, grad in zip(
            ctx.saved_tensors,
            grad_means.unsqueeze(-1).split(counts, 1),
            (grad_covariances + grad_covariances.mT).split(counts, 1),
            _segments(grad_signals, sum(counts)),
            strict=True,
        ):
            length = centred.shape[-1]
            torch.add(of_covariance / length @ centred, of_mean, alpha=1 / length, out=grad)
        return grad_signals, None


@full_precision
def segment_moments(signals: Tensor, n_segments: int) -> tuple[Tensor, Tensor]:
    """Compute the mean and the centred covariance of consecutive segments.

    Parameters
    ----------
    signals : Tensor, shape (n_trials, n_signals, n_times)
        The signals.
    n_segments : int
        How many segments to cut time into.

    Returns
    -------
    means : Tensor, shape (n_trials, n_segments, n_signals)
        Means.
    covariances : Tensor, shape (n_trials, n_segments, n_signals, n_signals)
        Covariances, divided by the number of samples.
    """
    return _SegmentMoments.apply(signals, n_segments)


def normalise_trace(covariances: Tensor) -> Tensor:
    """Divide matrices (..., n, n) of signals near unit amplitude by their trace; silence stays zero."""
    traces = diagonal_of(covariances).sum(-1).clamp_min(1e-6)
    return covariances * traces.reciprocal()[..., None, None]  # A product has the cheaper gradient.

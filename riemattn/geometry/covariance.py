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


class _SegmentMoments(torch.autograd.Function):
    """By hand, as autograd would multiply twice and pass over the signals five times more."""

    @staticmethod
    def forward(ctx: Any, signals: Tensor, lengths: list[int]) -> tuple[Tensor, Tensor]:
        pieces = signals.split(lengths, -1)
        means = [piece.mean(-1, keepdim=True) for piece in pieces]
        centred = [piece - mean for piece, mean in zip(pieces, means, strict=True)]
        ctx.save_for_backward(*centred)
        covariances = [piece @ piece.mT / piece.shape[-1] for piece in centred]
        return torch.cat(means, -1).mT, torch.stack(covariances, 1)

    @staticmethod
    @torch.autograd.function.once_differentiable
    @full_precision
    def backward(ctx: Any, grad_means: Tensor, grad_covariances: Tensor) -> tuple[Tensor, None]:
        symmetric = grad_covariances + grad_covariances.mT
        pieces = [
            torch.bmm(symmetric[:, index] / piece.shape[-1], piece).add_(
                grad_means[:, index, :, None] / piece.shape[-1]
            )
            for index, piece in enumerate(ctx.saved_tensors)
        ]
        return torch.cat(pieces, -1), None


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
    return _SegmentMoments.apply(signals, segment_lengths(signals.shape[-1], n_segments))


def normalise_trace(covariances: Tensor) -> Tensor:
    """Divide matrices (..., n, n) of signals near unit amplitude by their trace; silence stays zero."""
    traces = diagonal_of(covariances).sum(-1).clamp_min(1e-6)
    return covariances * traces.reciprocal()[..., None, None]  # A product has the cheaper gradient.

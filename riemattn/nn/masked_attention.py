"""Self-attention that ignores every token scoring below the mean."""

import math

import torch
from torch import Tensor, nn

from riemattn.geometry.flat import in_chunks
from riemattn.nn.attention import AttentionMap, set_uniform_attention

_CACHED_SCORES = 2**18  # Fits the processor's cache.


class MaskedSelfAttention(nn.Module):
    """Multi-head self-attention in which scores below their row's mean get no weight.

    This is BiMA's attention (Liu et al., 2025). It keeps the shape (n_trials, n_tokens, width). Each
    head's softmax runs over those of the scores ``q . k / sqrt(d)`` that reach their mean.

    Parameters
    ----------
    width : int
        Of the tokens.
    n_heads : int, default=1
        Must divide the width.
    mask : bool, default=True
        Without the mask this is ``torch.nn.MultiheadAttention``.
    uniform_attention : bool, default=False
        Whether to give every token the same weight, as a control. Nothing else changes.

    See Also
    --------
    BiMA : The whole network.

    Examples
    --------
    >>> import torch
    >>> from riemattn import nn
    >>> nn.MaskedSelfAttention(16, 2)(torch.randn(5, 7, 16)).shape
    torch.Size([5, 7, 16])
    """

    def __init__(
        self, width: int, n_heads: int = 1, mask: bool = True, uniform_attention: bool = False
    ) -> None:
        super().__init__()
        if width % n_heads:
            raise ValueError(
                f"`n_heads` must divide the width of the tokens, {width}; got {n_heads}."
            )
        self.n_heads, self.mask = n_heads, mask
        self.project_in = nn.Linear(width, 3 * width)
        self.weights = AttentionMap()
        self.project_out = nn.Linear(width, width)
        set_uniform_attention(self, uniform_attention)

    def forward(self, tokens: Tensor) -> Tensor:
        """Mix tokens (n_trials, n_tokens, width), keeping their shape."""
        projected = self.project_in(tokens).unflatten(-1, (3, self.n_heads, -1))
        queries, keys, values = projected.permute(2, 0, 3, 1, 4)
        # A row's mean score is q . mean(k): against centred keys it is zero, and the softmax is unmoved.
        keys = (keys - keys.mean(-2, keepdim=True)) / math.sqrt(keys.shape[-1])
        # On a CPU, a few trials at a time keep the scores in cache.
        size = max(1, _CACHED_SCORES // (self.n_heads * tokens.shape[1] ** 2))
        parts = (in_chunks(t, size) if t.is_cpu else [t] for t in (queries, keys, values))
        mixed = torch.cat([self._attend(*each) for each in zip(*parts, strict=True)])
        return self.project_out(mixed.transpose(1, 2).flatten(2))

    def _attend(self, queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
        scores = self.weights.effective(queries @ keys.mT)
        if self.mask:
            # Finite, so that a row of equal scores which rounds below zero stays whole. The softmax
            # sends no gradient to a weight of zero, so autograd need not know.
            limits = torch.finfo(scores.dtype)
            if torch.compiler.is_compiling():
                scores = torch.threshold(scores, -limits.tiny, limits.min)
            else:
                torch.threshold_(scores.detach(), -limits.tiny, limits.min)
        return self.weights(scores.softmax(-1)) @ values

"""Self-attention that ignores every token scoring below the mean, for the encoders of ``nn.bima``."""

import math

import torch
from torch import Tensor, nn

from riemattn.geometry.flat import in_chunks
from riemattn.nn.attention import AttentionMap, set_uniform_attention

_SCORES_PER_CHUNK = 2**18  # This many attention scores fit the processor's cache.


class MaskedSelfAttention(nn.Module):
    """Multi-head self-attention in which scores below their row's mean get no weight.

    This is BiMA's attention (Liu et al., 2025). It keeps the shape (n_trials, n_tokens, width). For each
    head and query, the softmax includes only the scores ``q . k / sqrt(d)`` that are at least their mean.

    Parameters
    ----------
    width : int
        The number of features in a token.
    n_heads : int, default=1
        The number of attention heads. It must divide ``width``.
    mask : bool, default=True
        Whether to mask the low scores. Without the mask this is ``torch.nn.MultiheadAttention``.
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
        """Attend between tokens (n_trials, n_tokens, width), and return the same shape."""
        projected = self.project_in(tokens).unflatten(-1, (3, self.n_heads, -1))
        queries, keys, values = projected.permute(2, 0, 3, 1, 4)
        # A row's mean score is q . mean(k). Centring the keys makes that mean zero, so the mask only has
        # to test the sign of a score. The softmax is not changed by a shift of all its inputs.
        keys = (keys - keys.mean(-2, keepdim=True)) / math.sqrt(keys.shape[-1])
        # On a CPU, a few trials at a time keep the scores in cache.
        chunk_size = max(1, _SCORES_PER_CHUNK // (self.n_heads * tokens.shape[1] ** 2))
        chunks = (
            in_chunks(tensor, chunk_size) if tensor.is_cpu else [tensor]
            for tensor in (queries, keys, values)
        )
        attended = torch.cat([self._attend(*chunk) for chunk in zip(*chunks, strict=True)])
        return self.project_out(attended.transpose(1, 2).flatten(2))

    def _attend(self, queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
        scores = self.weights.zero_if_uniform(queries @ keys.mT)
        if self.mask:
            # Masked scores become the lowest finite number rather than -inf. A row of equal scores that
            # all round below zero then gets equal weights instead of NaN. The mask can bypass autograd,
            # because the softmax sends no gradient to a score whose weight is zero.
            limits = torch.finfo(scores.dtype)
            if torch.compiler.is_compiling():
                scores = torch.threshold(scores, -limits.tiny, limits.min)
            else:
                torch.threshold_(scores.detach(), -limits.tiny, limits.min)
        return self.weights(scores.softmax(-1)) @ values

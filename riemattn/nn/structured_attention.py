"""Transformer encoders whose tokens stay upper triangles of symmetric matrices."""

import math

import torch
from torch import Tensor, nn

from riemattn.nn.attention import AttentionMap, set_uniform_attention
from riemattn.nn.stochastic import Dropout


def triangular(n: int) -> int:
    """Count the entries in the upper triangle of an n x n matrix."""
    return n * (n + 1) // 2


def check_triangular(name: str, width: int) -> None:
    """Refuse a width that is not that of an upper triangle."""
    n = (math.isqrt(8 * width + 1) - 1) // 2
    if triangular(n) != width:
        raise ValueError(
            f"`{name}` must be a triangular number, such as {triangular(n)} or "
            f"{triangular(n + 1)}; got {width}."
        )


class MultiHeadAttention(nn.Module):
    """Self-attention, of the ordinary or the structure-preserving kind.

    The latter sums its heads' maps into one, with learned weights, and applies that to the tokens
    themselves: each output is a linear combination of inputs.

    Parameters
    ----------
    width : int
        Of the tokens.
    n_heads : int
        Must divide the width.
    preserve_structure : bool
        Which kind.
    dropout : float, default=0
        On each head's map.
    """

    def __init__(
        self, width: int, n_heads: int, preserve_structure: bool, dropout: float = 0.0
    ) -> None:
        super().__init__()
        self.dropout = Dropout(dropout)
        self.n_heads, self.preserve_structure = n_heads, preserve_structure
        self.query, self.key = nn.Linear(width, width), nn.Linear(width, width, bias=False)
        self.weights = AttentionMap()
        if preserve_structure:
            self.head_weights = nn.Parameter(torch.full((n_heads,), 1 / n_heads))
        else:
            self.value, self.project = nn.Linear(width, width), nn.Linear(width, width)

    def forward(self, asking: Tensor, tokens: Tensor, bias: Tensor | None = None) -> Tensor:
        """Let (n, n_asking, width) attend to tokens (n, n_tokens, width), each with a bias on its score."""
        queries, keys = self._by_head(self.query(asking)), self._by_head(self.key(tokens))
        scores = self.weights.effective((queries / math.sqrt(queries.shape[-1])) @ keys.mT)
        if bias is not None:
            scores += bias[:, None, None]
        maps = self.dropout(scores.softmax(-1))
        if self.preserve_structure:
            combined = torch.bmm(self.head_weights.expand(maps.shape[0], 1, -1), maps.flatten(2))
            return self.weights(combined.view(-1, *maps.shape[2:])) @ tokens
        return self.project(
            (self.weights(maps) @ self._by_head(self.value(tokens))).transpose(1, 2).flatten(2)
        )

    def _by_head(self, tokens: Tensor) -> Tensor:
        return tokens.unflatten(-1, (self.n_heads, -1)).transpose(1, 2)


class StructurePreservingAttention(nn.Module):
    """SPDTransNet's attention, whose outputs are linear combinations of its inputs (Seraphim et al., 2024).

    It maps tokens ``X`` (n_trials, n_tokens, width) to ``(sum_h c_h softmax(Q_h K_h^T / sqrt(d))) X``,
    with learned ``c``. So tangent vectors stay tangent vectors.

    Parameters
    ----------
    width : int
        Of the tokens.
    n_heads : int, default=1
        Must divide the width.
    dropout : float, default=0
        On each head's map.
    uniform_attention : bool, default=False
        Whether to give every token the same weight, as a control. Nothing else changes.

    See Also
    --------
    TangentVectors : Makes tokens of matrices.

    Examples
    --------
    >>> import torch
    >>> from riemattn import nn
    >>> nn.StructurePreservingAttention(10, 2)(torch.randn(5, 7, 10)).shape
    torch.Size([5, 7, 10])
    """

    def __init__(
        self, width: int, n_heads: int = 1, dropout: float = 0.0, uniform_attention: bool = False
    ) -> None:
        super().__init__()
        if width % n_heads:
            raise ValueError(
                f"`n_heads` must divide the width of the tokens, {width}; got {n_heads}."
            )
        self.attention = MultiHeadAttention(width, n_heads, True, dropout)
        set_uniform_attention(self, uniform_attention)

    def forward(self, tokens: Tensor) -> Tensor:
        """Give the mixed tokens."""
        return self.attention(tokens, tokens)


class EncoderLayer(nn.Module):
    """Attention and a feed-forward layer, each with dropout, a residual and a layer norm."""

    def __init__(
        self,
        width: int,
        n_heads: int,
        hidden_width: int,
        dropout: float,
        preserve_structure: bool,
        attention_dropout: float = 0.0,
    ) -> None:
        super().__init__()
        self.attention = MultiHeadAttention(width, n_heads, preserve_structure, attention_dropout)
        self.feed_forward = nn.Sequential(
            nn.Linear(width, hidden_width),
            nn.ReLU(inplace=True),
            Dropout(dropout),
            nn.Linear(hidden_width, width),
        )
        self.dropout = Dropout(dropout)
        self.attention_norm, self.feed_forward_norm = nn.LayerNorm(width), nn.LayerNorm(width)

    def forward(
        self, tokens: Tensor, bias: Tensor | None = None, wanted: slice = slice(None)
    ) -> Tensor:
        """Encode the wanted ones of tokens (n, n_tokens, width), each with a bias on its score."""
        asking = tokens[:, wanted]
        asking = self.attention_norm(asking + self.dropout(self.attention(asking, tokens, bias)))
        return self.feed_forward_norm(asking + self.dropout(self.feed_forward(asking)))

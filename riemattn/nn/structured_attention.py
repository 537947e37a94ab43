"""The attention and encoder layers of ``nn.spdtransnet``.

Its tokens are vectorised upper triangles of symmetric matrices, so their width is a triangular number.
"""

import math

import torch
from torch import Tensor, nn

from riemattn.nn.attention import AttentionMap, set_uniform_attention
from riemattn.nn.stochastic import Dropout


def triangular(n: int) -> int:
    """Count the entries in the upper triangle of an n x n matrix."""
    return n * (n + 1) // 2


def check_triangular(name: str, width: int) -> None:
    """Raise a ``ValueError`` that names the setting, unless ``width`` is ``n (n + 1) / 2`` for some n."""
    n = (math.isqrt(8 * width + 1) - 1) // 2
    if triangular(n) != width:
        raise ValueError(
            f"`{name}` must be a triangular number, such as {triangular(n)} or "
            f"{triangular(n + 1)}; got {width}."
        )


class MultiHeadAttention(nn.Module):
    """Self-attention, of the ordinary or the structure-preserving kind.

    The structure-preserving kind has no value or output projection. It sums the attention maps of its
    heads with learned weights, and applies the sum to the tokens themselves, so each output token is a
    linear combination of the input tokens.

    Parameters
    ----------
    width : int
        The number of features in a token.
    n_heads : int
        The number of attention heads. It must divide ``width``.
    preserve_structure : bool
        Whether to use the structure-preserving kind.
    dropout : float, default=0
        The dropout rate on each head's attention weights.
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

    def forward(self, query_tokens: Tensor, tokens: Tensor, bias: Tensor | None = None) -> Tensor:
        """Let ``query_tokens`` (n, n_queries, width) attend to ``tokens`` (n, n_tokens, width).

        ``bias`` (n, n_tokens) is added to the scores that each token receives, so -inf masks a token. The
        result has the shape of ``query_tokens``.
        """
        queries = self._split_heads(self.query(query_tokens))
        keys = self._split_heads(self.key(tokens))
        scores = self.weights.zero_if_uniform((queries / math.sqrt(queries.shape[-1])) @ keys.mT)
        if bias is not None:
            scores += bias[:, None, None]
        maps = self.dropout(scores.softmax(-1))
        if self.preserve_structure:
            combined = torch.bmm(self.head_weights.expand(maps.shape[0], 1, -1), maps.flatten(2))
            return self.weights(combined.view(-1, *maps.shape[2:])) @ tokens
        attended = self.weights(maps) @ self._split_heads(self.value(tokens))
        return self.project(attended.transpose(1, 2).flatten(2))

    def _split_heads(self, tokens: Tensor) -> Tensor:
        """Reshape (n, n_tokens, width) to (n, n_heads, n_tokens, width // n_heads)."""
        return tokens.unflatten(-1, (self.n_heads, -1)).transpose(1, 2)


class StructurePreservingAttention(nn.Module):
    """SPDTransNet's attention, whose outputs are linear combinations of its inputs (Seraphim et al., 2024).

    It maps tokens ``X`` (n_trials, n_tokens, width) to ``(sum_h c_h softmax(Q_h K_h^T / sqrt(d))) X``,
    with learned ``c``. So tangent vectors stay tangent vectors.

    Parameters
    ----------
    width : int
        The number of features in a token.
    n_heads : int, default=1
        The number of attention heads. It must divide ``width``.
    dropout : float, default=0
        The dropout rate on each head's attention weights.
    uniform_attention : bool, default=False
        Whether to give every token the same weight, as a control. Nothing else changes.

    See Also
    --------
    TangentVectors : Turns matrices into tokens.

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
        """Return the tokens after attention."""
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
        self, tokens: Tensor, bias: Tensor | None = None, query_range: slice = slice(None)
    ) -> Tensor:
        """Encode tokens (n, n_tokens, width), and return the outputs for ``tokens[:, query_range]``.

        ``bias`` (n, n_tokens) is added to the attention scores that each token receives.
        """
        query_tokens = tokens[:, query_range]
        outputs = self.attention(query_tokens, tokens, bias)
        outputs = self.attention_norm(query_tokens + self.dropout(outputs))
        return self.feed_forward_norm(outputs + self.dropout(self.feed_forward(outputs)))

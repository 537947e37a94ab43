"""SPDTransNet: a transformer within each epoch, and another across neighbouring epochs.

An epoch is a stretch of a recording, as in sleep staging. ``SPDTransNetClassifier`` and
``SPDTransNetRegressor`` train this network, and its encoder layers are in ``nn.structured_attention``.
"""

import torch
from torch import Tensor, nn

from riemattn.geometry.trust import pool_tokens
from riemattn.nn.attention import AttentionMap, set_uniform_attention
from riemattn.nn.compatibility import with_legacy_methods
from riemattn.nn.stochastic import Dropout
from riemattn.nn.structured_attention import EncoderLayer, check_triangular


@with_legacy_methods(_mixed_forward="forward_windows", mix="mix_windows")
class SPDTransNet(nn.Module):
    """The structure-preserving transformer of Seraphim et al. (2024). The defaults are the published sizes.

    Parameters
    ----------
    n_tokens, token_width : int
        The number of tokens in an epoch, and the number of features in each.
    n_outputs : int
        The number of classes or targets.
    context : int, default=21
        The number of epochs in a window, whose central epoch is predicted. It must be odd.
    width : int, default=351
        The number of features in a token inside the network. It must be a triangular number
        ``n (n + 1) / 2``, larger than ``token_width``, and divisible by both numbers of heads.
    n_groups : int, default=10
        An epoch's encoded tokens are averaged in this many groups. It must divide ``n_tokens``.
    epoch_layers, epoch_heads : int, default=5 and 9
        The numbers of layers and of attention heads in the encoder within an epoch.
    context_layers, context_heads : int, default=4 and 3
        The numbers of layers and of attention heads in the encoder across epochs.
    hidden_width : int, default=1035
        The number of hidden units in the feed-forward layers and the head. It must be triangular too.
    dropout : float, default=0.1
        The dropout rate after each layer.
    attention_dropout : float, default=0
        The dropout rate on the attention weights. The authors use ``dropout`` there too.
    positions : {"learned", "sinusoidal"}, default="learned"
        The positional encoding: a learned vector added to each token, or, as the authors have it,
        sinusoids followed by two linear layers.
    preserve_structure : bool, default=True
        False uses ordinary multi-head attention.
    linear_share : float, default=0
        If above zero, the network gets a submodule ``linear``, which is one linear layer on the averaged
        tokens. Its weights are set by ``linear.absorb``, and get no gradient. Outside training, the
        outputs are ``(1 - linear_share) * network + linear_share * linear``.
    uniform_attention : bool, default=False
        Whether to give every token the same weight, as a control. Nothing else changes.

    See Also
    --------
    riemattn.SPDTransNetClassifier : Prepares the trials, and trains this network.

    References
    ----------
    Seraphim et al. (2024), "Structure-Preserving Transformers for Sequences of SPD Matrices".
    https://arxiv.org/abs/2309.07579

    Examples
    --------
    >>> import torch
    >>> from riemattn.nn import SPDTransNet
    >>> SPDTransNet(10, 6, 4, context=1)(torch.randn(5, 10, 6), torch.arange(5)[:, None]).shape
    torch.Size([5, 4])
    """

    def __init__(
        self,
        n_tokens: int,
        token_width: int,
        n_outputs: int,
        *,
        context: int = 21,
        width: int = 351,
        n_groups: int = 10,
        epoch_layers: int = 5,
        epoch_heads: int = 9,
        context_layers: int = 4,
        context_heads: int = 3,
        hidden_width: int = 1035,
        dropout: float = 0.1,
        attention_dropout: float = 0.0,
        positions: str = "learned",
        preserve_structure: bool = True,
        linear_share: float = 0.0,
        uniform_attention: bool = False,
    ) -> None:
        super().__init__()
        check_triangular("width", width)
        check_triangular("hidden_width", hidden_width)
        for name, heads in {"epoch_heads": epoch_heads, "context_heads": context_heads}.items():
            if width % heads:
                raise ValueError(
                    f"`width`={width} is not divisible by `{name}`={heads}. Change either."
                )
        if width <= token_width:
            raise ValueError(
                f"`width`={width} must exceed that of the tokens, {token_width}. Raise it, or "
                "lower `n_components`."
            )
        if n_tokens % n_groups:
            raise ValueError(
                f"`n_groups`={n_groups} must divide an epoch's {n_tokens} tokens (bands x windows)."
            )
        if context % 2 == 0:
            raise ValueError(f"`context` must be odd, to have a central epoch; got {context}.")

        def make_encoder(n_layers: int, n_heads: int) -> nn.ModuleList:
            return nn.ModuleList(
                EncoderLayer(
                    width, n_heads, hidden_width, dropout, preserve_structure, attention_dropout
                )
                for _ in range(n_layers)
            )

        def make_positional_encoding(length: int) -> nn.Parameter | SinusoidalPositions:
            if positions == "sinusoidal":
                return SinusoidalPositions(length, width)
            return nn.Parameter(0.02 * torch.randn(length, width))

        self.n_groups = n_groups
        self.embed = nn.Linear(token_width, width)
        self.epoch_positions = make_positional_encoding(n_tokens)
        self.within = make_encoder(epoch_layers, epoch_heads)
        for layer in self.within.modules():
            if isinstance(layer, AttentionMap):
                layer.per_epoch = True
        self.context_positions = make_positional_encoding(context * n_groups)
        self.across = make_encoder(context_layers, context_heads)
        self.head = nn.Sequential(
            nn.Flatten(),
            *(nn.Linear(n_groups * width, hidden_width), nn.ReLU(), Dropout(dropout)),
            *(nn.Linear(hidden_width, hidden_width), nn.ReLU(), Dropout(dropout)),
        )
        self.output = nn.Linear(hidden_width, n_outputs)
        set_uniform_attention(self, uniform_attention)
        self.linear: nn.Module | None = None
        if linear_share:
            from riemattn.legacy.networks import attach_linear_path

            attach_linear_path(self, 2 * n_groups * token_width, n_outputs, linear_share)

    def forward(self, tokens: Tensor, windows: Tensor, trust: Tensor | None = None) -> Tensor:
        """Predict the central epoch of each window. An epoch that several windows hold is encoded once.

        Parameters
        ----------
        tokens : Tensor, shape (n_epochs, n_tokens, token_width)
            The tokens of every epoch that occurs in a window.
        windows : Tensor of int, shape (n_windows, context)
            The epochs of each window, as indices into ``tokens``; -1 where there is no epoch.
        trust : Tensor, shape (n_epochs, n_tokens), optional
            A positive weight for each token, low where the signal was corrupted. It multiplies the
            attention that the token receives, and its weight in the average of its group.

        Returns
        -------
        Tensor, shape (n_windows, n_outputs)
            Logits or predicted targets.
        """
        return self.decide(self.encode(tokens, trust), windows)

    def encode(self, tokens: Tensor, trust: Tensor | None = None) -> Tensor:
        """Summarise each epoch: (n_epochs, n_tokens, token_width) to (n_epochs, n_groups, width)."""
        tokens = _with_positions(self.embed(tokens), self.epoch_positions)
        for layer in self.within:
            tokens = layer(tokens, None if trust is None else trust.log())
        return self.pool(tokens, trust)

    def decide(self, summaries: Tensor, windows: Tensor) -> Tensor:
        """Return the outputs (n_windows, n_outputs) from the epoch summaries that :meth:`encode` computed.

        This runs the encoder across epochs and the head. ``windows`` is as in :meth:`forward`.
        """
        gathered = summaries.index_select(0, windows.clamp_min(0).flatten())
        tokens = gathered.view(windows.shape[0], -1, summaries.shape[-1])
        tokens = _with_positions(tokens, self.context_positions)
        padding_bias = torch.where(windows < 0, -torch.inf, 0.0)
        padding_bias = padding_bias.unsqueeze(-1).expand(-1, -1, self.n_groups).flatten(1)
        start = windows.shape[1] // 2 * self.n_groups
        for layer in self.across[:-1]:
            tokens = layer(tokens, padding_bias)
        # The head reads only the central epoch's tokens, so the last layer computes no others.
        central = self.across[-1](tokens, padding_bias, slice(start, start + self.n_groups))
        return self.output(self.head(central))

    def pool(self, tokens: Tensor, trust: Tensor | None = None) -> Tensor:
        """Average each group of tokens: (n_epochs, n_tokens, n) to (n_epochs, n_groups, n)."""
        return pool_tokens(tokens, self.n_groups, trust)


class SinusoidalPositions(nn.Module):
    """Add the sinusoids of Vaswani et al. (2017), then apply a linear layer, GELU and another."""

    sinusoids: Tensor

    def __init__(self, length: int, width: int) -> None:
        super().__init__()
        columns = torch.arange(width)
        angles = torch.arange(length).unsqueeze(1) / 10000 ** (columns // 2 * 2 / width)
        self.register_buffer("sinusoids", torch.where(columns % 2 == 0, angles.sin(), angles.cos()))
        self.layers = nn.Sequential(nn.Linear(width, width), nn.GELU(), nn.Linear(width, width))

    def forward(self, tokens: Tensor) -> Tensor:
        """Encode tokens (n, length, width), keeping their shape."""
        return self.layers(tokens + self.sinusoids)


def _with_positions(tokens: Tensor, encoding: Tensor | SinusoidalPositions) -> Tensor:
    """Apply a positional encoding, which is either a learned tensor to add or a module to call."""
    return encoding(tokens) if isinstance(encoding, SinusoidalPositions) else tokens + encoding

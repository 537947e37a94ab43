"""SPDTransNet: a transformer within each epoch, and another across neighbouring epochs."""

import torch
from torch import Tensor, nn

from riemattn.geometry.trust import pool_tokens
from riemattn.nn.attention import AttentionMap, set_uniform_attention
from riemattn.nn.compatibility import with_legacy_methods
from riemattn.nn.stochastic import Dropout
from riemattn.nn.structured_attention import EncoderLayer, check_triangular


@with_legacy_methods(_mixed_forward="forward_windows", mix="mix_windows")
class SPDTransNet(nn.Module):
    """The structure-preserving transformer of Seraphim et al. (2024). The defaults are its sizes.

    Parameters
    ----------
    n_tokens, token_width : int
        The shape of an epoch's tokens.
    n_outputs : int
        Classes or targets.
    context : int, default=21
        Epochs in a window: an odd number.
    width : int, default=351
        Of the tokens inside: triangular, above ``token_width``, and divisible by the heads.
    n_groups : int, default=10
        Averages that an epoch's tokens are reduced to; it must divide ``n_tokens``.
    epoch_layers, epoch_heads : int, default=5 and 9
        Of the encoder within an epoch.
    context_layers, context_heads : int, default=4 and 3
        Of the encoder across epochs.
    hidden_width : int, default=1035
        Of the feed-forward layers and the head: triangular.
    dropout : float, default=0.1
        After each layer.
    attention_dropout : float, default=0
        On the attention maps. The authors use ``dropout`` there too.
    positions : {"learned", "sinusoidal"}, default="learned"
        Whether to add a learned code to each token, or, as the authors do, sinusoids followed by
        two linear layers.
    preserve_structure : bool, default=True
        False uses ordinary multi-head attention.
    linear_share : float, default=0
        The share of the outputs, outside training, that comes from ``linear``: one layer on the
        averaged tokens, whose weights are set by its ``absorb`` and get no gradient.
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

        def encoder(n_layers: int, n_heads: int) -> nn.ModuleList:
            return nn.ModuleList(
                EncoderLayer(
                    width, n_heads, hidden_width, dropout, preserve_structure, attention_dropout
                )
                for _ in range(n_layers)
            )

        def code(length: int) -> nn.Parameter | SinusoidalPositions:
            if positions == "sinusoidal":
                return SinusoidalPositions(length, width)
            return nn.Parameter(0.02 * torch.randn(length, width))

        self.n_groups = n_groups
        self.embed = nn.Linear(token_width, width)
        self.epoch_positions = code(n_tokens)
        self.within = encoder(epoch_layers, epoch_heads)
        for layer in self.within.modules():
            if isinstance(layer, AttentionMap):
                layer.per_epoch = True
        self.context_positions = code(context * n_groups)
        self.across = encoder(context_layers, context_heads)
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
        """Stage the central epoch of each window. An epoch is encoded once, however many hold it.

        Parameters
        ----------
        tokens : Tensor, shape (n_epochs, n_tokens, token_width)
            Of every epoch that some window holds.
        windows : Tensor of int, shape (n_windows, context)
            Indices into them; -1 where there is no epoch.
        trust : Tensor, shape (n_epochs, n_tokens), optional
            Positive weights of the tokens, in attention and in the averages.

        Returns
        -------
        Tensor, shape (n_windows, n_outputs)
            Logits or targets.
        """
        return self.decide(self.encode(tokens, trust), windows)

    def encode(self, tokens: Tensor, trust: Tensor | None = None) -> Tensor:
        """Summarise each epoch: (n_epochs, n_tokens, token_width) to (n_epochs, n_groups, width)."""
        tokens = _placed(self.embed(tokens), self.epoch_positions)
        for layer in self.within:
            tokens = layer(tokens, None if trust is None else trust.log())
        return self.pool(tokens, trust)

    def decide(self, summaries: Tensor, windows: Tensor) -> Tensor:
        """Give the transformers' outputs (n_windows, n_outputs), from the result of :meth:`encode`."""
        gathered = summaries.index_select(0, windows.clamp_min(0).flatten())
        tokens = gathered.view(windows.shape[0], -1, summaries.shape[-1])
        tokens = _placed(tokens, self.context_positions)
        absent = torch.where(windows < 0, -torch.inf, 0.0)
        absent = absent.unsqueeze(-1).expand(-1, -1, self.n_groups).flatten(1)
        start = windows.shape[1] // 2 * self.n_groups
        for layer in self.across[:-1]:
            tokens = layer(tokens, absent)
        # Only the central epoch's tokens go on, so the last layer computes no others.
        return self.output(
            self.head(self.across[-1](tokens, absent, slice(start, start + self.n_groups)))
        )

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


def _placed(tokens: Tensor, code: Tensor | SinusoidalPositions) -> Tensor:
    return code(tokens) if isinstance(code, SinusoidalPositions) else tokens + code

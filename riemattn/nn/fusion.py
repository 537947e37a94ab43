"""The spatio-temporal fusion network: an LSTM on band features, and a perceptron on tangent vectors.

``SpatioTemporalFusionClassifier`` and ``SpatioTemporalFusionRegressor`` train this network, on features
that ``preparation.band_features`` computes.
"""

import torch
from torch import Tensor, nn

from riemattn.geometry.trust import window_weights
from riemattn.nn.attention import AttentionMap, set_uniform_attention
from riemattn.nn.compatibility import with_legacy_methods
from riemattn.nn.stochastic import Dropout

EMBEDDING_SIZE = 64  # The size of each stream's output, as in the paper.


@with_legacy_methods(_mixed_forward="forward_streams")
class SpatioTemporalFusion(nn.Module):
    """The two-stream network of Zhang and Etemad (2023). The defaults are the published sizes.

    Parameters
    ----------
    n_temporal : int or None
        The number of features in each window. None leaves the temporal stream out.
    n_spatial : int or None
        The length of the tangent vector. None leaves the spatial stream out.
    n_outputs : int
        The number of classes or targets.
    fusion : {"attention", "alpha", "concatenate"}, default="attention"
        Whether each stream's embedding is multiplied by ``1 + alpha``, by ``alpha``, or not at all,
        where ``alpha`` is the attention weight of that stream.
    lstm_layers, lstm_size : int, default=3 and 256
        The depth and width of the LSTM.
    bidirectional : bool, default=False
        Whether the LSTM also reads the windows backwards.
    lstm_regularizer : {"batch_norm", "dropout"}, default="batch_norm"
        What follows each LSTM layer: batch norm and LeakyReLU, or dropout at a rate of 0.2 after the
        first layer and 0.1 after the others.
    spatial_size : int, default=512
        The number of units in the spatial stream's first layer.
    dropout : float, default=0.5
        The dropout rate after each layer of the spatial stream.
    input_dropout : float, default=0
        The dropout rate on the input features of both streams.
    sigmoid : bool, default=False
        Whether to squash the outputs into (0, 1).
    linear_share : float, default=0
        If above zero, the network gets a submodule ``linear``, which is one linear layer on the same
        features. Its weights are set by ``linear.absorb``, and get no gradient. Outside training, the
        outputs are ``(1 - linear_share) * network + linear_share * linear``.
    uniform_attention : bool, default=False
        Whether to give every token the same weight, as a control. Nothing else changes.

    See Also
    --------
    riemattn.SpatioTemporalFusionClassifier : Prepares the trials, and trains this network.

    References
    ----------
    Zhang and Etemad (2023), "Spatio-Temporal EEG Representation Learning on Riemannian Manifold
    and Euclidean Space". https://arxiv.org/abs/2008.08633

    Examples
    --------
    >>> import torch
    >>> from riemattn.nn import SpatioTemporalFusion
    >>> SpatioTemporalFusion(30, 12, 4)(torch.randn(5, 7, 30), torch.randn(5, 12)).shape
    torch.Size([5, 4])
    """

    def __init__(
        self,
        n_temporal: int | None,
        n_spatial: int | None,
        n_outputs: int,
        *,
        fusion: str = "attention",
        lstm_layers: int = 3,
        lstm_size: int = 256,
        bidirectional: bool = False,
        lstm_regularizer: str = "batch_norm",
        spatial_size: int = 512,
        dropout: float = 0.5,
        input_dropout: float = 0.0,
        sigmoid: bool = False,
        linear_share: float = 0.0,
        uniform_attention: bool = False,
    ) -> None:
        super().__init__()
        self.sigmoid, self.streams = sigmoid, nn.ModuleDict()
        self.input_dropout = Dropout(input_dropout)
        if n_temporal:
            self.streams["temporal"] = TemporalStream(
                n_temporal, lstm_layers, lstm_size, bidirectional, lstm_regularizer
            )
        if n_spatial:
            self.streams["spatial"] = nn.Sequential(
                *(nn.Linear(n_spatial, spatial_size), nn.ReLU(), Dropout(dropout)),
                *(nn.Linear(spatial_size, EMBEDDING_SIZE), nn.ReLU(), Dropout(dropout)),
            )
        is_weighted = len(self.streams) == 2 and fusion != "concatenate"
        offset = float(fusion == "attention")
        self.fusion = StreamAttention(offset) if is_weighted else nn.Identity()
        self.hidden = nn.Sequential(
            nn.Flatten(), nn.Linear(len(self.streams) * EMBEDDING_SIZE, 128), nn.ReLU()
        )
        self.output = nn.Linear(128, n_outputs)
        set_uniform_attention(self, uniform_attention)
        self.linear: nn.Module | None = None
        if linear_share:
            from riemattn.legacy.networks import attach_linear_path

            attach_linear_path(self, (n_temporal or 0) + (n_spatial or 0), n_outputs, linear_share)

    def forward(
        self,
        temporal: Tensor | None = None,
        spatial: Tensor | None = None,
        trust: Tensor | None = None,
    ) -> Tensor:
        """Decode features.

        Parameters
        ----------
        temporal : Tensor, shape (n_trials, n_windows, n_temporal), optional
            The temporal stream's input.
        spatial : Tensor, shape (n_trials, n_spatial), optional
            The spatial stream's input.
        trust : Tensor, shape (n_trials, n_pieces), optional
            A weight from 0 to 1 for each of the equal pieces that cover a trial, low where the signal was
            corrupted. The temporal stream, whose windows overlap by half, attends less to windows with
            low trust.

        Returns
        -------
        Tensor, shape (n_trials, n_outputs)
            Logits or predicted targets.
        """
        features = {"temporal": temporal, "spatial": spatial}
        weights = window_weights(temporal, trust)
        embeddings = []
        for name, stream in self.streams.items():
            inputs = self.input_dropout(features[name])
            embeddings.append(stream(inputs, weights) if name == "temporal" else stream(inputs))
        outputs = self.output(self.hidden(self.fusion(torch.stack(embeddings, 1))))
        return outputs.sigmoid() if self.sigmoid else outputs


class TemporalStream(nn.Module):
    """Stacked LSTMs, then soft attention over the windows."""

    def __init__(
        self, n_features: int, n_layers: int, size: int, bidirectional: bool, regularizer: str
    ) -> None:
        super().__init__()
        width = size * (1 + bidirectional)
        self.lstms = nn.ModuleList(
            nn.LSTM(
                width if index else n_features, size, batch_first=True, bidirectional=bidirectional
            )
            for index in range(n_layers)
        )
        self.regularizers = nn.ModuleList(
            Dropout(0.1 if index else 0.2)
            if regularizer == "dropout"
            else nn.Sequential(WindowNorm(width), nn.LeakyReLU(0.3))
            for index in range(n_layers)
        )
        self.score = nn.Linear(width, 1)
        self.weights = AttentionMap()
        self.embed = nn.Sequential(nn.Linear(width, EMBEDDING_SIZE), nn.ReLU())

    def forward(self, windows: Tensor, trust: Tensor | None = None) -> Tensor:
        """Map windows (n_trials, n_windows, n_features) to embeddings (n_trials, 64).

        ``trust`` (n_trials, n_windows), if given, multiplies the attention that each window receives.
        """
        # Autocast makes torch's LSTM fail on the many CPUs without half-precision instructions.
        with torch.autocast("cpu", enabled=False):
            windows = windows.to(self.score.weight.dtype)
            for lstm, regularizer in zip(self.lstms, self.regularizers, strict=True):
                windows = regularizer(lstm(windows)[0])
        scores = self.weights.zero_if_uniform(self.score(windows).squeeze(-1).tanh())
        weights = self.weights((scores if trust is None else scores + trust.log()).softmax(1))
        return self.embed((weights.unsqueeze(-1) * windows).sum(1))


class WindowNorm(nn.BatchNorm1d):
    """Batch norm over trials and windows. A batch of a single window uses the running statistics."""

    def forward(self, windows: Tensor) -> Tensor:
        """Normalise (n_trials, n_windows, width), keeping the shape."""
        rows = windows.flatten(0, 1)
        return nn.functional.batch_norm(
            rows,
            self.running_mean,
            self.running_var,
            self.weight,
            self.bias,
            self.training and len(rows) > 1,
        ).view(windows.shape)


class StreamAttention(nn.Module):
    """Multiply each stream's embedding by ``offset + alpha``, with ``alpha`` a softmax over the streams.

    A small network for each stream computes that stream's score from its embedding.
    """

    def __init__(self, offset: float) -> None:
        super().__init__()
        self.offset = offset
        self.scorers = nn.ModuleList(
            nn.Sequential(nn.Linear(EMBEDDING_SIZE, 32), nn.ReLU(), nn.Linear(32, 1))
            for _ in range(2)
        )
        self.weights = AttentionMap()

    def forward(self, embeddings: Tensor) -> Tensor:
        """Weight the embeddings (n_trials, 2, 64), keeping the shape."""
        scores = [
            scorer(embedding)
            for scorer, embedding in zip(self.scorers, embeddings.unbind(1), strict=True)
        ]
        weights = self.weights(self.weights.zero_if_uniform(torch.cat(scores, 1)).softmax(1))
        return embeddings * (self.offset + weights).unsqueeze(-1)

"""Attention that pools the short segments of a trial, so that a brief event can decide the prediction.

The MAtt and CorAtt estimators train ``PooledNetwork`` instead of the published network when ``pooling``
is "attention".
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool1d

from riemattn.geometry.precision import full_precision
from riemattn.geometry.trust import MIN_WEIGHT, TRUST_EXPONENT, weighted_mean
from riemattn.nn.attention import AttentionMap, set_uniform_attention
from riemattn.nn.coratt import CorrelationTokens
from riemattn.nn.covariance_network import Center
from riemattn.nn.front_end import FrontEnd
from riemattn.nn.matt import CovarianceTokens
from riemattn.nn.stochastic import Dropout, RandomShift

N_HIDDEN = 32  # Few hidden units, because a trial's label says little about each of its segments.
# Adam moves all weights at about the same rate. Multiplying the outputs of the scoring and hidden layers
# by these factors lets them learn in a few hundred steps, at a learning rate that is safe for the filters.
SCORE_GAIN = 12.0
HIDDEN_GAIN = 3.0


class PooledNetwork(nn.Module):
    """Front end, a token for each short segment, attention pooling, and one linear layer.

    The last layer reads three summaries of the tokens: their attention-weighted mean, the difference
    between that and their plain mean, and the plain mean of a small hidden layer. The first two detect an
    event, and the third measures how often each kind of segment occurs. A trial may have any length.

    Parameters
    ----------
    n_channels, n_outputs : int
        The number of channels, and the number of classes or targets.
    tokens : CovarianceTokens or CorrelationTokens
        Maps covariances (n_trials, n_segments, n, n) to logarithms (n_trials, n_segments,
        ``tokens.n_features``).
    hop : int
        The number of samples from the start of one segment to the next. A segment is twice as long.
    n_filters, n_spatial_filters, kernel_size, center_features, dropout, max_shift, output_gain
        As in ``CovarianceNetwork``.
    """

    def __init__(
        self,
        n_channels: int,
        n_outputs: int,
        *,
        tokens: CovarianceTokens | CorrelationTokens,
        hop: int,
        n_filters: int | None,
        n_spatial_filters: int,
        kernel_size: int,
        center_features: bool,
        dropout: float,
        max_shift: float,
        output_gain: float,
    ) -> None:
        super().__init__()
        self.hop = hop
        self.output_gain = output_gain
        self.shift = RandomShift(max_shift)
        self.front_end = None
        if n_filters:
            self.front_end = FrontEnd(n_channels, n_spatial_filters, n_filters, kernel_size, 1)
        self.tokens = tokens
        self.center = Center(tokens.n_features) if center_features else nn.Identity()
        self.pooling = AttentionPooling(tokens.n_features)
        self.hidden = nn.Linear(tokens.n_features, N_HIDDEN)
        with torch.no_grad():
            for weight in self.hidden.parameters():
                weight.div_(HIDDEN_GAIN)
        self.dropout = Dropout(dropout)
        self.output = nn.Linear(2 * tokens.n_features + N_HIDDEN, n_outputs)

    @full_precision
    def forward(self, trials: Tensor, trust: Tensor | None = None) -> Tensor:
        """Decode trials.

        Parameters
        ----------
        trials : Tensor, shape (n_trials, n_channels, n_times)
            Scaled to an amplitude near one, and at least one segment long.
        trust : Tensor, shape (n_trials, n_windows), optional
            A weight from 0 to 1 for each of the equal windows that cover a trial, low where the signal
            was corrupted. Segments with low trust count for less in all three summaries.

        Returns
        -------
        Tensor, shape (n_trials, n_outputs)
            Logits or predicted targets.
        """
        trials = self.shift(trials)
        signals = self.front_end.with_waveform(trials, 1)[1] if self.front_end else trials
        assert signals is not None
        tokens = self.tokens(overlapping_moments(signals, self.hop))
        tokens = self.center(tokens.flatten(0, 1)).view(tokens.shape)
        trust = None if trust is None else overlapping_weights(trust, tokens.shape[1])
        pooled = self.pooling(tokens, trust)
        contrast = pooled - weighted_mean(tokens, trust)
        mean_hidden = weighted_mean((HIDDEN_GAIN * self.hidden(tokens)).relu(), trust)
        features = torch.cat([pooled, contrast, mean_hidden], 1)
        return self.output(self.dropout(self.output_gain * features))


class AttentionPooling(nn.Module):
    """Average the tokens of a trial, weighted by the softmax of a learned linear score of each token.

    It maps (n_trials, n_segments, n_features) to ``sum_i softmax(12 s . x)_i x_i``, of shape
    (n_trials, n_features). For tangent vectors this is a weighted Frechet mean of their matrices. No
    token looks at another, which keeps time and memory linear in the trial's length. Compare Ilse,
    Tomczak and Welling (2018).

    Parameters
    ----------
    n_features : int
        The length of a token, and of the learned ``s``, which starts at zero.
    uniform_attention : bool, default=False
        Whether to give every token the same weight, as a control. Nothing else changes.

    See Also
    --------
    TangentVectors : Turns matrices into tokens.

    Examples
    --------
    >>> import torch
    >>> from riemattn import nn
    >>> nn.AttentionPooling(10)(torch.randn(5, 7, 10)).shape
    torch.Size([5, 10])
    """

    def __init__(self, n_features: int, uniform_attention: bool = False) -> None:
        super().__init__()
        self.score = nn.Parameter(torch.zeros(n_features))  # Training starts from a plain mean.
        self.weights = AttentionMap()
        set_uniform_attention(self, uniform_attention)

    def forward(self, tokens: Tensor, trust: Tensor | None = None) -> Tensor:
        """Pool tokens (n_trials, n_segments, n_features) into (n_trials, n_features).

        ``trust`` (n_trials, n_segments), if given, is a positive factor on each segment's attention.
        """
        scores = self.weights.zero_if_uniform(SCORE_GAIN * tokens @ self.score)
        if trust is not None:
            scores = scores + trust.log()
        return (self.weights(scores.softmax(1)).unsqueeze(2) * tokens).sum(1)


def overlapping_moments(signals: Tensor, hop: int) -> Tensor:
    """Return ``X X^T / length`` for each half-overlapping segment ``X`` of signals (n_trials, n, n_times).

    The result has the shape (n_trials, n_segments, n, n). A segment is two hops long, so the products
    within a hop are computed once and serve two segments.
    """
    n_hops = signals.shape[2] // hop
    hops = signals[..., : n_hops * hop].unflatten(2, (n_hops, hop)).transpose(1, 2).contiguous()
    products = hops @ hops.mT
    return (products[:, :-1] + products[:, 1:]) / (2 * hop)


def overlapping_weights(trust: Tensor, n_segments: int) -> Tensor:
    """Turn trust (n_trials, n_windows) into weights (n_trials, n_segments) of half-overlapping segments."""
    hop_trust = adaptive_avg_pool1d(trust, n_segments + 1)
    return ((hop_trust[:, :-1] + hop_trust[:, 1:]) / 2).pow(TRUST_EXPONENT).clamp_min(MIN_WEIGHT)

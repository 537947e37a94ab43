"""Attention between matrices, computed in the flat space of their logarithms, for MAtt and CorAtt.

The module also defines ``AttentionMap``, through which every attention layer in the package passes its
weights, so that ``riemattn.inspection`` can read them and an estimator can make them uniform.
"""

from torch import Tensor, nn

from riemattn.geometry.flat import pairwise_distances


class AttentionMap(nn.Identity):
    """An identity layer that a layer's attention weights pass through, so that inspection can read them.

    Attributes
    ----------
    per_epoch : bool
        Whether the weights have a row for every sleep epoch that was encoded, including the epochs that
        are only context, rather than a row for each prediction.
    is_uniform : bool
        Whether to ignore the attention scores, as a control. See :func:`set_uniform_attention`.
    """

    per_epoch = False
    is_uniform = False

    def zero_if_uniform(self, scores: Tensor) -> Tensor:
        """Return the attention scores, or zeros if attention is uniform. Call this before adding a mask."""
        return 0 * scores if self.is_uniform else scores


def set_uniform_attention(network: nn.Module, is_uniform: bool) -> int:
    """Turn uniform attention on or off throughout a network, and return the number of attention layers."""
    maps = [layer for layer in network.modules() if isinstance(layer, AttentionMap)]
    for layer in maps:
        layer.is_uniform = is_uniform
    return len(maps)


class FlatAttention(nn.Module):
    """Average the values, weighted by ``softmax(1 / (1 + ln(1 + distance(query, key))))``.

    In a geometry that a logarithm makes flat, the distance is that of the logarithms, and the
    logarithm of a weighted Frechet mean is their weighted sum.

    Parameters
    ----------
    residual : float, default=0
        How far to move each result back towards its own value, along the geodesic.
    """

    def __init__(self, residual: float = 0.0) -> None:
        super().__init__()
        self.residual = residual
        self.weights = AttentionMap()

    def forward(
        self, queries: Tensor, keys: Tensor, values: Tensor, trust: Tensor | None = None
    ) -> Tensor:
        """Attend between matrix logarithms (n_trials, n_segments, n, n), and return the same shape.

        ``trust`` (n_trials, n_segments) is a positive weight of at most 1, low where the signal was
        corrupted. It multiplies the attention that a segment receives, and that segment's ``residual``.
        """
        if values.ndim != 4:
            raise ValueError(
                "Attention needs several matrices a trial, (n_trials, n_segments, n, n). Put "
                "`SegmentCovariances` or `FrontEnd` first."
            )
        scores = (1 + pairwise_distances(queries, keys).log1p()).reciprocal()
        scores = self.weights.zero_if_uniform(scores)
        residual: Tensor | float = self.residual
        if trust is not None:
            scores = scores + trust.log().unsqueeze(1)
            residual = self.residual * trust[..., None, None]
        means = (self.weights(scores.softmax(-1)) @ values.flatten(2)).view(values.shape)
        return means + residual * (values - means) if self.residual else means

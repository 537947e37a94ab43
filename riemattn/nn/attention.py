"""Attention between matrices, computed in the flat space of their logarithms."""

from torch import Tensor, nn

from riemattn.geometry.flat import pairwise_distances


class AttentionMap(nn.Identity):
    """Marks a layer's attention weights, which pass through it, so that inspection finds them."""

    per_epoch = False  # Whether the rows are all the epochs encoded, those of the context included.
    is_uniform = False

    def effective(self, scores: Tensor) -> Tensor:
        """Give a layer's scores before any mask is added, or zeros if its attention is uniform."""
        return 0 * scores if self.is_uniform else scores


def set_uniform_attention(network: nn.Module, is_uniform: bool) -> int:
    """Make every attention layer in a network uniform or not, and count those layers."""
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
        """Attend between logarithms (n_trials, n_segments, n, n), giving the same.

        ``trust`` (n_trials, n_segments) multiplies the attention that a segment gets, and its residual.
        """
        if values.ndim != 4:
            raise ValueError(
                "Attention needs several matrices a trial, (n_trials, n_segments, n, n). Put "
                "`SegmentCovariances` or `FrontEnd` first."
            )
        scores = (1 + pairwise_distances(queries, keys).log1p()).reciprocal()
        scores = self.weights.effective(scores)
        own: Tensor | float = self.residual
        if trust is not None:
            scores, own = scores + trust.log().unsqueeze(1), self.residual * trust[..., None, None]
        means = (self.weights(scores.softmax(-1)) @ values.flatten(2)).view(values.shape)
        return means + own * (values - means) if self.residual else means

import torch

from tests.plain import matrices
from tests.plain.layers import linear


def pooled(network, signals, logarithm):
    """Attention pooling without a front end, one segment at a time."""
    hop, tokens = network.hop, []
    for start in range(0, signals.shape[2] - 2 * hop + 1, hop):
        segment = signals[..., start : start + 2 * hop]
        tokens.append(logarithm(network.tokens, segment @ segment.mT / (2 * hop)))
    tokens = torch.stack(tokens, 1)
    weights = (12 * tokens @ network.pooling.score).softmax(1)
    attended = torch.einsum("ts,tsf->tf", weights, tokens)
    hidden = (3 * linear(network.hidden, tokens)).relu().mean(1)
    return linear(network.output, 10 * torch.cat([attended, attended - tokens.mean(1), hidden], 1))


def of_covariance(tokens, S):
    log = matrices.log(S + tokens.ridge * matrices.eye(S))
    return matrices.triangle(0.1 * log + 0.9 * log * matrices.eye(S))


def of_correlation(tokens, S):
    scale = matrices.diagonal(S).rsqrt()
    C = S * scale[..., None] * scale[..., None, :]
    shrunk = (1 - tokens.shrinkage) * C + tokens.shrinkage * matrices.eye(S)
    return matrices.triangle(matrices.log(shrunk), 1)

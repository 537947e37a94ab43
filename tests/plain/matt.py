import torch
import torch.nn.functional as F

from tests.plain.layers import batch_norm, linear, orthonormal_rows
from tests.plain.matrices import diagonal, exp, eye, log, matrix_function, triangle


def front_end(layer, trials):
    x = F.conv1d(trials, (layer.spatial.weight @ layer.whitening)[..., None])
    x = batch_norm(x, layer.spatial_norm)
    x = F.conv1d(x, layer.temporal.weight, padding=layer.temporal.weight.shape[-1] // 2)
    return batch_norm(x, layer.temporal_norm)


def covariances(signals, n_segments):
    centred = [
        piece - piece.mean(-1, keepdim=True) for piece in signals.tensor_split(n_segments, -1)
    ]
    return torch.stack([piece @ piece.mT / piece.shape[-1] for piece in centred], 1)


def matrices_of(net, trials):
    signals = front_end(net.front_end, trials) if net.front_end else trials
    banks = signals.chunk(net.n_banks, 1)
    return torch.cat([covariances(bank, net.n_segments // net.n_banks) for bank in banks], 1)


def euclidean(net, trials):
    signals = front_end(net.front_end, trials)[..., : trials.shape[2]]
    pieces = signals.split(trials.shape[2] // net.n_segments, 2)[: net.n_segments]
    tokens = torch.stack([piece.mT for piece in pieces], 1)
    if hasattr(net.attention, "maps"):
        Q, K, V = ((tokens @ W.T).flatten(2) for W in net.attention.maps.weight.chunk(3))
        tokens = F.scaled_dot_product_attention(Q, K, V)
    return linear(net.output, tokens.flatten(1))


def attention_weights(log_queries, log_keys, residual):
    distances = torch.linalg.matrix_norm(log_queries[:, :, None] - log_keys[:, None])
    weights = (1 / (1 + torch.log(1 + distances))).softmax(-1)
    return (1 - residual) * weights + residual * eye(weights)


def weighted_sum(weights, matrices):
    return (weights[..., None, None] * matrices[:, None]).sum(2)


def steps(net, trials):
    S = matrices_of(net, trials)
    X = S / diagonal(S).sum(-1)[..., None, None] + net.ridge * eye(S)
    Q, K, V = (W @ X @ W.T for W in orthonormal_rows(net.maps))
    weights = attention_weights(log(Q), log(K), net.attention.residual)
    return Q, K, V, weights, exp(weighted_sum(weights, log(V)))


def matt(net, trials):
    floored_log = matrix_function(steps(net, trials)[-1], lambda w: w.clamp_min(1e-4).log())
    return linear(net.output, triangle(floored_log).flatten(1))

import math

import torch
import torch.nn.functional as F

from tests.plain.layers import drop, layer_norm, linear


def masked_attention(layer, tokens):
    Q, K, V = (
        torch.stack(part.chunk(layer.n_heads, -1), 1)
        for part in linear(layer.project_in, tokens).chunk(3, -1)
    )
    scores = Q @ K.mT / math.sqrt(Q.shape[-1])
    if layer.mask:
        scores = scores.masked_fill(scores < scores.mean(-1, keepdim=True), -torch.inf)
    return linear(layer.project_out, torch.cat((scores.softmax(-1) @ V).unbind(1), -1))


def stream(layers, x):
    channel_filter, tokens, *encoders, _ = layers
    if hasattr(channel_filter, "mix"):
        norm, _, dropout = channel_filter.finish
        x = drop(
            F.gelu(layer_norm(norm, F.conv1d(x, channel_filter.mix.weight[..., None]))), dropout
        )
    if tokens.size > 1:
        kernels = tokens.project.weight.unflatten(1, (tokens.size, -1)).mT
        x = F.conv1d(
            F.pad(x, (0, -x.shape[2] % tokens.size)), kernels, tokens.project.bias, tokens.size
        )
    return encode(encoders, x.mT if tokens.positions is None else x.mT + tokens.positions)


def encode(encoders, x):
    for encoder in encoders:
        x = x + masked_attention(encoder.attention, layer_norm(encoder.attention_norm, x))
        norm, first, _, second = encoder.feed_forward
        x = x + linear(second, F.gelu(linear(first, layer_norm(norm, x))))
    return x


def head(layers, x):
    first, hidden, norm, _, second = layers
    return drop(F.gelu(layer_norm(norm, linear(hidden, drop(x.flatten(1), first)))), second)


def bima(net, trials):
    spectrum = torch.fft.rfft(trials, net.n_fft)[..., net.bins] / math.sqrt(trials.shape[-1])
    inputs = {
        "native": F.avg_pool1d(trials, net.decimation),
        "spectral": torch.cat([spectrum.real, spectrum.imag], -1),
    }
    encoded = [stream(layers, inputs[name]) for name, layers in net.streams.items()]
    if hasattr(net, "encoder"):
        encoded = [encode(list(net.encoder)[1:-1], torch.cat(encoded, 1))]
    if len(net.heads) == 1:
        return linear(net.output, head(net.heads[0], torch.cat(encoded, 1)))
    decisions = [
        F.linear(head(layers, x), weight, net.output.bias / 2)
        for layers, x, weight in zip(net.heads, encoded, net.output.weight.chunk(2, 1), strict=True)
    ]
    return torch.stack(decisions).mean(0)

import math

import torch

from tests.plain.layers import drop, layer_norm, linear


def attention(layer, x, absent):
    heads = zip(
        linear(layer.query, x).chunk(layer.n_heads, -1),
        linear(layer.key, x).chunk(layer.n_heads, -1),
        strict=True,
    )
    maps = [
        (Q @ K.mT / math.sqrt(Q.shape[-1])).masked_fill(absent, -torch.inf).softmax(-1)
        for Q, K in heads
    ]
    if layer.preserve_structure:
        return sum(weight * each for weight, each in zip(layer.head_weights, maps, strict=True)) @ x
    values = linear(layer.value, x).chunk(layer.n_heads, -1)
    return linear(
        layer.project, torch.cat([each @ V for each, V in zip(maps, values, strict=True)], -1)
    )


def encoder(layers, x, absent):
    for layer in layers:
        x = layer_norm(layer.attention_norm, x + attention(layer.attention, x, absent))
        first, _, dropout, second = layer.feed_forward
        x = layer_norm(
            layer.feed_forward_norm, x + linear(second, drop(linear(first, x).relu(), dropout))
        )
    return x


def placed(x, code):
    if torch.is_tensor(code):
        return x + code
    length, width = x.shape[-2:]
    waves = [
        (math.cos if i % 2 else math.sin, 10000 ** (-(i - i % 2) / width)) for i in range(width)
    ]
    sinusoids = torch.tensor(
        [[wave(place * rate) for wave, rate in waves] for place in range(length)]
    )
    first, _, second = code.layers
    return linear(second, torch.nn.functional.gelu(linear(first, x + sinusoids.to(x))))


def spdtransnet(net, tokens, windows):
    """Window by window, encoding each epoch every time that it appears. Without dropout."""
    outputs, averages, t = [], [], net.n_groups
    for window in windows:
        embedded = placed(linear(net.embed, tokens[window]), net.epoch_positions)
        encoded = encoder(net.within, embedded, torch.tensor(False))
        groups = torch.stack([group.mean(1) for group in encoded.chunk(t, 1)], 1)
        x = encoder(
            net.across,
            placed(groups.flatten(0, 1), net.context_positions),
            (window < 0).repeat_interleave(t),
        )
        outputs.append(x.chunk(len(window))[len(window) // 2])
        if net.linear:
            for epochs in (window[[len(window) // 2]], window[window >= 0]):
                averages += [group.mean((0, 1)) for group in tokens[epochs].chunk(t, 1)]
    hidden = torch.stack(outputs).flatten(1)
    for layer in (net.head[1], net.head[4]):
        hidden = linear(layer, hidden).relu()
    result = linear(net.output, hidden)
    if not net.linear:
        return result
    ridge = torch.cat(averages).view(len(windows), -1) @ net.linear.weight + net.linear.bias
    return (1 - net.linear.share) * result + net.linear.share * ridge

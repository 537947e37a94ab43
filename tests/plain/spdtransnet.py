import math

import torch


def attention(layer, x, absent):
    heads = zip(
        layer.query(x).chunk(layer.n_heads, -1), layer.key(x).chunk(layer.n_heads, -1), strict=True
    )
    maps = [
        (Q @ K.mT / math.sqrt(Q.shape[-1])).masked_fill(absent, -torch.inf).softmax(-1)
        for Q, K in heads
    ]
    if layer.preserve_structure:
        return sum(weight * each for weight, each in zip(layer.head_weights, maps, strict=True)) @ x
    values = layer.value(x).chunk(layer.n_heads, -1)
    return layer.project(torch.cat([each @ V for each, V in zip(maps, values, strict=True)], -1))


def encoder(layers, x, absent):
    for layer in layers:
        x = layer.attention_norm(x + attention(layer.attention, x, absent))
        x = layer.feed_forward_norm(x + layer.feed_forward(x))
    return x


def spdtransnet(net, tokens, windows):
    """Window by window, encoding each epoch every time that it appears. Without dropout."""
    outputs, averages, t = [], [], net.n_groups
    for window in windows:
        encoded = encoder(
            net.within, net.embed(tokens[window]) + net.epoch_positions, torch.tensor(False)
        )
        groups = torch.stack([group.mean(1) for group in encoded.chunk(t, 1)], 1)
        x = encoder(
            net.across,
            groups.flatten(0, 1) + net.context_positions,
            (window < 0).repeat_interleave(t),
        )
        outputs.append(x.chunk(len(window))[len(window) // 2])
        if net.linear:
            for epochs in (window[[len(window) // 2]], window[window >= 0]):
                averages += [group.mean((0, 1)) for group in tokens[epochs].chunk(t, 1)]
    result = net.output(net.head(torch.stack(outputs)))
    if not net.linear:
        return result
    linear = torch.cat(averages).view(len(windows), -1) @ net.linear.weight + net.linear.bias
    return (1 - net.linear.share) * result + net.linear.share * linear

"""Ordinary layers, computed from a network's weights without calling any part of it."""

import torch
import torch.nn.functional as F


def linear(layer, x):
    return F.linear(x, layer.weight, layer.bias)


def layer_norm(layer, x):
    return F.layer_norm(x, x.shape[-1:], layer.weight, layer.bias)


def batch_norm(x, norm):
    return F.batch_norm(
        x, norm.running_mean, norm.running_var, norm.weight, norm.bias, norm.training
    )


def drop(x, layer):
    return F.dropout(x, layer.rate, layer.training)


def lstm(layer, x):
    both_ways = hasattr(layer, "weight_ih_l0_reverse")
    start = x.new_zeros(1 + both_ways, len(x), layer.weight_hh_l0.shape[1])
    weights = list(layer.parameters())
    return torch.lstm(x, (start, start), weights, True, 1, 0.0, layer.training, both_ways, True)[0]


def orthonormal_rows(layer):
    """Gram and Schmidt's result, ``A L^-T`` with ``L L^T = A^T A``, transposed."""
    A = layer.unnormalised
    return torch.linalg.solve_triangular(torch.linalg.cholesky(A.mT @ A), A.mT, upper=False)

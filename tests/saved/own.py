"""A user's network, under the name by which the pinned files know it."""

import torch

from riemattn import nn


def own_network(n_channels, n_outputs):
    matrices = nn.SegmentCovariances(2), nn.SPDAttention(n_channels, 2), nn.TangentVectors()
    return torch.nn.Sequential(*matrices, torch.nn.Flatten(), torch.nn.Linear(6, n_outputs))

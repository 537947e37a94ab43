"""Support the argument ``linear_share`` of the networks in ``riemattn.nn``, and open their old pickles.

A network that is given ``linear_share`` gets a *path*: a linear model whose outputs are mixed into its own
with that weight. The estimators never attach one, as they hold their classical decoders beside the network.
``nn.compatibility.with_legacy_methods`` makes ``set_state``, ``mix_windows`` and the ``forward_*``
functions methods of the networks. Their ``trust`` is a weight from 0 to 1 for each stretch of signal.
"""

from typing import Any

import torch
from torch import Tensor, nn

from riemattn.classical.given import (
    average_windows,
    centre_and_window_mean,
    tangent_vectors_at_identity,
)
from riemattn.geometry.precision import full_precision
from riemattn.geometry.trust import pool_tokens, window_weights
from riemattn.inputs.parts import SavedState
from riemattn.legacy.linear_path import DecoderPath, LinearPath


def attach_signal_path(
    network: nn.Module, sizes: tuple[int, int, int], sfreq: float, share: float
) -> None:
    """Attach a path that decodes the signals. ``sizes`` is (n_channels, n_times, n_outputs)."""
    _attach(network, DecoderPath(*sizes, sfreq, share))


def attach_linear_path(network: nn.Module, n_features: int, n_outputs: int, share: float) -> None:
    """Attach a path that is one linear layer on ``n_features`` features of the network's inputs."""
    _attach(network, LinearPath(n_features, n_outputs, share))


def set_state(network: nn.Module, state: SavedState) -> None:
    """Restore a pickled network of any release. This is the networks' ``__setstate__``."""
    nn.Module.__setstate__(network, state)
    if isinstance(path := getattr(network, "linear", None), LinearPath):
        _attach(network, path)
    for layer in list(network.modules()):
        # SPDTransNet's attention had no dropout in formats 1 and 2.
        if type(layer).__name__ == "MultiHeadAttention" and not hasattr(layer, "dropout"):
            layer.dropout = nn.Identity()


def forward_trials(
    network: Any, trials: Tensor, *args: Tensor | None, **kwargs: Tensor | None
) -> Tensor:
    """Return the outputs of MAtt, CorAtt or BiMA for signals or matrices, mixed with its path's."""
    outputs = type(network).forward(network, trials, *args, **kwargs)
    return _mix_path_on_trials(network.linear, outputs, trials)


def forward_streams(
    network: Any, temporal: Any = None, spatial: Any = None, trust: Tensor | None = None
) -> Tensor:
    """Return the outputs of the fusion model, mixed with those of its path on the averaged features."""
    features = {"temporal": temporal, "spatial": spatial}
    weights = window_weights(temporal, trust)
    averaged = [average_windows(features[name], weights) for name in network.streams]
    outputs = type(network).forward(network, temporal, spatial, trust)
    outputs = network.linear(outputs, torch.cat(averaged, 1))
    return outputs.clamp(0, 1) if network.sigmoid else outputs


def forward_windows(
    network: Any, tokens: Tensor, windows: Tensor, trust: Tensor | None = None
) -> Tensor:
    """Return the outputs of SPDTransNet, mixed with those of its path on the pooled tokens."""
    outputs = type(network).forward(network, tokens, windows, trust)
    return mix_windows(network, outputs, pool_tokens(tokens, network.n_groups, trust), windows)


def mix_windows(network: Any, outputs: Tensor, pooled: Tensor, windows: Tensor) -> Tensor:
    """Mix the outputs of SPDTransNet's path, if it has one, into ``outputs`` (n_windows, n_outputs).

    ``outputs`` is the result of ``SPDTransNet.decide``, and ``pooled`` that of ``SPDTransNet.pool``.
    ``windows`` lists the epochs of each window.
    """
    if not network.linear:
        return outputs
    return network.linear(outputs, centre_and_window_mean(pooled, windows).flatten(1))


def _attach(network: Any, path: LinearPath) -> None:
    """Store the path, and override ``forward`` on this instance with the method that mixes it in."""
    network.linear = path
    network.forward = network._mixed_forward


@full_precision
def _mix_path_on_trials(path: LinearPath, outputs: Tensor, trials: Tensor) -> Tensor:
    """Mix in a ``DecoderPath`` on signals, or a ``LinearPath`` on the tangent vectors of matrices."""
    if isinstance(path, DecoderPath):
        return path(outputs, trials)
    return path(outputs, tangent_vectors_at_identity(trials).flatten(1))

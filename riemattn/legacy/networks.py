"""Mix a linear path into a bare network that was given ``linear_share``, and open old pickles.

The estimators hold their decoders beside the network, and never attach a path. The functions that
take a network first are its methods, by ``nn.compatibility.with_legacy_methods``.
"""

from typing import Any

import torch
from torch import Tensor, nn

from riemattn.classical.given import average_windows, centre_and_surround, plain_tangent_vectors
from riemattn.geometry.precision import full_precision
from riemattn.geometry.trust import pool_tokens, window_weights
from riemattn.legacy.linear_path import DecoderPath, LinearPath


def attach_signal_path(
    network: nn.Module, sizes: tuple[int, int, int], sfreq: float, share: float
) -> None:
    """Attach classical decoders, for ``sizes`` of (n_channels, n_times, n_outputs)."""
    _attach(network, DecoderPath(*sizes, sfreq, share))


def attach_linear_path(network: nn.Module, n_features: int, n_outputs: int, share: float) -> None:
    """Attach one linear layer on features of the network's inputs."""
    _attach(network, LinearPath(n_features, n_outputs, share))


def set_state(network: nn.Module, state: dict[str, Any]) -> None:
    """Unpickle a network, whichever release pickled it."""
    nn.Module.__setstate__(network, state)
    if isinstance(path := getattr(network, "linear", None), LinearPath):
        _attach(network, path)
    for layer in list(network.modules()):
        # SPDTransNet's attention had no dropout in formats 1 and 2.
        if type(layer).__name__ == "MultiHeadAttention" and not hasattr(layer, "dropout"):
            layer.dropout = nn.Identity()


def forward_trials(network: Any, trials: Tensor, *others: Any, **named: Any) -> Tensor:
    """Run MAtt, CorAtt or BiMA with its path, on signals or matrices."""
    outputs = type(network).forward(network, trials, *others, **named)
    return _mix_trials(network.linear, outputs, trials)


def forward_streams(
    network: Any, temporal: Any = None, spatial: Any = None, trust: Tensor | None = None
) -> Tensor:
    """Run the fusion model with its path."""
    features = {"temporal": temporal, "spatial": spatial}
    weights = window_weights(temporal, trust)
    averaged = [average_windows(features[name], weights) for name in network.streams]
    outputs = type(network).forward(network, temporal, spatial, trust)
    outputs = network.linear(outputs, torch.cat(averaged, 1))
    return outputs.clamp(0, 1) if network.sigmoid else outputs


def forward_windows(
    network: Any, tokens: Tensor, windows: Tensor, trust: Tensor | None = None
) -> Tensor:
    """Run SPDTransNet with its path."""
    outputs = type(network).forward(network, tokens, windows, trust)
    return mix_windows(network, outputs, pool_tokens(tokens, network.n_groups, trust), windows)


def mix_windows(network: Any, outputs: Tensor, pooled: Tensor, windows: Tensor) -> Tensor:
    """Mix SPDTransNet's path, if it has one, into the result of ``decide``, from that of ``pool``."""
    if not network.linear:
        return outputs
    return network.linear(outputs, centre_and_surround(pooled, windows).flatten(1))


def _attach(network: Any, path: LinearPath) -> None:
    network.linear = path
    network.forward = network._mixed_forward


@full_precision
def _mix_trials(path: LinearPath, outputs: Tensor, trials: Tensor) -> Tensor:
    if isinstance(path, DecoderPath):
        return path(outputs, trials)
    return path(outputs, plain_tangent_vectors(trials).flatten(1))

"""Read values from inside a network while it predicts."""

import threading
from collections import defaultdict
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.base.network import NetworkEstimator
from riemattn.estimators.windowed import Windowed
from riemattn.inspection.unwrapping import require_network, unwrap_with_trials
from riemattn.nn.attention import AttentionMap
from riemattn.preparation.base import PreparedTrials


def attention_weights(estimator: Any, X: Any) -> dict[str, NDArray]:
    """Give each attention layer's weights.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of this package, or a pipeline or search that holds one.
    X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or EpochSequence
        The trials.

    Returns
    -------
    dict of str to ndarray of shape (n_trials, ..., n_attended)
        By the layer's name in ``module_``. The last axis is what receives attention: segments
        (MAtt, CorAtt), samples or spectral values (BiMA), windows or streams (the fusion model),
        or tokens (SPDTransNet). It sums to one, or for structure-preserving attention to the sum
        of the heads' learned weights. For a windowed estimator each row is the mean over a
        recording's windows.

    See Also
    --------
    riemattn.plotting.plot_attention : Draws them.

    Examples
    --------
    >>> from riemattn import MAttClassifier, inspection
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, max_epochs=2).fit(X, y)
    >>> inspection.attention_weights(model, X)["attention"].shape
    (120, 3, 3)
    """
    net, X = unwrap_with_trials(estimator, X, stop_at=Windowed)
    if isinstance(net, Windowed):
        found = net.over_windows(X, partial(attention_weights, net.estimator_))
        return {
            name: np.array([np.concatenate([p[name] for p in parts]).mean(0) for _, parts in found])
            for name in found[0][1][0]
        }
    prepared = require_network(net).get_dataset(X).X
    layers = {
        name.removesuffix(".weights"): layer
        for name, layer in net.module_.named_modules()
        if isinstance(layer, AttentionMap)
    }
    weights = _inputs_of(layers, net, prepared)
    own = prepared.inputs.own_epochs()[prepared.rows]
    return {name: each[own] if layers[name].per_epoch else each for name, each in weights.items()}


def embed(estimator: Any, X: Any) -> NDArray:
    """Give the features in front of the network's last layer.

    The classical decoders bypass them. Those of several heads are put side by side.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of this package, or a pipeline or search that holds one.
    X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or EpochSequence
        The trials.

    Returns
    -------
    ndarray of shape (n_trials, n_features)
        The features. For a windowed estimator X holds recordings, and each gets the mean over its
        windows.

    See Also
    --------
    riemattn.plotting.plot_embedding : Draws them.

    Examples
    --------
    >>> from riemattn import MAttClassifier, inspection
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, max_epochs=2).fit(X, y)
    >>> inspection.embed(model, X).shape
    (120, 408)
    """
    net, X = unwrap_with_trials(estimator, X, stop_at=Windowed)
    if isinstance(net, Windowed):
        found = net.over_windows(X, partial(embed, net.estimator_))
        return np.array([np.concatenate(parts).mean(0) for _, parts in found])
    heads = require_network(net)._recipe.last_layers(net.plan_, net.module_)
    prepared = net.get_dataset(X).X
    features = list(
        _inputs_of({str(k): head for k, head in enumerate(heads)}, net, prepared).values()
    )
    if any(len(each) != len(prepared) for each in features):
        raise ValueError(
            "The network's last linear layer is not applied once to each trial, so its inputs are no "
            "embedding. Read the layer that you mean with a forward hook."
        )
    return np.concatenate(features, -1)


def _inputs_of(
    layers: Mapping[str, torch.nn.Module], net: NetworkEstimator, prepared: PreparedTrials
) -> dict[str, NDArray]:
    seen: dict[torch.nn.Module, list[NDArray]] = defaultdict(list)
    thread = threading.get_ident()

    def note(layer: torch.nn.Module, arguments: tuple[torch.Tensor, ...]) -> None:
        if threading.get_ident() == thread:  # Others may be running the same network.
            seen[layer].append(arguments[0].float().numpy(force=True))

    with ExitStack() as hooks:
        for layer in layers.values():
            hooks.enter_context(layer.register_forward_pre_hook(note))
        net.forward(prepared)
    return {name: np.concatenate(seen[layer]) for name, layer in layers.items() if layer in seen}

"""The public ``attention_weights`` and ``embed``, which read values from inside a network.

Both run a prediction with forward hooks that record the inputs of the layers in question.
"""

import threading
from collections import defaultdict
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

from riemattn.base.network import NetworkEstimator
from riemattn.estimators.windowed import Windowed
from riemattn.inputs.reading import TrialsLike
from riemattn.inspection.unwrapping import require_network, unwrap_with_trials
from riemattn.nn.attention import AttentionMap
from riemattn.preparation.base import PreparedTrials


def attention_weights(estimator: BaseEstimator, X: TrialsLike) -> dict[str, NDArray]:
    """Return the weights of each attention layer of a network, for every trial.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of this package, or a pipeline or search that holds one.
    X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or EpochSequence
        The trials.

    Returns
    -------
    dict of str to ndarray of shape (n_trials, ..., n_attended)
        The keys are the layers' names in ``module_``. The last axis is what receives attention: segments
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
        results = net.over_windows(X, partial(attention_weights, net.estimator_))
        recordings = [batches for _, batches in results]
        return {
            name: np.array(
                [_mean_over_windows([batch[name] for batch in batches]) for batches in recordings]
            )
            for name in recordings[0][0]
        }
    prepared = require_network(net).get_dataset(X).X
    layers = {
        name.removesuffix(".weights"): layer
        for name, layer in net.module_.named_modules()
        if isinstance(layer, AttentionMap)
    }
    weights = _record_layer_inputs(layers, net, prepared)
    # A per-epoch layer also runs on sleep epochs that are only context, so select the requested ones.
    rows = prepared.inputs.epoch_indices()[prepared.rows]
    return {
        name: values[rows] if layers[name].per_epoch else values for name, values in weights.items()
    }


def embed(estimator: BaseEstimator, X: TrialsLike) -> NDArray:
    """Return the embedding of each trial: the features that enter the network's last layer.

    The classical decoders (the linear models whose outputs are added to the network's) do not use
    these features. If the network has several output heads, their features are concatenated.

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
        results = net.over_windows(X, partial(embed, net.estimator_))
        return np.array([_mean_over_windows(batches) for _, batches in results])
    heads = require_network(net)._recipe.last_layers(net.plan_, net.module_)
    prepared = net.get_dataset(X).X
    layers = {str(index): head for index, head in enumerate(heads)}
    features = list(_record_layer_inputs(layers, net, prepared).values())
    if any(len(head_features) != len(prepared) for head_features in features):
        raise ValueError(
            "The network's last linear layer is not applied once to each trial, so its inputs are no "
            "embedding. Read the layer that you mean with a forward hook."
        )
    return np.concatenate(features, -1)


def _mean_over_windows(batches: list[NDArray]) -> NDArray:
    """Average the values of one recording, which come in batches (n_windows, ...)."""
    return np.concatenate(batches).mean(0)


def _record_layer_inputs(
    layers: Mapping[str, torch.nn.Module], net: NetworkEstimator, prepared: PreparedTrials
) -> dict[str, NDArray]:
    """Run a prediction, and return by name the first input of each of the ``layers`` that ran."""
    recorded: dict[torch.nn.Module, list[NDArray]] = defaultdict(list)
    thread = threading.get_ident()

    def record(layer: torch.nn.Module, arguments: tuple[torch.Tensor, ...]) -> None:
        if threading.get_ident() == thread:  # Other threads may be running the same network.
            recorded[layer].append(arguments[0].float().numpy(force=True))

    with ExitStack() as hooks:
        for layer in layers.values():
            hooks.enter_context(layer.register_forward_pre_hook(record))
        net.forward(prepared)
    return {
        name: np.concatenate(recorded[layer]) for name, layer in layers.items() if layer in recorded
    }

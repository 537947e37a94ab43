"""What goes on inside a network: its attention, its embedding and its training."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy.typing import NDArray
from sklearn.decomposition import PCA

from riemattn.estimators.base import BaseNet
from riemattn.features.bands import resolve_bands
from riemattn.features.entropy import window_starts
from riemattn.inputs.rules import one_of
from riemattn.inspection import attention_weights, embed
from riemattn.inspection.unwrapping import unwrap
from riemattn.plotting.canvas import panels, sample_times


def plot_attention(estimator: Any, X: Any, *, layer: str | None = None, axes: Any = None) -> Figure:
    """Draw the mean attention that each segment, window or token receives.

    Attention says what a layer mixes, not what decides the output; for that see the saliency.

    Parameters
    ----------
    estimator, X
        As in :func:`riemattn.inspection.attention_weights`.
    layer : str, optional
        One of that function's keys; by default the first.
    axes : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    net, trials = unwrap(estimator, X)
    if not (weights := attention_weights(net, trials)):
        raise ValueError(
            'This network has no attention layer. Fit it with streams="both" or "temporal".'
        )
    layer = next(iter(weights)) if layer is None else layer
    one_of(*weights).check("layer", layer)
    received = weights[layer].reshape(-1, weights[layer].shape[-1]).mean(0)
    places, received, label = _locate(net, layer, received, *sample_times(net, X))
    figure, (panel,) = panels(axes, 1, (4.5, 3))
    spacing = np.diff(places).min() if len(places) > 1 and layer != "fusion" else 1
    panel.bar(places, received, spacing * (0.9 if len(places) < 30 else 1))
    panel.axhline(received.mean(), color="0.3", linestyle=":")
    panel.set(title=layer, xlabel=label, ylabel="Attention received")
    return figure


def _locate(
    net: BaseNet, layer: str, received: NDArray, times: NDArray, time_label: str
) -> tuple[Any, NDArray, str]:
    """Say what a layer's tokens stand for: their places, the attention at each, and the unit."""
    settings = net.settings_
    if layer == "fusion":
        return list(net.module_.streams), received, "Stream"
    if layer.startswith("streams.spectral"):
        bins = net.module_.bins
        frequencies = np.arange(bins.start, bins.stop) * net.sfreq_ / net.module_.n_fft
        return frequencies, received.reshape(2, -1).sum(0), "Frequency (Hz)"
    if layer.startswith("across"):
        offsets = np.arange(settings["context"]) - settings["context"] // 2
        return offsets, received.reshape(len(offsets), -1).sum(1), "Epochs from the central one"
    if layer == "streams.temporal":
        starts, size = window_starts(len(times), settings["window"] * net.sfreq_)
        return times[starts + size // 2], received, time_label
    if layer.startswith("within"):
        received = received.reshape(
            len(resolve_bands(settings["bands"], net.sfreq_ or 0)) + 1, -1
        ).sum(0)
    centres = (np.arange(len(received)) + 0.5) / len(received)
    return times[0] + centres * (times[-1] - times[0]), received, time_label


def plot_embedding(estimator: Any, X: Any, y: Any = None, *, axes: Any = None) -> Figure:
    """Draw each trial by the first two principal components of its embedding.

    Parameters
    ----------
    estimator, X
        As in :func:`riemattn.inspection.embed`.
    y : array-like of shape (n_trials,), optional
        The labels or the (first) target to colour by; by default the predictions.
    axes : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    net, X = unwrap(estimator, X)
    features = embed(net, X)
    if min(features.shape) < 2:
        raise ValueError(
            f"A 2-D view needs two trials and two features; the embedding is {features.shape}."
        )
    first, second = PCA(2, random_state=0).fit_transform(features).T
    y = net.predict(X) if y is None else net._read_y(y, len(features))
    figure, (panel,) = panels(axes, 1, (4.5, 4))
    if "classes" in net.coding_:
        labels = np.unique(y)
        colours = colormaps["tab10" if len(labels) <= 10 else "tab20"]
        for index, label in enumerate(labels):
            panel.scatter(
                first[y == label],
                second[y == label],
                s=16,
                color=colours(index % colours.N),
                label=str(label),
            )
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    else:
        figure.colorbar(
            panel.scatter(first, second, s=16, c=y.reshape(len(y), -1)[:, 0]),
            ax=panel,
            label="Target",
        )
    panel.set(xlabel="Component 1", ylabel="Component 2")
    return figure


def plot_learning_curves(estimator: Any, *, axes: Any = None) -> Figure:
    """Draw the training loss by epoch, and the validation loss if there is one.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of this package, or a pipeline or search that holds one.
    axes : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    history = unwrap(estimator)[0].history
    if not history:
        raise ValueError("The estimator has no history. Train it, or load one with `f_history`.")
    figure, (panel,) = panels(axes, 1, (4.5, 3))
    for key, label in {"train_loss": "Training", "valid_loss": "Validation"}.items():
        if rows := [(row["epoch"], row[key]) for row in history if key in row]:
            panel.plot(*zip(*rows, strict=True), label=label)
    panel.set(xlabel="Epoch", ylabel="Loss")
    panel.legend(frameon=False)
    return figure

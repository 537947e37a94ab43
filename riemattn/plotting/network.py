"""The public plots of a network's attention weights, embedding and learning curves."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.decomposition import PCA

from riemattn.estimators.windowed import Windowed
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.rules import one_of
from riemattn.inspection import attention_weights, embed
from riemattn.inspection.unwrapping import require_network, unwrap, unwrap_with_trials
from riemattn.plotting.canvas import AxesLike, get_panels, sample_times


def plot_attention(
    estimator: BaseEstimator,
    X: TrialsLike,
    *,
    layer: str | None = None,
    axes: AxesLike | None = None,
) -> Figure:
    """Draw the mean attention that each segment, window or token receives.

    Attention shows what a layer mixes, not what decides the output; for that see :func:`plot_saliency`.

    Parameters
    ----------
    estimator, X
        As in :func:`riemattn.inspection.attention_weights`.
    layer : str, optional
        One of the keys that ``attention_weights`` returns; by default the first.
    axes : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.

    See Also
    --------
    riemattn.inspection.attention_weights : Returns the weights.

    Examples
    --------
    >>> from riemattn import MAttClassifier, plotting
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, max_epochs=2).fit(X, y)
    >>> figure = plotting.plot_attention(model, X)
    """
    net, trials = unwrap_with_trials(estimator, X)
    if not (weights := attention_weights(net, trials)):
        raise ValueError(
            "This network has no attention layer of `riemattn.nn`. Fit one that has, or see what "
            "decides its outputs with `plot_saliency`."
        )
    layer = next(iter(weights)) if layer is None else layer
    one_of(*weights).check("layer", layer)
    received = weights[layer].reshape(-1, weights[layer].shape[-1]).mean(0)
    recipe, plan = net.model_.recipe, net.plan_
    # Only a model that predicts trials of any length has a `shortest_trial`.
    n_times = net.read_trials(trials).shape[2] if recipe.shortest_trial(plan) else net.n_times_
    times, time_label = sample_times(net, X, n_times)
    positions, received, label = recipe.locate_attention(plan, net.module_, layer, received, times)
    figure, (panel,) = get_panels(axes, 1, (4.5, 3))
    has_spacing = len(positions) > 1 and not isinstance(positions[0], str)
    spacing = np.diff(positions).min() if has_spacing else 1
    panel.bar(positions, received, spacing * (0.9 if len(positions) < 30 else 1))
    panel.axhline(received.mean(), color="0.3", linestyle=":")
    panel.set(title=layer, xlabel=label or time_label, ylabel="Attention received")
    return figure


def plot_embedding(
    estimator: BaseEstimator,
    X: TrialsLike,
    y: ArrayLike | None = None,
    *,
    axes: AxesLike | None = None,
) -> Figure:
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

    See Also
    --------
    riemattn.inspection.embed : Returns the embedding.

    Examples
    --------
    >>> from riemattn import MAttClassifier, plotting
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, max_epochs=2).fit(X, y)
    >>> figure = plotting.plot_embedding(model, X, y)
    """
    unwrapped, X = unwrap_with_trials(estimator, X, stop_at=Windowed)
    net, features = unwrap(unwrapped)[0], embed(unwrapped, X)
    if min(features.shape) < 2:
        raise ValueError(
            f"A 2-D view needs two trials and two features; the embedding is {features.shape}."
        )
    first, second = PCA(2, random_state=0).fit_transform(features).T
    targets = unwrapped.predict(X) if y is None else net.task_.read(y, len(features))
    figure, (panel,) = get_panels(axes, 1, (4.5, 4))
    if net.task_.is_classification:
        labels = np.unique(targets)
        colours = colormaps["tab10" if len(labels) <= 10 else "tab20"]
        for index, label in enumerate(labels):
            panel.scatter(
                first[targets == label],
                second[targets == label],
                s=16,
                color=colours(index % colours.N),
                label=str(label),
            )
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    else:
        points = panel.scatter(first, second, s=16, c=targets.reshape(len(targets), -1)[:, 0])
        figure.colorbar(points, ax=panel, label="Target")
    panel.set(xlabel="Component 1", ylabel="Component 2")
    return figure


def plot_learning_curves(estimator: BaseEstimator, *, axes: AxesLike | None = None) -> Figure:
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

    See Also
    --------
    plot_embedding : Draws the features that the network has learned.

    Examples
    --------
    >>> from riemattn import MAttClassifier, plotting
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, max_epochs=2).fit(X, y)
    >>> figure = plotting.plot_learning_curves(model)
    """
    history = require_network(unwrap(estimator)[0]).history
    if not history:
        raise ValueError("The estimator has no history. Train it, or load one with `f_history`.")
    figure, (panel,) = get_panels(axes, 1, (4.5, 3))
    for key, label in {"train_loss": "Training", "valid_loss": "Validation"}.items():
        if rows := [(row["epoch"], row[key]) for row in history if key in row]:
            panel.plot(*zip(*rows, strict=True), label=label)
    panel.set(xlabel="Epoch", ylabel="Loss")
    panel.legend(frameon=False)
    return figure

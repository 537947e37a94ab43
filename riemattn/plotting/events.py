"""The weights of attention pooling, laid over the signal."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from riemattn.inspection import attention_over_time
from riemattn.inspection.unwrapping import unwrap_with_trials
from riemattn.plotting.canvas import panels, sample_times

MAX_TRACES = 8  # More could not be told apart in one panel.
TRACE_SPACING = 8  # In standard deviations of a channel.


def plot_attention_over_time(
    estimator: Any, X: Any, *, trials: Any = None, axes: Any = None
) -> Figure:
    """Draw some trials, shaded by the weight that attention pooling gives each moment.

    Of many channels it draws the eight that are strongest in the model's first pattern.

    Parameters
    ----------
    estimator, X
        As in :func:`riemattn.inspection.attention_over_time`, but for windowed estimators.
    trials : int or list of int, optional
        The rows of X to draw; by default the first three.
    axes : list of Axes, optional
        One for each trial.

    Returns
    -------
    Figure
        The figure.

    See Also
    --------
    riemattn.inspection.attention_over_time : The numbers.

    Examples
    --------
    >>> from riemattn import MAttClassifier, plotting
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, pooling="attention", max_epochs=2).fit(X, y)
    >>> figure = plotting.plot_attention_over_time(model, X)
    """
    net, inputs = unwrap_with_trials(estimator, X)
    centres, weights = attention_over_time(estimator, X)
    every = range(len(weights))
    rows = list(every[:3]) if trials is None else np.ravel(trials).tolist()
    if not rows or not set(rows) <= set(every):
        raise ValueError(f"`trials` must lie between 0 and {every[-1]}; got {trials!r}.")
    strengths = np.abs(getattr(net, "patterns_", np.ones((1, net.n_channels_)))[0])
    channels = np.sort(np.argsort(-strengths, kind="stable")[:MAX_TRACES])
    signals = net.read_trials(inputs).read(rows)[:, channels]
    signals -= signals.mean(2, keepdims=True)
    signals /= TRACE_SPACING * signals.std((0, 2)).clip(1e-300)[:, None]
    times, time_label = sample_times(net, X, signals.shape[2])
    half_step = (centres[0] - times[0]) / 2
    extent = (centres[0] - half_step, centres[-1] + half_step, -len(channels) + 0.2, 0.8)
    names = np.array(net.ch_names_ or range(net.n_channels_))[channels]
    figure, axes = panels(axes, len(rows), (7, 1.2 + 0.2 * len(channels)), columns=1)
    colours: dict[str, Any] = {"cmap": "Oranges", "vmin": 0, "vmax": 1.6 * weights[rows].max()}
    for panel, row, traces in zip(axes, rows, signals, strict=True):
        image = panel.imshow(weights[[row]], extent=extent, aspect="auto", **colours)
        panel.plot(times, traces.T - np.arange(len(channels)), color="0.1", linewidth=0.5)
        panel.set_yticks(-np.arange(len(channels)), names)
        panel.set(title=f"Trial {row}", xlim=(times[0], times[-1]), ylim=extent[2:])
    axes[-1].set_xlabel(time_label)
    figure.colorbar(image, ax=axes, label="Attention weight", aspect=40)
    return figure

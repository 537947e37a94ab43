"""The public ``plot_attention_over_time``, which draws the weights of attention pooling over the signal."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from riemattn.estimators.windowed import Windowed
from riemattn.inputs.reading import TrialsLike
from riemattn.inspection import attention_over_time
from riemattn.inspection.unwrapping import unwrap_with_trials
from riemattn.plotting.canvas import AxesLike, get_panels, sample_times

MAX_TRACES = 8  # More could not be told apart in one panel.
TRACE_SPACING = 8  # In standard deviations of a channel.


def plot_attention_over_time(
    estimator: BaseEstimator,
    X: TrialsLike,
    *,
    trials: ArrayLike | None = None,
    axes: AxesLike | None = None,
) -> Figure:
    """Draw a few trials, shaded by the weight that attention pooling gives each moment.

    If there are more than eight channels, it draws the eight that are strongest in ``patterns_[0]``.

    Parameters
    ----------
    estimator, X
        As in :func:`riemattn.inspection.attention_over_time`, except that windowed estimators are not
        supported.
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
    riemattn.inspection.attention_over_time : Returns the weights.

    Examples
    --------
    >>> from riemattn import MAttClassifier, plotting
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, pooling="attention", max_epochs=2).fit(X, y)
    >>> figure = plotting.plot_attention_over_time(model, X)
    """
    net, inputs = unwrap_with_trials(estimator, X, stop_at=Windowed)
    if isinstance(net, Windowed):
        raise TypeError(
            "This figure shows single trials, not the recordings of a windowed estimator. Pass its "
            "`estimator_` and some windows, or draw the result of `inspection.attention_over_time`."
        )
    centres, weights = attention_over_time(estimator, X)
    all_rows = range(len(weights))
    rows = list(all_rows[:3]) if trials is None else np.ravel(trials).tolist()
    if not rows or not set(rows) <= set(all_rows):
        raise ValueError(f"`trials` must lie between 0 and {all_rows[-1]}; got {trials!r}.")
    strengths = np.abs(getattr(net, "patterns_", np.ones((1, net.n_channels_)))[0])
    channels = np.sort(np.argsort(-strengths, kind="stable")[:MAX_TRACES])
    signals = net.read_trials(inputs).read(rows)[:, channels]
    signals -= signals.mean(2, keepdims=True)
    signals /= TRACE_SPACING * signals.std((0, 2)).clip(1e-300)[:, None]
    times, time_label = sample_times(net, X, signals.shape[2])
    half_step = (centres[0] - times[0]) / 2
    extent = (centres[0] - half_step, centres[-1] + half_step, -len(channels) + 0.2, 0.8)
    names = np.array(net.ch_names_ or range(net.n_channels_))[channels]
    figure, panels = get_panels(axes, len(rows), (7, 1.2 + 0.2 * len(channels)), columns=1)
    vmax = 1.6 * weights[rows].max()  # Keeps the shading light enough for the traces to show.
    for panel, row, traces in zip(panels, rows, signals, strict=True):
        image = panel.imshow(
            weights[[row]], extent=extent, aspect="auto", cmap="Oranges", vmin=0, vmax=vmax
        )
        panel.plot(times, traces.T - np.arange(len(channels)), color="0.1", linewidth=0.5)
        panel.set_yticks(-np.arange(len(channels)), names)
        panel.set(title=f"Trial {row}", xlim=(times[0], times[-1]), ylim=extent[2:])
    panels[-1].set_xlabel(time_label)
    figure.colorbar(image, ax=panels, label="Attention weight", aspect=40)
    return figure

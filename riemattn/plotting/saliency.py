"""The public plots of saliency: on the scalp, by channel and time, and by frequency and time."""

import math
from typing import Any

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator

from riemattn.base.estimator import Estimator
from riemattn.inputs.channels import good_data_channels
from riemattn.inputs.epochs import as_epochs_list
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.recordings import is_raw
from riemattn.inspection import saliency, saliency_spectrogram
from riemattn.inspection.unwrapping import unwrap_with_labels
from riemattn.plotting.canvas import AxesLike, get_panels, info_with_positions, sample_times

MAX_CHANNEL_LABELS = 32  # More would overlap.


def plot_scalp_maps(
    estimator: BaseEstimator,
    X: TrialsLike,
    y: ArrayLike | None = None,
    *,
    info: mne.Info | None = None,
    axes: AxesLike | None = None,
    **options: Any,
) -> Figure:
    """Draw each class's or target's saliency, averaged over time, on the scalp.

    Parameters
    ----------
    estimator, X, y
        As in :func:`riemattn.inspection.saliency`.
    info : mne.Info, optional
        Provides the positions of the electrodes. By default the ``info`` of X.
    axes : list of Axes, optional
        One for each class or target.
    **options
        ``occlude`` and ``n_intervals``, which are passed on to that function.

    Returns
    -------
    Figure
        The figure.

    See Also
    --------
    plot_patterns : Maps that can be read as sources.

    Examples
    --------
    >>> import mne
    >>> from riemattn import MAttClassifier, plotting
    >>> from riemattn.datasets import make_raw
    >>> epochs = mne.Epochs(make_raw("motor", 40), tmax=3, preload=True, verbose=False)
    >>> model = MAttClassifier().fit(epochs)
    >>> figure = plotting.plot_scalp_maps(model, epochs)
    """
    net, trials, y = unwrap_with_labels(estimator, X, y)
    info = info_with_positions(net, info, as_epochs_list(X) or _raws_among(X))
    values = saliency(net, trials, y, **options).mean(-1)
    figure, panels = get_panels(axes, len(values), (2.4, 2.6))
    for panel, name, output_values in zip(panels, net.task_.names, values, strict=True):
        limits = values.min(), values.max()
        image, _ = mne.viz.plot_topomap(
            output_values,
            info,
            axes=panel,
            show=False,
            vlim=limits,
            cmap="viridis",
            contours=0,
            extrapolate="local",
        )
        panel.set_title(name)
    figure.colorbar(image, ax=panels, label="Saliency", shrink=0.7)
    return figure


def plot_saliency(
    estimator: BaseEstimator,
    X: TrialsLike,
    y: ArrayLike | None = None,
    *,
    axes: AxesLike | None = None,
    **options: Any,
) -> Figure:
    """Draw each class's or target's saliency as a heat map of channels by time.

    Parameters
    ----------
    estimator, X, y
        As in :func:`riemattn.inspection.saliency`.
    axes : list of Axes, optional
        One for each class or target.
    **options
        ``occlude`` and ``n_intervals``, which are passed on to that function.

    Returns
    -------
    Figure
        The figure.

    See Also
    --------
    riemattn.inspection.saliency : Returns the values.

    Examples
    --------
    >>> from riemattn import MAttClassifier, plotting
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, max_epochs=2).fit(X, y)
    >>> figure = plotting.plot_saliency(model, X, y)
    """
    net, trials, y = unwrap_with_labels(estimator, X, y)
    epochs, rows = as_epochs_list(trials), np.arange(net.n_channels_)
    names = net.ch_names_ or (good_data_channels(epochs) if epochs else rows)
    values = saliency(net, trials, y, **options)
    figure, panels = _heat_maps(net, X, values, rows, "Channel", axes)
    step = math.ceil(len(rows) / MAX_CHANNEL_LABELS)
    for panel in panels:
        panel.set_yticks(rows[::step], names[::step], fontsize=min(10, 190 * step / len(rows)))
        panel.yaxis.set_inverted(True)
    return figure


def plot_spectrogram(
    estimator: BaseEstimator,
    X: TrialsLike,
    y: ArrayLike | None = None,
    *,
    axes: AxesLike | None = None,
    **options: Any,
) -> Figure:
    """Draw each class's or target's saliency as a heat map of frequency by time.

    Parameters
    ----------
    estimator, X, y
        As in :func:`riemattn.inspection.saliency_spectrogram`.
    axes : list of Axes, optional
        One for each class or target.
    **options
        ``occlude`` and ``n_intervals``, which are passed on to that function.

    Returns
    -------
    Figure
        The figure.

    See Also
    --------
    riemattn.inspection.saliency_spectrogram : Returns the values.

    Examples
    --------
    >>> from riemattn import MAttClassifier, plotting
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, max_epochs=2).fit(X, y)
    >>> figure = plotting.plot_spectrogram(model, X, y)
    """
    net, trials, y = unwrap_with_labels(estimator, X, y)
    values, frequencies = saliency_spectrogram(net, trials, y, **options)
    figure, _ = _heat_maps(net, X, values, frequencies, "Frequency (Hz)", axes)
    return figure


def _raws_among(X: TrialsLike) -> list[mne.io.BaseRaw]:
    """Return the Raws in X, which for a windowed estimator is one recording or a list of them."""
    return list(filter(is_raw, X if isinstance(X, list | tuple) else [X]))


def _heat_maps(
    net: Estimator, X: TrialsLike, values: NDArray, rows: NDArray, label: str, axes: AxesLike | None
) -> tuple[Figure, list[Axes]]:
    """Draw ``values`` (n_outputs, n_rows, n_times) as one heat map for each output, on one colour scale.

    ``rows`` (n_rows,) holds the coordinates on the vertical axis, and ``label`` is the label of that axis.
    """
    times, time_label = sample_times(net, X, values.shape[-1])
    half_step = np.diff(rows).mean() / 2 if len(rows) > 1 else 0.5
    extent = (times[0], times[-1], rows[0] - half_step, rows[-1] + half_step)
    figure, panels = get_panels(axes, len(values), (3.4, 3.2))
    for panel, name, output_values in zip(panels, net.task_.names, values, strict=True):
        image = panel.imshow(
            output_values,
            extent=extent,
            origin="lower",
            aspect="auto",
            interpolation="nearest",
            vmin=0,
            vmax=np.quantile(values, 0.995),
        )
        panel.set(title=name, xlabel=time_label, ylabel=label)
    figure.colorbar(image, ax=panels, label="Saliency", aspect=40)
    return figure, panels

"""Saliency over the scalp, over channels and time, and over frequency and time."""

from typing import Any

import mne
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from riemattn.base.estimator import Estimator
from riemattn.inputs.channels import good_data_channels
from riemattn.inputs.epochs import as_epochs_list
from riemattn.inputs.recordings import is_raw
from riemattn.inspection import saliency, saliency_spectrogram
from riemattn.inspection.unwrapping import unwrap_with_labels
from riemattn.plotting.canvas import located, panels, sample_times

MAX_CHANNEL_LABELS = 32  # More would overlap.


def plot_scalp_maps(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    info: mne.Info | None = None,
    axes: Any = None,
    **options: Any,
) -> Figure:
    """Draw each class's or target's saliency, averaged over time, on the scalp.

    Parameters
    ----------
    estimator, X, y
        As in :func:`riemattn.inspection.saliency`.
    info : mne.Info, optional
        Has the positions of the electrodes. By default that of the Epochs.
    axes : list of Axes, optional
        One for each class or target.
    **options
        ``occlude`` and ``n_intervals``, as there.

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
    info = located(net, info, as_epochs_list(X) or _raws_among(X))
    values = saliency(net, trials, y, **options).mean(-1)
    figure, axes = panels(axes, len(values), (2.4, 2.6))
    for panel, name, each in zip(axes, net.task_.names, values, strict=True):
        limits = values.min(), values.max()
        image, _ = mne.viz.plot_topomap(
            each,
            info,
            axes=panel,
            show=False,
            vlim=limits,
            cmap="viridis",
            contours=0,
            extrapolate="local",
        )
        panel.set_title(name)
    figure.colorbar(image, ax=axes, label="Saliency", shrink=0.7)
    return figure


def plot_saliency(
    estimator: Any, X: Any, y: Any = None, *, axes: Any = None, **options: Any
) -> Figure:
    """Draw each class's or target's saliency as a heat map of channels by time.

    Parameters
    ----------
    estimator, X, y
        As in :func:`riemattn.inspection.saliency`.
    axes : list of Axes, optional
        One for each class or target.
    **options
        ``occlude`` and ``n_intervals``, as there.

    Returns
    -------
    Figure
        The figure.

    See Also
    --------
    riemattn.inspection.saliency : The numbers.

    Examples
    --------
    >>> from riemattn import MAttClassifier, plotting
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, max_epochs=2).fit(X, y)
    >>> figure = plotting.plot_saliency(model, X, y)
    """
    net, trials, y = unwrap_with_labels(estimator, X, y)
    parts, rows = as_epochs_list(trials), np.arange(net.n_channels_)
    names = net.ch_names_ or (good_data_channels(parts) if parts else rows)
    figure, axes = _heat_maps(net, X, saliency(net, trials, y, **options), rows, "Channel", axes)
    step = -(-len(rows) // MAX_CHANNEL_LABELS)
    for panel in axes:
        panel.set_yticks(rows[::step], names[::step], fontsize=min(10, 190 * step / len(rows)))
        panel.yaxis.set_inverted(True)
    return figure


def plot_spectrogram(
    estimator: Any, X: Any, y: Any = None, *, axes: Any = None, **options: Any
) -> Figure:
    """Draw each class's or target's saliency as a heat map of frequency by time.

    Parameters
    ----------
    estimator, X, y
        As in :func:`riemattn.inspection.saliency_spectrogram`.
    axes : list of Axes, optional
        One for each class or target.
    **options
        ``occlude`` and ``n_intervals``, as there.

    Returns
    -------
    Figure
        The figure.

    See Also
    --------
    riemattn.inspection.saliency_spectrogram : The numbers.

    Examples
    --------
    >>> from riemattn import MAttClassifier, plotting
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, max_epochs=2).fit(X, y)
    >>> figure = plotting.plot_spectrogram(model, X, y)
    """
    net, trials, y = unwrap_with_labels(estimator, X, y)
    return _heat_maps(
        net, X, *saliency_spectrogram(net, trials, y, **options), "Frequency (Hz)", axes
    )[0]


def _raws_among(X: Any) -> list:
    return list(filter(is_raw, X if isinstance(X, list | tuple) else [X]))


def _heat_maps(
    net: Estimator, X: Any, values: NDArray, rows: NDArray, label: str, axes: Any
) -> tuple[Figure, list]:
    times, time_label = sample_times(net, X, values.shape[-1])
    half_step = np.diff(rows).mean() / 2 if len(rows) > 1 else 0.5
    extent = (times[0], times[-1], rows[0] - half_step, rows[-1] + half_step)
    figure, axes = panels(axes, len(values), (3.4, 3.2))
    for panel, name, each in zip(axes, net.task_.names, values, strict=True):
        image = panel.imshow(
            each,
            extent=extent,
            origin="lower",
            aspect="auto",
            interpolation="nearest",
            vmin=0,
            vmax=np.quantile(values, 0.995),
        )
        panel.set(title=name, xlabel=time_label, ylabel=label)
    figure.colorbar(image, ax=axes, label="Saliency", aspect=40)
    return figure, axes

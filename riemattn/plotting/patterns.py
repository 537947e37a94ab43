"""The public ``plot_patterns``, which draws the scalp maps and frequency responses of ``patterns_``."""

import mne
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from riemattn.inspection.unwrapping import unwrap
from riemattn.plotting.canvas import AxesLike, get_panels, info_with_positions


def plot_patterns(
    estimator: BaseEstimator,
    info: mne.Info,
    *,
    components: ArrayLike | None = None,
    axes: AxesLike | None = None,
    **options: object,
) -> Figure:
    """Draw the scalp patterns of the sources that correlate with the model's outputs.

    Below each pattern is the frequency response of its source. Unlike a filter or a gradient,
    a pattern can be read as the field of a source [1]_.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of this package, or a pipeline, search or calibration that holds one.
    info : mne.Info
        Provides the positions of the electrodes.
    components : int or list of int, optional
        The rows of ``patterns_`` to draw. By default the first four, which correlate most strongly with
        the model's outputs.
    axes : list of Axes, optional
        One for each pattern, and then one for each frequency response.
    **options
        Passed to :func:`mne.viz.plot_topomap`, such as ``cmap``, ``names`` or ``sphere``.

    Returns
    -------
    Figure
        The figure.

    See Also
    --------
    plot_scalp_maps : Saliency, for any model.

    References
    ----------
    .. [1] Haufe et al. (2014), "On the interpretation of weight vectors of linear models in
       multivariate neuroimaging". https://doi.org/10.1016/j.neuroimage.2013.10.067

    Examples
    --------
    >>> import mne
    >>> from riemattn import MAttClassifier, plotting
    >>> from riemattn.datasets import make_raw
    >>> epochs = mne.Epochs(make_raw("motor", 40), tmax=3, preload=True, verbose=False)
    >>> model = MAttClassifier().fit(epochs)
    >>> figure = plotting.plot_patterns(model, epochs.info)
    """
    net = unwrap(estimator)[0]
    if not hasattr(net, "patterns_"):
        raise ValueError(
            "This model has no `patterns_`, as its outputs do not vary or an older release saved "
            "it. Fit it again, or use `plot_scalp_maps`."
        )
    info = info_with_positions(net, info, None)
    all_rows = range(len(net.patterns_))
    rows = all_rows[:4] if components is None else np.ravel(components).tolist()
    if not rows or not set(rows) <= set(all_rows):
        raise ValueError(f"`components` must lie between 0 and {all_rows[-1]}; got {components!r}.")
    figure, panels = get_panels(axes, 2 * len(rows), (2.0, 2.0), columns=len(rows))
    # A pattern's scale is arbitrary, so each is divided by its largest absolute value.
    style: dict[str, object] = {"vlim": (-1, 1), "cmap": "RdBu_r", "contours": 0}
    # Cubic interpolation would overshoot between distant electrodes, and show a false source there.
    style |= {"extrapolate": "local", "image_interp": "linear"} | options
    for row, map_panel, response_panel in zip(rows, panels, panels[len(rows) :], strict=False):
        pattern = net.patterns_[row] / np.abs(net.patterns_[row]).max().clip(1e-300)
        image, _ = mne.viz.plot_topomap(pattern, info, axes=map_panel, **{"show": False} | style)
        map_panel.set_title(f"Pattern {row}")
        response_panel.plot(net.frequencies_, net.frequency_responses_[row])
        unit = "Frequency (Hz)" if net.sfreq_ else "Cycles a sample"
        response_panel.set(xlabel=unit, xlim=(0, net.frequencies_[-1]), ylim=(0, 1.05))
    panels[len(rows)].set_ylabel("Gain")
    figure.colorbar(image, ax=panels[: len(rows)], label="Relative field", shrink=0.8)
    return figure

"""The sources that a model's answer follows: where they show on the scalp, and in which band."""

from typing import Any

import mne
import numpy as np
from matplotlib.figure import Figure

from riemattn.inspection.unwrapping import unwrap
from riemattn.plotting.canvas import located, panels


def plot_patterns(
    estimator: Any, info: mne.Info, *, components: Any = None, axes: Any = None, **options: Any
) -> Figure:
    """Draw the scalp patterns of the sources that the answer follows, above their bands.

    Unlike a filter or a gradient, a pattern can be read as the field of a source [1]_.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of this package, or a pipeline, search or calibration that holds one.
    info : mne.Info
        Has the positions of the electrodes.
    components : int or list of int, optional
        The rows of ``patterns_`` to draw. By default the first four, which go most strongly with
        the model's answers.
    axes : list of Axes, optional
        One for each pattern, and then one for each response.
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
    net: Any = unwrap(estimator)[0]
    if not hasattr(net, "patterns_"):
        raise ValueError(
            "This model has no `patterns_`, as its outputs do not vary or an older release saved "
            "it. Fit it again, or use `plot_scalp_maps`."
        )
    info, every = located(net, info, None), range(len(net.patterns_))
    rows = every[:4] if components is None else np.ravel(components).tolist()
    if not rows or not set(rows) <= set(every):
        raise ValueError(f"`components` must lie between 0 and {every[-1]}; got {components!r}.")
    figure, axes = panels(axes, 2 * len(rows), (2.0, 2.0), columns=len(rows))
    # A pattern's scale means nothing, so each is shown beside its own largest value.
    style = {"vlim": (-1, 1), "cmap": "RdBu_r", "contours": 0}
    # A cubic surface would swing out between distant electrodes, and invent a source there.
    style |= {"extrapolate": "local", "image_interp": "linear"} | options
    for row, above, below in zip(rows, axes, axes[len(rows) :], strict=False):
        pattern = net.patterns_[row] / np.abs(net.patterns_[row]).max().clip(1e-300)
        image, _ = mne.viz.plot_topomap(pattern, info, axes=above, **{"show": False} | style)
        above.set_title(f"Pattern {row}")
        below.plot(net.frequencies_, net.frequency_responses_[row])
        unit = "Frequency (Hz)" if net.sfreq_ else "Cycles a sample"
        below.set(xlabel=unit, xlim=(0, net.frequencies_[-1]), ylim=(0, 1.05))
    axes[len(rows)].set_ylabel("Gain")
    figure.colorbar(image, ax=axes[: len(rows)], label="Relative field", shrink=0.8)
    return figure

"""What the plotting functions share: the panels of a figure, the time axis and electrode positions."""

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from riemattn.base.estimator import Estimator
from riemattn.inputs.channels import good_data_channels
from riemattn.inputs.epochs import as_epochs_list
from riemattn.inputs.reading import TrialsLike

# What a user may pass as `axes`, including the array that `plt.subplots` returns.
AxesLike = Axes | Sequence[Axes] | NDArray


def get_panels(
    axes: AxesLike | None, count: int, size: tuple[float, float], columns: int = 4
) -> tuple[Figure, list[Axes]]:
    """Return a figure and a flat list of ``count`` axes: the user's ``axes``, or else a new grid.

    A new grid has at most ``columns`` columns, and ``size`` is each panel's width and height in inches.
    """
    if axes is None:
        columns = min(count, columns)
        rows = math.ceil(count / columns)
        figure = plt.figure(figsize=(size[0] * columns + 0.8, size[1] * rows), layout="constrained")
        return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    panels = list(np.asanyarray(axes).ravel())
    if len(panels) != count:
        raise ValueError(f"`axes` must hold {count} axes; got {len(panels)}.")
    return panels[0].get_figure(root=True), panels


def sample_times(net: Estimator, X: TrialsLike, n_times: int) -> tuple[NDArray, str]:
    """Return the time (n_times,) of each sample, and a label for the time axis.

    The times are those of X if it is Epochs of that length. Otherwise they start from zero, and are in
    seconds if the sampling rate is known and in samples if not.
    """
    if (epochs := as_epochs_list(X)) and len(epochs[0].times) == n_times:
        return epochs[0].times, "Time (s)"
    return np.arange(n_times) / (net.sfreq_ or 1), "Time (s)" if net.sfreq_ else "Sample"


def info_with_positions(
    net: Estimator, info: mne.Info | None, instances: list[mne.BaseEpochs | mne.io.BaseRaw] | None
) -> mne.Info:
    """Return an ``Info`` of the model's channels in the model's order, and check that all have positions.

    The channels are picked from ``info``. If that is None, they come from the first of ``instances``,
    which are the user's Epochs or Raws.
    """
    message = (
        'A scalp map needs electrode positions. Call `epochs.set_montage("standard_1020")`, or '
        "with an array pass `info=mne.create_info(names, sfreq, "
        '"eeg").set_montage("standard_1020")`.'
    )
    if info is None and not instances:
        raise ValueError(message)
    if instances and info is None:
        info = instances[0].info
    assert info is not None
    names = net.ch_names_ or (good_data_channels(instances) if instances else info.ch_names)
    if len(names) != net.n_channels_ or not set(names) <= set(info.ch_names):
        raise ValueError(
            f"`info` must describe the model's {net.n_channels_} channels; it has {info.ch_names}."
        )
    info = mne.pick_info(info, [info.ch_names.index(name) for name in names])
    positions = np.array([channel["loc"][:3] for channel in info["chs"]])
    if not (np.isfinite(positions).all() and positions.any(1).all()):
        raise ValueError(message)
    return info

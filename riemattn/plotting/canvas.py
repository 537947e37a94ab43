"""Axes to draw on, and the times and places that they show."""

import math
from typing import Any

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from riemattn.base.estimator import Estimator
from riemattn.inputs.channels import good_data_channels
from riemattn.inputs.epochs import as_epochs_list


def panels(
    axes: Any, count: int, size: tuple[float, float], columns: int = 4
) -> tuple[Figure, list[Axes]]:
    """Check the user's axes, or make a grid of panels of some size in inches."""
    if axes is None:
        columns = min(count, columns)
        rows = math.ceil(count / columns)
        figure = plt.figure(figsize=(size[0] * columns + 0.8, size[1] * rows), layout="constrained")
        return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    given = list(np.ravel(axes))
    if len(given) != count:
        raise ValueError(f"`axes` must hold {count} axes; got {len(given)}.")
    return given[0].get_figure(root=True), given


def sample_times(net: Estimator, X: Any, n_times: int) -> tuple[NDArray, str]:
    """Give the time (n_times,) of each sample, in seconds if the rate is known, and its label."""
    if (parts := as_epochs_list(X)) and len(parts[0].times) == n_times:
        return parts[0].times, "Time (s)"
    return np.arange(n_times) / (net.sfreq_ or 1), "Time (s)" if net.sfreq_ else "Sample"


def located(net: Estimator, info: mne.Info | None, parts: list[mne.BaseEpochs] | None) -> mne.Info:
    """Pick the model's channels, and insist that they have positions."""
    remedy = (
        'A scalp map needs electrode positions. Call `epochs.set_montage("standard_1020")`, or '
        "with an array pass `info=mne.create_info(names, sfreq, "
        '"eeg").set_montage("standard_1020")`.'
    )
    if info is None and not parts:
        raise ValueError(remedy)
    if parts and info is None:
        info = parts[0].info
    assert info is not None
    names = net.ch_names_ or (good_data_channels(parts) if parts else info.ch_names)
    if len(names) != net.n_channels_ or not set(names) <= set(info.ch_names):
        raise ValueError(
            f"`info` must describe the model's {net.n_channels_} channels; it has {info.ch_names}."
        )
    info = mne.pick_info(info, [info.ch_names.index(name) for name in names])
    positions = np.array([channel["loc"][:3] for channel in info["chs"]])
    if not (np.isfinite(positions).all() and positions.any(1).all()):
        raise ValueError(remedy)
    return info

"""Axes to draw on, and their labels."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from riemattn.estimators.base import Estimator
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


def sample_times(net: Estimator, X: Any) -> tuple[NDArray, str]:
    """Give the time (n_times,) of each sample, in seconds if the rate is known, and its label."""
    if parts := as_epochs_list(X):
        return parts[0].times, "Time (s)"
    return np.arange(net.n_times_) / (net.sfreq_ or 1), "Time (s)" if net.sfreq_ else "Sample"

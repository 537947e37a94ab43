"""A night's predicted stages above its scored ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from riemattn.inputs.rules import POSITIVE
from riemattn.plotting.canvas import panels

_USUAL_ORDER = ["W", "Wake", "REM", "R", "N1", "N2", "N3", "N4"]


def plot_hypnogram(
    predicted: ArrayLike,
    scored: ArrayLike | None = None,
    *,
    duration: float = 30.0,
    stages: Sequence | None = None,
    axes: Any = None,
) -> Figure:
    """Draw a predicted hypnogram above the scored one.

    Parameters
    ----------
    predicted : array-like of shape (n_epochs,)
        The stage of each epoch of one night, in time order.
    scored : array-like of shape (n_epochs,), optional
        The scorer's stages.
    duration : float, default=30
        Seconds in an epoch.
    stages : sequence, optional
        The stages from top to bottom; any other leaves a gap. By default all that occur, with W,
        REM, N1, N2 and N3 in that order.
    axes : list of Axes, optional
        One for each hypnogram.

    Returns
    -------
    Figure
        The figure.

    See Also
    --------
    riemattn.SPDTransNetClassifier : Stages a night.

    Examples
    --------
    >>> from riemattn.plotting import plot_hypnogram
    >>> figure = plot_hypnogram(["W", "N1", "N2", "N2"], ["W", "N2", "N2", "N2"])
    """
    POSITIVE.check("duration", duration)
    nights = {
        title: np.asarray(each)
        for title, each in [("Predicted", predicted), ("Scored", scored)]
        if each is not None
    }
    if any(night.shape != (np.size(predicted),) for night in nights.values()):
        raise ValueError(
            "Expected one stage an epoch in each; got the shapes "
            f"{[n.shape for n in nights.values()]}."
        )
    if stages is None:
        present = np.unique(np.concatenate(list(nights.values()))).tolist()
        stages = [s for s in _USUAL_ORDER if s in present] + [
            s for s in present if s not in _USUAL_ORDER
        ]
    depth = {stage: index for index, stage in enumerate(stages)}
    figure, axes = panels(axes, len(nights), (7, 1.9), columns=1)
    for panel, (title, night) in zip(axes, nights.items(), strict=True):
        hours = np.arange(len(night) + 1) * duration / 3600
        panel.stairs([depth.get(stage, np.nan) for stage in night.tolist()], hours, baseline=None)
        panel.set_yticks(range(len(depth)), list(depth))
        panel.set(title=title, xlim=(0, hours[-1]), ylim=(len(depth) - 0.5, -0.5))
    axes[-1].set_xlabel("Time (h)")
    return figure

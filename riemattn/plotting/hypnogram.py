"""The public ``plot_hypnogram``, which draws a night's predicted sleep stages above the scored ones."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from riemattn.inputs.rules import POSITIVE
from riemattn.plotting.canvas import AxesLike, get_panels

_USUAL_ORDER = ["W", "Wake", "REM", "R", "N1", "N2", "N3", "N4"]


def plot_hypnogram(
    predicted: ArrayLike,
    scored: ArrayLike | None = None,
    *,
    duration: float = 30.0,
    stages: Sequence | None = None,
    axes: AxesLike | None = None,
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
        The stages from top to bottom; any other stage leaves a gap. By default all that occur, with W,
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
        title: np.asarray(night)
        for title, night in [("Predicted", predicted), ("Scored", scored)]
        if night is not None
    }
    if any(night.shape != (np.size(predicted),) for night in nights.values()):
        raise ValueError(
            "Expected one stage an epoch in each; got the shapes "
            f"{[night.shape for night in nights.values()]}."
        )
    if stages is None:
        present = np.unique(np.concatenate(list(nights.values()))).tolist()
        usual = [stage for stage in _USUAL_ORDER if stage in present]
        stages = usual + [stage for stage in present if stage not in _USUAL_ORDER]
    depth = {stage: index for index, stage in enumerate(stages)}
    figure, panels = get_panels(axes, len(nights), (7, 1.9), columns=1)
    for panel, (title, night) in zip(panels, nights.items(), strict=True):
        hours = np.arange(len(night) + 1) * duration / 3600
        panel.stairs([depth.get(stage, np.nan) for stage in night.tolist()], hours, baseline=None)
        panel.set_yticks(range(len(depth)), list(depth))
        panel.set(title=title, xlim=(0, hours[-1]), ylim=(len(depth) - 0.5, -0.5))
    panels[-1].set_xlabel("Time (h)")
    return figure

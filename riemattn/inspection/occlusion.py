"""Saliency by occlusion: replace a part of each trial, and measure how much the outputs change.

``saliency.py`` uses this for the models whose features are computed outside torch, and for any model
with ``occlude=True``.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from riemattn.base.estimator import Estimator
from riemattn.inputs.trials import Trials


class Occluder:
    """Measures how the outputs change when a part of each trial is taken from another trial.

    Occluding with zeros would give a signal that the model has never seen, so every channel would seem
    to matter.

    Parameters
    ----------
    net : estimator
        A fitted estimator.
    trials : Trials, shape (n_trials, n_channels, n_times)
        The trials. Each is paired with a random other trial of its recording. A trial that has no such
        partner is occluded with its own mean.
    weights : ndarray of shape (n_trials, n_outputs)
        The weight of each trial in each output's average.
    n_intervals : int
        The number of equal time intervals, which are occluded one at a time.

    Attributes
    ----------
    difference : ndarray of shape (n_stored, n_channels, n_times)
        Each trial's partner minus the trial, both centred. Adding a part of it occludes that part.
    interval : ndarray of int, shape (n_times,)
        The index of the interval that each sample is in.
    baseline_outputs : ndarray of shape (n_trials, n_outputs)
        The outputs without occlusion.
    """

    def __init__(self, net: Estimator, trials: Trials, weights: NDArray, n_intervals: int) -> None:
        self.net, self.trials, self.weights = net, trials.in_memory(), weights
        centred = self.trials.data - self.trials.data.mean(-1, keepdims=True)
        self.difference = -centred
        for rows in self.trials.rows_by_recording():  # Within a recording, the unit is the same.
            if len(rows) > 1:
                order = np.random.default_rng(0).permutation(rows)
                self.difference[order] += centred[np.roll(order, 1)]
        n_times = trials.shape[2]
        self.interval = np.arange(n_times) * min(n_intervals, n_times) // n_times
        self.baseline_outputs = self._outputs(self.trials.data)

    def effects(self, changes: Iterable[NDArray]) -> NDArray:
        """Add each change to the trials in one interval at a time, and measure the effect on the outputs.

        Each change has the shape of ``difference``, and is the part of it in one channel or one band.
        The result (n_outputs, n_changes, n_times) is the weighted mean absolute change of each output,
        repeated for all the samples of an interval.
        """
        masks = np.equal.outer(np.unique(self.interval), self.interval).astype(float)
        # Smooth the edges of the masks, since a step would add power in all bands.
        masks = gaussian_filter1d(masks, len(self.interval) / len(masks) / 16)
        effects = []
        for change in changes:
            outputs = (self._outputs(self.trials.data + mask * change) for mask in masks)
            deviations = (np.abs(output - self.baseline_outputs) for output in outputs)
            effects.append([(deviation * self.weights).sum(0) for deviation in deviations])
        return np.moveaxis(np.array(effects), 2, 0)[..., self.interval]

    def _outputs(self, data: NDArray) -> NDArray:
        """Return the centred logits or predicted targets (n_trials, n_outputs) with ``data`` as signal."""
        outputs = self.net.forward(replace(self.trials, data=data))
        return self.net.task_.informative_outputs(outputs.double()).numpy()

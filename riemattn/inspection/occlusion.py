"""Sensitivity by occlusion, for the models whose features are computed outside torch."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from riemattn.base.estimator import Estimator
from riemattn.inputs.trials import Trials


class Occluder:
    """Measures how the outputs change when a part of each trial is taken from another trial.

    Zeros would be a signal that the model has never seen, and any channel would seem to matter.

    Parameters
    ----------
    net : estimator
        A fitted estimator.
    trials : Trials, shape (n_trials, n_channels, n_times)
        The trials. A lone one is occluded with its mean.
    weights : ndarray of shape (n_trials, n_outputs)
        The weight of each trial in each output's average.
    n_intervals : int
        Equal parts of the trial to occlude.

    Attributes
    ----------
    difference : ndarray of shape (n_stored, n_channels, n_times)
        What would turn each trial into its stand-in.
    interval : ndarray of int, shape (n_times,)
        The part that each sample is in.
    """

    def __init__(self, net: Estimator, trials: Trials, weights: NDArray, n_intervals: int) -> None:
        self.net, self.trials, self.weights = net, trials.in_memory(), weights
        centred = self.trials.data - self.trials.data.mean(-1, keepdims=True)
        self.difference = -centred
        for rows in self.trials.stored_groups():  # A stand-in has to be in the same unit.
            if len(rows) > 1:
                order = np.random.default_rng(0).permutation(rows)
                self.difference[order] += centred[np.roll(order, 1)]
        n_times = trials.shape[2]
        self.interval = np.arange(n_times) * min(n_intervals, n_times) // n_times
        self.intact = self._outputs(self.trials.data)

    def effects(self, changes: Iterable[NDArray]) -> NDArray:
        """Add each change, shaped as ``difference``, in each interval: (n_outputs, n_changes, n_times)."""
        masks = np.equal.outer(np.unique(self.interval), self.interval).astype(float)
        # Soft edges, as a step would spread over all bands.
        masks = gaussian_filter1d(masks, len(self.interval) / len(masks) / 16)
        effects = [
            [
                (
                    np.abs(self._outputs(self.trials.data + mask * change) - self.intact)
                    * self.weights
                ).sum(0)
                for mask in masks
            ]
            for change in changes
        ]
        return np.moveaxis(np.array(effects), 2, 0)[..., self.interval]

    def _outputs(self, data: NDArray) -> NDArray:
        outputs = self.net.forward(replace(self.trials, data=data))
        return self.net.task_.informative_outputs(outputs.double()).numpy()

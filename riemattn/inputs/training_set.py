"""The one record of what every learner in a fit is given: trials, labels, weights and groups."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.amplitude import channel_gains
from riemattn.inputs.axes import trials_last_hint
from riemattn.inputs.overlap import landmarks_of
from riemattn.inputs.sequence import Nights
from riemattn.inputs.targets import read_labels, read_weights
from riemattn.inputs.trials import Trials

# As fractions of the typical weight in a trial's class.
NEGLIGIBLE_WEIGHT = 1e-4  # Below this a trial is left out, as one of weight zero is.
SURELY_SAMPLED_WEIGHT = 0.25  # Below this it is left out of samples, in proportion.


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Labelled trials, with what each weighs and which belong together.

    Attributes
    ----------
    trials : Trials, shape (n_trials, ...)
        The trials.
    y : ndarray of shape (n_trials,) or (n_trials, n_targets)
        Their labels or targets.
    weights : ndarray of shape (n_trials,)
        In the user's own scale, which is the same in every call of ``partial_fit``.
    groups : ndarray of shape (n_trials,), or None
        The person or recording of each trial, if known.
    fingerprints : ndarray of uint64, shape (n_trials,)
        Equal for trials that have the same values.
    landmarks : ndarray of uint64, shape (n_trials, n_landmarks)
        Some are equal for trials that overlap.
    strata : ndarray of int, shape (n_trials,)
        What a split shares out evenly: the classes, or zeros for a regressor.
    """

    trials: Trials
    y: NDArray
    weights: NDArray
    groups: NDArray | None
    fingerprints: NDArray
    landmarks: NDArray
    strata: NDArray

    @classmethod
    def read(
        cls, trials: Trials, y: Any, task: Any, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Check what comes with some trials. The nights of a sequence are groups by default."""
        if hint := trials_last_hint(trials.shape, y):
            raise ValueError(hint)
        y = task.read(y, len(trials))
        weights = read_weights(sample_weight, len(trials))
        if groups is not None:
            groups = read_labels(groups, len(trials), "groups")
        elif isinstance(trials, Nights):
            groups = trials.recording[trials.rows]
        digests: list[int] = []
        landmarks = []
        for chunk in trials.chunks():
            digests += map(fingerprint, chunk)
            landmarks.append(landmarks_of(chunk))
        fingerprints = np.array(digests, np.uint64)
        return cls(trials, y, weights, groups, fingerprints, np.vstack(landmarks), task.strata(y))

    def __len__(self) -> int:
        return len(self.trials)

    @cached_property
    def gains(self) -> NDArray:
        """The factors (n_channels,) that bring each channel to an amplitude of one."""
        return channel_gains(self.trials)

    def select(self, index: Any) -> Self:
        """View some of the trials."""
        return replace(
            self,
            trials=self.trials.select(index),
            y=self.y[index],
            weights=self.weights[index],
            groups=None if self.groups is None else self.groups[index],
            fingerprints=self.fingerprints[index],
            landmarks=self.landmarks[index],
            strata=self.strata[index],
        )

    def distinct(self) -> Self:
        """Keep the trials that count, each once, with the weights of all its copies.

        A repeated trial is then the same as a weighted one to every learner, and no split can put
        its copies on both sides.
        """
        counted = self.select(self._relative_weights() > NEGLIGIBLE_WEIGHT)
        axis = 0 if counted.y.ndim > 1 else None
        _, labels = np.unique(counted.y, axis=axis, return_inverse=True)
        pairs = np.column_stack([counted.fingerprints, labels.ravel().astype(np.uint64)])
        _, firsts, copy_of = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        totals = np.bincount(copy_of.ravel(), counted.weights)
        order = np.argsort(firsts)
        return replace(counted.select(firsts[order]), weights=totals[order])

    def sample(self, most: int, seed: int) -> NDArray:
        """Draw rows (n_drawn,), in order, for a learner that treats all its trials alike."""
        rng = np.random.default_rng(seed)
        order = rng.permutation(len(self))
        is_drawn = SURELY_SAMPLED_WEIGHT * rng.random(len(self)) < self._relative_weights()
        return np.sort(order[is_drawn[order]][:most])

    def _relative_weights(self) -> NDArray:
        """Give each weight as a fraction of that of a trial drawn by weight from its class."""
        weights = self.weights / self.weights.max()
        totals = np.bincount(self.strata, weights)
        typical = np.bincount(self.strata, weights**2) / totals.clip(1e-300)
        return weights / typical[self.strata].clip(1e-300)


def fingerprint(values: NDArray) -> int:
    """Hash a contiguous array to 64 bits."""
    return int.from_bytes(hashlib.sha256(values.data).digest()[:8])

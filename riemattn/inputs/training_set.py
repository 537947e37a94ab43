"""The validated arguments of ``fit``: trials with their labels, sample weights and groups.

A fit builds one ``TrainingSet``, and the cleaner, the classical decoders and the network's training all
read from it.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from riemattn.inputs.amplitude import channel_gains
from riemattn.inputs.axes import trials_last_hint
from riemattn.inputs.overlap import landmarks_of
from riemattn.inputs.sequence import Nights
from riemattn.inputs.targets import read_labels, read_weights
from riemattn.inputs.tasks import Task
from riemattn.inputs.trials import RowIndex, Trials

# Thresholds on a trial's weight, as fractions of the typical weight in its class.
NEGLIGIBLE_WEIGHT = 1e-4  # Below this a trial is left out, as one of weight zero is.
# Below this, the chance that `TrainingSet.sample` may draw the trial is proportional to its weight.
FULL_SAMPLING_WEIGHT = 0.25


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Trials with their labels, sample weights and groups, and hashes that reveal duplicates.

    Attributes
    ----------
    trials : Trials, shape (n_trials, ...)
        The trials.
    y : ndarray of shape (n_trials,) or (n_trials, n_targets)
        The labels or targets.
    weights : ndarray of shape (n_trials,)
        The sample weights. They are not normalised, so they are comparable between calls of
        ``partial_fit``.
    groups : ndarray of shape (n_trials,), or None
        The subject or recording of each trial, if known.
    fingerprints : ndarray of uint64, shape (n_trials,)
        A hash of each trial's values, which is equal for exact copies.
    landmarks : ndarray of uint64, shape (n_trials, n_landmarks)
        Hashes of short stretches of each trial. Trials that overlap in time usually share one.
    strata : ndarray of int, shape (n_trials,)
        What a split is stratified by: the index of each class, or zeros for a regressor.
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
        cls,
        trials: Trials,
        y: ArrayLike | None,
        task: Task | type[Task],
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Validate the labels, weights and groups of ``trials``, and hash the trials.

        ``task`` is the task of a fitted model or, before the first fit, its type. For an
        ``EpochSequence``, the groups default to the recordings.
        """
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

    def select(self, index: RowIndex) -> Self:
        """Return the trials at ``index`` with their labels, weights and groups, without copying signals."""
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
        """Drop trials of negligible weight, and merge copies with the same label by adding their weights.

        Repeating a trial is then the same as weighting it, for every part of the model, and no split can
        put its copies on both sides.
        """
        kept = self.select(self._relative_weights() > NEGLIGIBLE_WEIGHT)
        axis = 0 if kept.y.ndim > 1 else None
        _, labels = np.unique(kept.y, axis=axis, return_inverse=True)
        pairs = np.column_stack([kept.fingerprints, labels.ravel().astype(np.uint64)])
        _, firsts, copy_of = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        summed_weights = np.bincount(copy_of.ravel(), kept.weights)
        order = np.argsort(firsts)
        return replace(kept.select(firsts[order]), weights=summed_weights[order])

    def sample(self, max_trials: int, seed: int) -> NDArray:
        """Draw sorted indices (n_drawn,) of up to ``max_trials`` trials, for a step without weights.

        A trial of low weight is less likely to be drawn, so the weights still have an effect.
        """
        rng = np.random.default_rng(seed)
        order = rng.permutation(len(self))
        is_eligible = FULL_SAMPLING_WEIGHT * rng.random(len(self)) < self._relative_weights()
        return np.sort(order[is_eligible[order]][:max_trials])

    def _relative_weights(self) -> NDArray:
        """Divide each weight by the typical weight in its class, which is ``sum(w**2) / sum(w)``."""
        weights = self.weights / self.weights.max()
        totals = np.bincount(self.strata, weights)
        typical = np.bincount(self.strata, weights**2) / totals.clip(1e-300)
        return weights / typical[self.strata].clip(1e-300)


def fingerprint(values: NDArray) -> int:
    """Hash a contiguous array to 64 bits."""
    return int.from_bytes(hashlib.sha256(values.data).digest()[:8])


def is_among(fingerprints: NDArray, known: NDArray) -> NDArray:
    """Return which ``fingerprints`` (n_trials,) occur in ``known``."""
    # For a single known value NumPy 2.0 would use a lookup table, which overflows on 64-bit hashes.
    return np.isin(fingerprints, known, kind="sort")

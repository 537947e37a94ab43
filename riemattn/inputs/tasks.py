"""Encode ``y`` for a classifier or a regressor, and decode a model's outputs.

``Classes`` and ``Targets`` share most of their methods, so the code that trains a network or solves the
classical decoders can take either as its ``Task``. A fitted model keeps one, which is saved with it.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from riemattn.inputs.rules import real
from riemattn.inputs.targets import read_class_labels, read_targets

MAX_CLASSES = 2000  # A large speller has a few hundred. Memory grows with classes times trials.


@dataclass(frozen=True, eq=False)
class Classes:
    """A classification task, which encodes each label as its index in ``classes``.

    Attributes
    ----------
    classes : ndarray of shape (n_classes,)
        The sorted labels.
    are_event_codes : bool or None
        Whether the training labels were the event codes of the Epochs, or None if that is unknown.
    event_codes : dict of str to int, or None
        If they were, the code that each event name had in training.
    """

    classes: NDArray
    are_event_codes: bool | None = None
    event_codes: dict[str, int] | None = None

    is_classification: ClassVar = True
    read: ClassVar = staticmethod(read_class_labels)

    @classmethod
    def from_labels(cls, labels: ArrayLike, are_event_codes: bool | None = None) -> Self:
        """Make the task from the training labels, and check the number of classes."""
        classes = np.unique(labels)
        if len(classes) < 2:
            raise ValueError(
                f"`y` has only one class, {classes.tolist()[0]!r}; a classifier needs at least "
                "two. Check how the trials were selected, or use a stratified split."
            )
        if len(classes) > MAX_CLASSES:
            raise ValueError(
                f"`y` has {len(classes):,} classes, above the limit of {MAX_CLASSES:,}. Check that it "
                "holds labels and not the trials' numbers; for a quantity, use the regressor."
            )
        return cls(classes, are_event_codes)

    def of_events(self, codes: NDArray, names: NDArray) -> NDArray:
        """Return the events' ``names`` or ``codes`` (n_trials,), whichever the model's classes are."""
        known = set(self.classes.tolist())
        if known & set(names.tolist()):
            return names
        if self.are_event_codes or (self.are_event_codes is None and known >= set(codes.tolist())):
            return codes
        raise ValueError(
            f"The model's classes, {self.classes.tolist()}, are neither the names nor the codes of "
            "the events. Pass `y`, made as it was for `fit`."
        )

    @property
    def names(self) -> list[str]:
        """A name for each of the model's outputs."""
        return [str(label) for label in self.classes]

    def encode(self, y: NDArray) -> NDArray:
        """Return the class indices (n_trials,), which are the targets of a network's loss."""
        index = {label: position for position, label in enumerate(self.classes.tolist())}
        if unknown := set(y.tolist()) - set(index):
            raise ValueError(
                f"`y` has the labels {sorted(unknown)}, but the model's classes are {list(index)}. "
                "Fit afresh, or name all of them as `classes` in the first `partial_fit`."
            )
        return np.array([index[label] for label in y.tolist()], np.int64)

    def design(self, y: NDArray) -> NDArray:
        """Return one-hot labels (n_trials, n_classes), the design matrix for closed-form fits."""
        return np.eye(len(self.classes), dtype=np.float32)[self.encode(y)]

    def from_design(self, design: NDArray) -> NDArray:
        """Return the labels (n_trials,) of a design matrix, inverting :meth:`design`."""
        return self.classes[design.argmax(1)]

    def decode(self, outputs: Tensor) -> Tensor:
        """Turn logits (n_trials, n_classes) into probabilities."""
        return outputs.softmax(1)

    @staticmethod
    def strata(y: NDArray) -> NDArray:
        """Return each trial's index (n_trials,) among the classes in ``y``, for stratified splits."""
        return np.unique(y, return_inverse=True)[1]

    def informative_outputs(self, outputs: Tensor) -> Tensor:
        """Centre each trial's logits (n_trials, n_classes), as their mean has no effect."""
        return outputs - outputs.mean(1, keepdim=True)

    def apply_class_weight(
        self, y: NDArray, weights: NDArray, class_weight: dict | Literal["balanced"] | None
    ) -> NDArray:
        """Multiply sample weights (n_trials,) by the class weights of the setting ``class_weight``."""
        labels, index = np.unique(y, return_inverse=True)
        if class_weight == "balanced":
            totals = np.bincount(index, weights)
            return weights / totals.clip(1e-300)[index] * totals[totals > 0].mean()
        weight_of = class_weight or {}
        for label, weight in weight_of.items():
            real(0).check(f"class_weight[{label!r}]", weight)
        # An unknown key may be a class that this fold lacks. But if a class of `y` has no key either, the
        # key is more likely misspelt.
        unknown = set(weight_of) - set(self.classes.tolist())
        if unknown and set(labels.tolist()) - set(weight_of):
            raise ValueError(
                f"`class_weight` names {unknown}, but the labels are {labels.tolist()}."
            )
        weights = weights * np.array([weight_of.get(label, 1) for label in labels.tolist()])[index]
        if not weights.any():
            raise ValueError("`class_weight` gives every trial a weight of zero.")
        return weights


@dataclass(frozen=True, eq=False)
class Targets:
    """A regression task, which standardises the targets as ``(y - offset) / scale``.

    Attributes
    ----------
    offset, scale : ndarray of shape (n_targets,)
        The mean and the standard deviation of each target or, for a bounded model, its minimum and its
        range. The scale of a constant target is zero.
    is_flat : bool
        Whether ``y`` had one axis in training, in which case the predictions have one too.
    """

    offset: NDArray
    scale: NDArray
    is_flat: bool

    is_classification: ClassVar = False
    read: ClassVar = staticmethod(read_targets)

    @classmethod
    def from_labels(cls, y: NDArray, bounded: bool = False, weights: NDArray | None = None) -> Self:
        """Make the task that standardises the training targets or, if ``bounded``, maps them to [0, 1]."""
        columns = y.reshape(len(y), -1)
        if bounded:
            return cls(columns.min(0), np.ptp(columns, axis=0), y.ndim == 1)
        # A constant target gets a scale of zero, and so is predicted exactly.
        shifted = columns - columns[0]
        return cls(columns[0] + np.average(shifted, 0, weights), shifted.std(0), y.ndim == 1)

    def with_missing_scales(self, y: NDArray) -> Self:
        """Return a copy with a scale for each target that was constant so far, but varies in the new ``y``.

        The earlier trials were all encoded as zero, and the new scale does not change that.
        """
        spread = np.sqrt(np.square(self._columns(y) - self.offset).mean(0))
        return replace(self, scale=np.where(self.scale, self.scale, spread))

    @property
    def names(self) -> list[str]:
        """A name for each of the model's outputs."""
        return [f"Target {index}" for index in range(len(self.offset))]

    def encode(self, y: NDArray) -> NDArray:
        """Return the standardised targets (n_trials, n_targets), for a network's loss."""
        columns = self._columns(y)
        return ((columns - self.offset) / np.where(self.scale, self.scale, 1)).astype(np.float32)

    design = encode  # Closed-form fits regress on the same values.

    def from_design(self, design: NDArray) -> NDArray:
        """Return the targets (n_trials, n_targets) of a design matrix, inverting :meth:`design`."""
        return design * np.where(self.scale, self.scale, 1) + self.offset

    def decode(self, outputs: Tensor) -> Tensor:
        """Turn float64 outputs (n_trials, n_targets) into targets, undoing :meth:`encode`."""
        targets = outputs * outputs.new_tensor(self.scale) + outputs.new_tensor(self.offset)
        return targets[:, 0] if self.is_flat else targets

    @staticmethod
    def strata(y: NDArray) -> NDArray:
        """Return zeros (n_trials,): a regression has no classes to stratify a split by."""
        return np.zeros(len(y), int)

    def informative_outputs(self, outputs: Tensor) -> Tensor:
        """Scale outputs (n_trials, n_targets) to the targets' unit, without adding the offset."""
        return outputs * outputs.new_tensor(self.scale.tolist())

    def _columns(self, y: NDArray) -> NDArray:
        columns = y.reshape(len(y), -1)
        if columns.shape[1] != len(self.offset):
            raise ValueError(
                f"`y` has {columns.shape[1]} targets, but the model has {len(self.offset)}. Fit "
                "afresh."
            )
        return columns


Task = Classes | Targets


def are_class_labels(y: object) -> bool:
    """Guess whether ``y`` holds class labels rather than targets, for a transformer that takes either."""
    values = np.asarray(y)
    if values.dtype == object:  # Numbers from a mixed table.
        values = np.array(values.tolist())
    if values.dtype.kind in "mM":
        values = values.astype(float)
    if values.dtype.kind not in "iuf":
        return True
    if values.ndim != 1 or (values != values.round()).any():
        return False
    # Whole numbers are classes if they repeat. Targets such as ages seldom do.
    return len(np.unique(values)) <= max(2, len(values) / 2)

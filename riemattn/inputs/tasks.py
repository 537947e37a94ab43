"""What ``y`` means to a classifier and to a regressor."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from riemattn.inputs.rules import real
from riemattn.inputs.targets import read_class_labels, read_targets

MAX_CLASSES = 2000  # A large speller has a few hundred. Memory grows with classes times trials.


@dataclass(frozen=True, eq=False)
class Classes:
    """Codes labels as their positions among ``classes`` (n_classes,).

    ``are_event_codes`` tells whether the labels were the codes of the Epochs' events, if known.
    If so, ``event_codes`` gives the code of each event's name.
    """

    classes: NDArray
    are_event_codes: bool | None = None
    event_codes: dict[str, int] | None = None

    is_classification: ClassVar = True
    read: ClassVar = staticmethod(read_class_labels)

    @classmethod
    def from_labels(cls, labels: Any, are_event_codes: bool | None = None) -> Self:
        """Find the classes among some labels."""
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
        """Label trials by the codes or the names (n_trials,) of their events, as in training."""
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
        """Of the network's outputs."""
        return [str(label) for label in self.classes]

    def encode(self, y: NDArray) -> NDArray:
        """Give what the loss compares the outputs with: indices (n_trials,)."""
        index = {label: position for position, label in enumerate(self.classes.tolist())}
        if unknown := set(y.tolist()) - set(index):
            raise ValueError(
                f"`y` has the labels {sorted(unknown)}, but the model's classes are {list(index)}. "
                "Fit afresh, or name all of them as `classes` in the first `partial_fit`."
            )
        return np.array([index[label] for label in y.tolist()], np.int64)

    def design(self, y: NDArray) -> NDArray:
        """Give what a closed-form fit regresses on: one-hot labels (n_trials, n_classes)."""
        return np.eye(len(self.classes), dtype=np.float32)[self.encode(y)]

    def from_design(self, design: NDArray) -> NDArray:
        """Undo :meth:`design`."""
        return self.classes[design.argmax(1)]

    def decode(self, outputs: Tensor) -> Tensor:
        """Turn logits (n_trials, n_classes) into probabilities."""
        return outputs.softmax(1)

    @staticmethod
    def strata(y: NDArray) -> NDArray:
        """Give the index (n_trials,) of each class, which a split should share out evenly."""
        return np.unique(y, return_inverse=True)[1]

    def informative_outputs(self, outputs: Any) -> Any:
        """Drop what logits (n_trials, n_classes) share, which means nothing."""
        return outputs - outputs.mean(1, keepdim=True)

    def weigh(self, y: NDArray, weights: NDArray, class_weight: Any) -> NDArray:
        """Combine the weights (n_trials,) of trials with those of their classes."""
        labels, index = np.unique(y, return_inverse=True)
        if class_weight == "balanced":
            totals = np.bincount(index, weights)
            return weights / totals.clip(1e-300)[index] * totals[totals > 0].mean()
        chosen = class_weight or {}
        for label, weight in chosen.items():
            real(0).check(f"class_weight[{label!r}]", weight)
        # A fold may lack a class, but with a class left out too the key is more likely misspelt.
        unknown = set(chosen) - set(self.classes.tolist())
        if unknown and set(labels.tolist()) - set(chosen):
            raise ValueError(
                f"`class_weight` names {unknown}, but the labels are {labels.tolist()}."
            )
        weights = weights * np.array([chosen.get(label, 1) for label in labels.tolist()])[index]
        if not weights.any():
            raise ValueError("`class_weight` gives every trial a weight of zero.")
        return weights


@dataclass(frozen=True, eq=False)
class Targets:
    """Codes targets by an ``offset`` and a ``scale`` (n_targets,); ``is_flat`` if ``y`` had one axis."""

    offset: NDArray
    scale: NDArray
    is_flat: bool

    is_classification: ClassVar = False
    read: ClassVar = staticmethod(read_targets)

    @classmethod
    def from_labels(cls, y: NDArray, bounded: bool = False, weights: NDArray | None = None) -> Self:
        """Find what standardises some targets, or if ``bounded`` maps their range to [0, 1]."""
        columns = y.reshape(len(y), -1)
        if bounded:
            return cls(columns.min(0), np.ptp(columns, axis=0), y.ndim == 1)
        # A constant target gets a scale of zero, and so is predicted exactly.
        shifted = columns - columns[0]
        return cls(columns[0] + np.average(shifted, 0, weights), shifted.std(0), y.ndim == 1)

    def scaled_by(self, y: NDArray) -> Self:
        """Give a scale to each target that was constant so far, and is not in some further ones.

        The earlier trials were all coded as zero, and still are.
        """
        spread = np.sqrt(np.square(self._columns(y) - self.offset).mean(0))
        return replace(self, scale=np.where(self.scale, self.scale, spread))

    @property
    def names(self) -> list[str]:
        """Of the network's outputs."""
        return [f"Target {index}" for index in range(len(self.offset))]

    def encode(self, y: NDArray) -> NDArray:
        """Give what the loss compares the outputs with: coded targets (n_trials, n_targets)."""
        columns = self._columns(y)
        return ((columns - self.offset) / np.where(self.scale, self.scale, 1)).astype(np.float32)

    design = encode

    def from_design(self, design: NDArray) -> NDArray:
        """Undo :meth:`design`."""
        return design * np.where(self.scale, self.scale, 1) + self.offset

    def decode(self, outputs: Tensor) -> Tensor:
        """Turn float64 outputs (n_trials, n_targets) into targets, undoing :meth:`encode`."""
        targets = outputs * outputs.new_tensor(self.scale) + outputs.new_tensor(self.offset)
        return targets[:, 0] if self.is_flat else targets

    @staticmethod
    def strata(y: NDArray) -> NDArray:
        """Put all trials (n_trials,) in one stratum."""
        return np.zeros(len(y), int)

    def informative_outputs(self, outputs: Any) -> Any:
        """Put outputs (n_trials, n_targets) in the targets' unit."""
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


def are_class_labels(y: Any) -> bool:
    """Guess, for a transformer, whether ``y`` names classes or holds targets."""
    values = np.asarray(y)
    if values.dtype == object:  # Numbers from a mixed table.
        values = np.array(values.tolist())
    if values.dtype.kind in "mM":
        values = values.astype(float)
    if values.dtype.kind not in "iuf":
        return True
    if values.ndim != 1 or (values != values.round()).any():
        return False
    return len(np.unique(values)) <= max(2, len(values) / 2)  # Ages, say, hardly repeat.

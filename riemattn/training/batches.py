"""From prepared inputs to batches, by indexing whole tensors instead of collating trials."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from skorch.dataset import Dataset
from torch import Tensor

from riemattn.classical.memory import HeldOut
from riemattn.inputs.tasks import Task
from riemattn.inputs.training_set import TrainingSet
from riemattn.preparation.base import Inputs, Lazy, TensorInputs
from riemattn.training.augmentation import augment_batch

# The tensors of a batch that are for the loss, and not for the network.
FOR_THE_LOSS = ("target", "weight", "other_target", "mixing")


class Batch(dict[str, Tensor]):
    """The tensors of a step. A callback may pass it to ``predict``, which then reads ``inputs``."""

    inputs: Inputs


@dataclass(frozen=True)
class LabelledBatch:
    """Unpacks as skorch's pair ``X, y``.

    It is no tuple, or skorch would count its trials by the tensors of X, which for windows of
    sleep have several lengths.
    """

    X: Batch
    y: NDArray | Tensor | None

    def __getitem__(self, index: int) -> Any:
        return (self.X, self.y)[index]

    def __len__(self) -> int:
        return len(self.X.inputs)


class Examples(Dataset):
    """Inputs with their answers.

    ``y`` is what skorch's scoring sees. The loss reads the coded ``target`` and its ``weight``,
    which travel with the inputs.
    """

    data: TrainingSet  # What the examples were made from, in a fit.
    held_out: HeldOut | None = None  # By the decoders, if their share is open.
    withheld: NDArray | None = None  # The rows that training skips for now.

    def __init__(
        self, inputs: Inputs, y: NDArray | Tensor | None, answers: TensorInputs | None
    ) -> None:
        super().__init__(inputs, y, length=len(inputs))
        self.answers = answers

    @classmethod
    def of(cls, inputs: Inputs, data: TrainingSet, task: Task, device: torch.device) -> Self:
        """Join the inputs that were prepared from a training set with its answers."""
        examples = cls(inputs, data.y, answers_of(task, data.y, data.weights, device))
        examples.data = data
        return examples

    def batch(self, rows: NDArray) -> LabelledBatch:
        """Gather some rows (n_rows,), as the pair that skorch expects."""
        batch = Batch(self.X.batch(rows) | (self.answers.batch(rows) if self.answers else {}))
        batch.inputs = _Some(self.X, rows)
        return LabelledBatch(batch, None if self.y is None else self.y[rows])


def answers_of(task: Task, y: NDArray, weights: NDArray, device: torch.device) -> TensorInputs:
    """Give what the loss needs of some trials: the coded ``target``, and a ``weight`` of mean one."""
    weight = torch.tensor(weights / (weights.mean() or 1), dtype=torch.float32)
    return TensorInputs({"target": torch.from_numpy(task.encode(y)), "weight": weight}, device)


@dataclass(frozen=True)
class Batches:
    """The batches of an epoch, all of about one size, so that none is a lone trial."""

    examples: Examples
    size: int
    rng: np.random.Generator | None = None
    augment: Callable | None = None
    skips_withheld: bool = False

    def __len__(self) -> int:
        return math.ceil(len(self.examples) / self.size)

    def __iter__(self) -> Iterator[LabelledBatch]:
        inputs = self.examples.X
        order = inputs.shuffled(self.rng, self.size) if self.rng else np.arange(len(inputs))
        if self.skips_withheld and self.examples.withheld is not None:
            # The steps stay as many, for the schedule's sake. In tiny batches some trials repeat.
            order = order[~np.isin(order, self.examples.withheld)]
            order = np.resize(order, max(len(order), len(self)))
        for rows in np.array_split(order, len(self)):
            batch = self.examples.batch(rows)
            if self.augment is not None:
                augment_batch(batch.X, self.augment)
            yield batch


class _Some(Inputs):
    def __init__(self, inputs: Inputs, rows: NDArray) -> None:
        self.inputs, self.rows = inputs, rows
        if inputs.classical is not None:
            self.classical = Lazy(inputs.classical.__getitem__, rows)

    def __len__(self) -> int:
        return len(self.rows)

    def batch(self, rows: NDArray) -> dict[str, Tensor]:
        return self.inputs.batch(self.rows[rows])

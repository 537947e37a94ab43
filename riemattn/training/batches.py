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

from riemattn.inputs.tasks import Task
from riemattn.inputs.training_set import TrainingSet
from riemattn.preparation.base import Inputs, PreparedTrials, TensorInputs
from riemattn.training.augmentation import augment_batch

# The tensors of a batch that are for the loss, and not for the network.
FOR_THE_LOSS = ("target", "weight", "other_target", "mixing")


class Batch(dict[str, Tensor]):
    """The tensors of a step. A callback may pass it to ``predict``, which reads ``prepared``."""

    prepared: PreparedTrials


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
        return len(self.X.prepared)


class Examples(Dataset):
    """Prepared trials with their answers.

    ``y`` is what skorch's scoring sees. The loss reads the coded ``target`` and its ``weight``,
    which travel with the inputs.
    """

    X: PreparedTrials
    data: TrainingSet  # What the examples were made from, in a fit.

    def __init__(
        self, prepared: PreparedTrials, y: NDArray | Tensor | None, answers: TensorInputs | None
    ) -> None:
        super().__init__(prepared, y, length=len(prepared))
        self.answers = answers

    @classmethod
    def from_training_set(
        cls, inputs: Inputs, data: TrainingSet, task: Task, device: torch.device
    ) -> Self:
        """Join the inputs that were prepared from a cleaned training set with its answers."""
        prepared = PreparedTrials.all_rows(data.trials, inputs)
        examples = cls(prepared, data.y, loss_targets(task, data.y, data.weights, device))
        examples.data = data
        return examples

    def batch(self, rows: NDArray) -> LabelledBatch:
        """Gather some rows (n_rows,), as the pair that skorch expects."""
        batch = Batch(self.X.batch(rows) | (self.answers.batch(rows) if self.answers else {}))
        batch.prepared = self.X.select(rows)
        return LabelledBatch(batch, None if self.y is None else self.y[rows])


def loss_targets(task: Task, y: NDArray, weights: NDArray, device: torch.device) -> TensorInputs:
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

    def __len__(self) -> int:
        return math.ceil(len(self.examples) / self.size)

    def __iter__(self) -> Iterator[LabelledBatch]:
        order = np.arange(len(self.examples))
        if self.rng is not None:
            order = self.examples.X.inputs.shuffled(self.rng, self.size)
        for rows in np.array_split(order, len(self)):
            batch = self.examples.batch(rows)
            if self.augment is not None:
                augment_batch(batch.X, self.augment)
            yield batch

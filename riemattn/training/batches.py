"""From prepared inputs to batches, by indexing whole tensors instead of collating trials."""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from skorch.dataset import Dataset
from torch import Tensor

from riemattn.inputs.tasks import Task
from riemattn.inputs.training_set import TrainingSet
from riemattn.preparation.base import Inputs, Lazy, TensorInputs


class Batch(dict[str, Tensor]):
    """The tensors of a step. A callback may pass it to ``predict``, which then reads ``inputs``."""

    inputs: Inputs


class Examples(Dataset):
    """Inputs with their answers.

    ``y`` is what skorch's scoring sees. The loss reads the coded ``target`` and its ``weight``,
    which travel with the inputs.
    """

    data: TrainingSet  # What the examples were made from, in a fit.
    held_out: NDArray | None = None  # The decoders' outputs (n_trials, n_outputs) across folds.
    withheld: NDArray | None = None  # The rows that training skips for now.

    def __init__(self, inputs: Inputs, y: Any, answers: TensorInputs | None) -> None:
        super().__init__(inputs, y, length=len(inputs))
        self.answers = answers

    @classmethod
    def of(cls, inputs: Inputs, data: TrainingSet, task: Task, device: torch.device) -> Self:
        """Join the inputs that were prepared from a training set with its answers."""
        examples = cls(inputs, data.y, answers_of(task, data.y, data.weights, device))
        examples.data = data
        return examples

    def batch(self, rows: NDArray) -> tuple[Batch, Any]:
        """Gather some rows (n_rows,), as the pair that skorch expects."""
        batch = Batch(self.X.batch(rows) | (self.answers.batch(rows) if self.answers else {}))
        batch.inputs = _Some(self.X, rows)
        return batch, None if self.y is None else self.y[rows]


def answers_of(task: Task, y: NDArray, weights: NDArray, device: torch.device) -> TensorInputs:
    """Give what the loss needs of some trials: the coded ``target``, and a ``weight`` of mean one."""
    weight = torch.tensor(weights / (weights.mean() or 1), dtype=torch.float32)
    return TensorInputs({"target": torch.from_numpy(task.encode(y)), "weight": weight}, device)


class Batches:
    """The batches of an epoch, all of about one size, so that none is a lone trial."""

    def __init__(
        self,
        examples: Examples,
        size: int,
        rng: np.random.Generator | None,
        skips_withheld: bool = False,
    ) -> None:
        self.examples = examples
        self.size = size
        self.rng = rng
        self.skips_withheld = skips_withheld

    def __len__(self) -> int:
        return math.ceil(len(self.examples) / self.size)

    def __iter__(self) -> Iterator[tuple[Batch, Any]]:
        inputs = self.examples.X
        order = inputs.shuffled(self.rng, self.size) if self.rng else np.arange(len(inputs))
        if self.skips_withheld and self.examples.withheld is not None:
            # The steps stay as many, for the schedule's sake. In tiny batches some trials repeat.
            order = order[~np.isin(order, self.examples.withheld)]
            order = np.resize(order, max(len(order), len(self)))
        return map(self.examples.batch, np.array_split(order, len(self)))


class _Some(Inputs):
    def __init__(self, inputs: Inputs, rows: NDArray) -> None:
        self.inputs, self.rows = inputs, rows
        self.classical = inputs.classical and Lazy(inputs.classical.__getitem__, rows)

    def __len__(self) -> int:
        return len(self.rows)

    def batch(self, rows: NDArray) -> dict[str, Tensor]:
        return self.inputs.batch(self.rows[rows])

"""The dataset and the batches that skorch's training loop iterates over.

A batch is made by indexing whole prepared tensors, which is faster than letting a ``DataLoader``
collate single trials. ``Model`` makes the ``Examples``, and ``NetworkEstimator.get_iterator`` makes the
``Batches``.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from skorch.dataset import Dataset
from torch import Tensor

from riemattn.inputs.tasks import Task
from riemattn.inputs.training_set import TrainingSet
from riemattn.preparation.base import Inputs, PreparedTrials, TensorInputs
from riemattn.training.augmentation import augment_batch

# The keys of a batch that the loss reads. All other keys are arguments of the network.
LOSS_KEYS = ("target", "weight", "other_target", "mixing")


class Batch(dict[str, Tensor]):
    """The tensors of one step, by name.

    ``prepared`` holds the same trials in the form that the whole model reads, so that a callback can
    pass a batch to ``predict``.
    """

    prepared: PreparedTrials


@dataclass(frozen=True)
class LabelledBatch:
    """A batch and its labels, which unpack as skorch's pair ``X, y``.

    Given a tuple, skorch would count the trials from the lengths of the tensors in ``X``. For sequences
    of sleep epochs those lengths differ, so this class reports the number of trials itself.
    """

    X: Batch
    y: NDArray | Tensor | None

    def __getitem__(self, index: int) -> Batch | NDArray | Tensor | None:
        return (self.X, self.y)[index]

    def __len__(self) -> int:
        return len(self.X.prepared)


class Examples(Dataset):
    """A skorch dataset of prepared trials with their labels or targets.

    Parameters
    ----------
    prepared : PreparedTrials
        The cleaned trials and the network's inputs. They are stored as ``X``.
    y : ndarray, Tensor or None
        The labels or targets that skorch's scoring callbacks see.
    loss_tensors : TensorInputs or None
        The result of :func:`loss_targets`. It is added to each batch's ``X``, where the loss reads it.
    """

    X: PreparedTrials
    data: TrainingSet  # Only `from_training_set` sets this.

    def __init__(
        self,
        prepared: PreparedTrials,
        y: NDArray | Tensor | None,
        loss_tensors: TensorInputs | None,
    ) -> None:
        super().__init__(prepared, y, length=len(prepared))
        self.loss_tensors = loss_tensors

    @classmethod
    def from_training_set(
        cls, inputs: Inputs, data: TrainingSet, task: Task, device: torch.device
    ) -> Self:
        """Make the dataset from a cleaned training set and the inputs that were prepared from it."""
        prepared = PreparedTrials.all_rows(data.trials, inputs)
        examples = cls(prepared, data.y, loss_targets(task, data.y, data.weights, device))
        examples.data = data
        return examples

    def batch(self, rows: NDArray) -> LabelledBatch:
        """Return the batch that holds the trials at the indices ``rows`` (n_rows,)."""
        for_loss = self.loss_tensors.batch(rows) if self.loss_tensors else {}
        batch = Batch(self.X.batch(rows) | for_loss)
        batch.prepared = self.X.select(rows)
        return LabelledBatch(batch, None if self.y is None else self.y[rows])


def loss_targets(task: Task, y: NDArray, weights: NDArray, device: torch.device) -> TensorInputs:
    """Return the tensors ``target`` and ``weight``, which the loss needs for each trial.

    ``target`` holds class indices or standardised targets. ``weight`` is ``weights`` scaled to a mean
    of one.
    """
    weight = torch.tensor(weights / (weights.mean() or 1), dtype=torch.float32)
    return TensorInputs({"target": torch.from_numpy(task.encode(y)), "weight": weight}, device)


@dataclass(frozen=True)
class Batches:
    """The batches of one epoch, which take the place of a ``DataLoader``.

    A batch has at most ``size`` trials. The trials are spread evenly over the batches, so that the last
    batch is not a small remainder. They are shuffled if there is an ``rng``.
    """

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

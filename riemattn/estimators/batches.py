"""From prepared inputs to batches, by indexing whole tensors instead of collating trials."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from skorch.dataset import Dataset
from torch import Tensor

from riemattn.estimators.devices import has_room


class Inputs(ABC):
    """The arguments of a network's ``forward``, with one row a trial."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def batch(self, rows: NDArray) -> dict[str, Tensor]:
        """Gather the arguments for some rows (n_rows,)."""

    def shuffled(self, rng: np.random.Generator, batch_size: int) -> NDArray:
        """Order the rows (n_trials,) for one pass of training."""
        return rng.permutation(len(self))


class TensorInputs(Inputs):
    """Arguments that are computed in advance, and kept on the device if they fit."""

    def __init__(self, tensors: dict[str, Tensor], device: torch.device) -> None:
        fits = has_room(device, sum(tensor.nbytes for tensor in tensors.values()))
        self.tensors = {name: t.to(device) for name, t in tensors.items()} if fits else tensors

    def __len__(self) -> int:
        return len(next(iter(self.tensors.values())))

    def batch(self, rows: NDArray) -> dict[str, Tensor]:
        """Gather the arguments for some rows (n_rows,)."""
        return {name: take(tensor, rows) for name, tensor in self.tensors.items()}


def take(tensor: Tensor, rows: NDArray) -> Tensor:
    """Index the first axis, without waiting for the tensor's device."""
    return tensor.index_select(0, torch.from_numpy(rows).to(tensor.device, non_blocking=True))


class Examples(Dataset):
    """Inputs with their answers.

    ``y`` holds the user's own labels or targets, for skorch's scoring callbacks to compare with
    ``predict``. The loss reads the coded ``target`` and its ``weight``, which travel with the inputs.
    """

    def __init__(self, inputs: Inputs, y: NDArray, answers: TensorInputs) -> None:
        super().__init__(inputs, y, length=len(inputs))
        self.answers = answers

    def batch(self, rows: NDArray) -> tuple[dict[str, Tensor], NDArray]:
        """Gather some rows (n_rows,), as the pair that skorch expects."""
        return self.X.batch(rows) | self.answers.batch(rows), self.y[rows]


class Batches:
    """The batches of an epoch, all of about one size, so that none is a lone trial."""

    def __init__(
        self, examples: Examples, batch_size: int, shuffle: bool, rng: np.random.Generator
    ) -> None:
        self.examples, self.batch_size, self.shuffle, self.rng = examples, batch_size, shuffle, rng

    def __len__(self) -> int:
        return math.ceil(len(self.examples) / self.batch_size)

    def __iter__(self) -> Iterator[tuple[dict[str, Tensor], NDArray]]:
        inputs = self.examples.X
        order = (
            inputs.shuffled(self.rng, self.batch_size) if self.shuffle else np.arange(len(inputs))
        )
        return map(self.examples.batch, np.array_split(order, len(self)))


def consecutive(n_rows: int, size: int) -> Iterator[NDArray]:
    """Cut ``range(n_rows)`` into runs of some size."""
    return (np.arange(start, min(start + size, n_rows)) for start in range(0, n_rows, size))

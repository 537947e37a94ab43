"""What a preparation is, and what it gives."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.backend.devices import has_room
from riemattn.inputs.amplitude import rough_amplitude
from riemattn.inputs.trials import Trials

State = TypeVar("State")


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

    def own_epochs(self) -> NDArray:
        """Find each row (n_trials,) among the epochs that are encoded, which may include context."""
        return np.arange(len(self))


@dataclass(frozen=True, eq=False)
class PreparedTrials:
    """Some trials in the two forms that a model reads.

    Attributes
    ----------
    cleaned : Trials
        What the classical decoders read.
    inputs : Inputs
        What the network reads.
    rows : ndarray of int, shape (n_trials,)
        The rows of both that are meant. The others remain as the context of sleep epochs.
    """

    cleaned: Trials
    inputs: Inputs
    rows: NDArray

    @classmethod
    def all_rows(cls, cleaned: Trials, inputs: Inputs) -> Self:
        """Join all the rows of some cleaned trials with the inputs that were made from them."""
        return cls(cleaned, inputs, np.arange(len(inputs)))

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, rows: NDArray) -> Self:
        """View some of the trials."""
        return type(self)(self.cleaned, self.inputs, self.rows[rows])

    def batch(self, rows: NDArray) -> dict[str, Tensor]:
        """Gather the network's arguments for some of the trials."""
        return self.inputs.batch(self.rows[rows])


class Preparation(ABC, Generic[State]):
    """One way from trials to a network's inputs.

    Attributes
    ----------
    state : dataclass
        All that it learns, as plain values and arrays. That is what is saved.
    State : type
        The class of ``state``.
    is_differentiable : bool
        Whether the inputs are ``trials``, the signals themselves, and :meth:`from_signals` gives
        them. Export, saliency by gradients and ``augment`` need that.
    """

    state: State
    State: ClassVar[type]
    is_differentiable: ClassVar[bool] = False

    @abstractmethod
    def fit_transform(self, trials: Trials, design: NDArray, device: torch.device) -> Inputs:
        """Learn from training trials and their design (n_trials, n_outputs), and transform them."""

    @abstractmethod
    def transform(self, trials: Trials, device: torch.device) -> Inputs:
        """Turn trials into inputs, which are kept on a device if they fit."""

    def from_signals(self, trials: Tensor, trust: Tensor | None = None) -> dict[str, Tensor]:
        """Do what :meth:`transform` does in torch alone, if ``is_differentiable``.

        Parameters
        ----------
        trials : Tensor, shape (n_trials, n_channels, n_times)
            Cleaned, in float64 and in the user's unit.
        trust : Tensor, shape (n_trials, n_windows), optional
            What the cleaner made of them.
        """
        raise NotImplementedError

    @property
    def gains(self) -> NDArray | None:
        """The inverse amplitudes (n_channels,) in training, zero for a flat channel, if it has them."""
        return getattr(self.state, "gains", None)

    def amplitudes(self, trials: Trials) -> NDArray:
        """Estimate some amplitudes of trials, as multiples of those in training."""
        return np.ones(1) if self.gains is None else rough_amplitude(trials) * self.gains

    def choices(self) -> dict[str, object]:
        """Give the values of the ``"auto"`` settings that only its fit can tell."""
        return {}

    def get_state(self) -> dict[str, Any]:
        """Give the fields of ``state``."""
        return vars(self.state)

    def from_state(self, saved: dict[str, Any]) -> Self:
        """Take the fields of a saved ``state``, and return this preparation."""
        self.state = self.State(**saved)
        return self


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


def batch_rows(n_rows: int, size: int) -> Iterator[NDArray]:
    """Cut ``range(n_rows)`` into runs of some size."""
    return (np.arange(start, min(start + size, n_rows)) for start in range(0, n_rows, size))


def trust_argument(*parts: Trials) -> dict[str, Tensor]:
    """Make a network's argument ``trust`` (n_trials, n_windows), unless all of the signal has it."""
    found = [part.marks.trust[part.rows] for part in parts if part.marks]
    is_spoilt = any(each.min() < 1 for each in found)
    return {"trust": torch.from_numpy(np.concatenate(found))} if is_spoilt else {}

"""The interface of a preparation, which turns cleaned trials into the tensors that a network takes.

Each kind of model chooses a :class:`Preparation`, and ``Model`` fits it. Training and prediction then
draw their batches from the :class:`Inputs` that it returns.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Generic, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.backend.devices import fits_in_memory
from riemattn.inputs.amplitude import rough_amplitude
from riemattn.inputs.parts import SavedState
from riemattn.inputs.trials import Trials

State = TypeVar("State")


class Inputs(ABC):
    """The arguments of a network's ``forward`` for a set of trials, with one row per trial."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def batch(self, rows: NDArray) -> dict[str, Tensor]:
        """Return the network's keyword arguments for the trials in ``rows`` (n_rows,)."""

    def shuffled(self, rng: np.random.Generator, batch_size: int) -> NDArray:
        """Return the rows (n_trials,) in a random order, for one pass of training."""
        return rng.permutation(len(self))

    def epoch_indices(self) -> NDArray:
        """Return the index (n_trials,) of each trial among the epochs that the network encodes.

        The two differ only in sleep staging, where neighbouring epochs are encoded too, as context.
        """
        return np.arange(len(self))


@dataclass(frozen=True, eq=False)
class PreparedTrials:
    """A set of trials, in both the forms that a model reads.

    Attributes
    ----------
    cleaned : Trials
        The cleaned trials, which the classical decoders read.
    inputs : Inputs
        The tensors that the network reads.
    rows : ndarray of int, shape (n_trials,)
        The rows of ``cleaned`` and ``inputs`` that belong to this set. The other rows remain available as
        the context of sleep epochs.
    """

    cleaned: Trials
    inputs: Inputs
    rows: NDArray

    @classmethod
    def all_rows(cls, cleaned: Trials, inputs: Inputs) -> Self:
        """Pair cleaned trials with the inputs that were made from them, selecting every row."""
        return cls(cleaned, inputs, np.arange(len(inputs)))

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, rows: NDArray) -> Self:
        """Return a view of the trials in ``rows``."""
        return type(self)(self.cleaned, self.inputs, self.rows[rows])

    def batch(self, rows: NDArray) -> dict[str, Tensor]:
        """Return the network's keyword arguments for the trials in ``rows``."""
        return self.inputs.batch(self.rows[rows])


class Preparation(ABC, Generic[State]):
    """A fitted transform from cleaned trials to a network's inputs.

    Attributes
    ----------
    state : dataclass
        Everything that the preparation learns, as plain values and arrays. Only this is saved.
    State : type
        The class of ``state``.
    is_differentiable : bool
        Whether the network's input ``trials`` is the scaled signal itself, and :meth:`from_signals`
        computes it. Export, gradient saliency and ``augment`` require that.
    """

    state: State
    State: ClassVar[type]
    is_differentiable: ClassVar[bool] = False

    @abstractmethod
    def fit_transform(self, trials: Trials, design: NDArray, device: torch.device) -> Inputs:
        """Learn ``state`` from the training trials, and return their inputs.

        ``design`` (n_trials, n_outputs) is the design matrix: one-hot labels or standardised targets.
        """

    @abstractmethod
    def transform(self, trials: Trials, device: torch.device) -> Inputs:
        """Turn trials into inputs, which are kept on ``device`` if they fit in its memory."""

    def from_signals(self, trials: Tensor, trust: Tensor | None = None) -> dict[str, Tensor]:
        """Compute the same arguments as :meth:`transform` in torch alone, if ``is_differentiable``.

        Parameters
        ----------
        trials : Tensor, shape (n_trials, n_channels, n_times)
            Cleaned trials, in float64 and in the user's unit.
        trust : Tensor, shape (n_trials, n_windows), optional
            The cleaner's weight, from 0 to 1, for each stretch of signal.
        """
        raise NotImplementedError

    @property
    def gains(self) -> NDArray | None:
        """The inverse amplitudes (n_channels,) in training, or None if ``state`` has no ``gains``.

        The gain of a channel that was flat is zero.
        """
        return getattr(self.state, "gains", None)

    def amplitudes(self, trials: Trials) -> NDArray:
        """Estimate amplitudes of the trials as multiples of those in training, to detect another unit."""
        return np.ones(1) if self.gains is None else rough_amplitude(trials) * self.gains

    def choices(self) -> dict[str, object]:
        """Return the values of the ``"auto"`` settings that are known only after this is fitted."""
        return {}

    def get_state(self) -> SavedState:
        """Return the fields of ``state``, for saving."""
        return vars(self.state)

    def from_state(self, saved: SavedState) -> Self:
        """Restore ``state`` from the result of :meth:`get_state`, and return this preparation."""
        self.state = self.State(**saved)
        return self


class TensorInputs(Inputs):
    """Inputs that are computed in advance, and kept on the device if they fit in its memory."""

    def __init__(self, tensors: dict[str, Tensor], device: torch.device) -> None:
        fits = fits_in_memory(device, sum(tensor.nbytes for tensor in tensors.values()))
        if fits:
            tensors = {name: tensor.to(device) for name, tensor in tensors.items()}
        self.tensors = tensors

    def __len__(self) -> int:
        return len(next(iter(self.tensors.values())))

    def batch(self, rows: NDArray) -> dict[str, Tensor]:
        """Return the ``rows`` (n_rows,) of each tensor."""
        return {name: take_rows(tensor, rows) for name, tensor in self.tensors.items()}


def take_rows(tensor: Tensor, rows: NDArray) -> Tensor:
    """Select ``rows`` along the first axis, without synchronising with the tensor's device."""
    return tensor.index_select(0, torch.from_numpy(rows).to(tensor.device, non_blocking=True))


def batch_rows(n_rows: int, size: int) -> Iterator[NDArray]:
    """Split ``range(n_rows)`` into consecutive batches of at most ``size`` rows."""
    return (np.arange(start, min(start + size, n_rows)) for start in range(0, n_rows, size))


def trust_argument(*parts: Trials) -> dict[str, Tensor]:
    """Return the network's keyword argument ``trust`` (n_trials, n_windows), for all ``parts`` in turn.

    The dictionary is empty if the trust is 1 everywhere, or if the trials carry none.
    """
    trusts = [part.marks.trust[part.rows] for part in parts if part.marks]
    is_corrupted = any(trust.min() < 1 for trust in trusts)
    return {"trust": torch.from_numpy(np.concatenate(trusts))} if is_corrupted else {}

"""For the networks that read the signal itself: MAtt, CorAtt and BiMA."""

from dataclasses import dataclass

import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.inputs.amplitude import channel_gains, standardise, warn_of_other_unit
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Inputs, Preparation, TensorInputs, take, trust_of
from riemattn.runtime.devices import has_room


@dataclass
class SignalState:
    """The ``gains`` (n_channels,) that bring each channel to an amplitude of one."""

    gains: NDArray


@dataclass
class Signals(Preparation[SignalState]):
    """Centres and scales the trials. ``with_trust`` is for a network that takes ``trust`` too."""

    with_trust: bool = False

    State = SignalState
    is_differentiable = True

    def fit_transform(self, trials: Trials, design: NDArray, device: torch.device) -> Inputs:
        """Learn each channel's amplitude, and scale the trials."""
        self.state = SignalState(channel_gains(trials))
        return self._inputs(trials, device)

    def transform(self, trials: Trials, device: torch.device) -> Inputs:
        """Give ``trials`` (n_trials, n_channels, n_times)."""
        warn_of_other_unit(trials, self.state.gains)
        return self._inputs(trials, device)

    def _inputs(self, trials: Trials, device: torch.device) -> Inputs:
        others = trust_of(trials) if self.with_trust else {}
        return StandardisedTrials(trials, self.state.gains, others, device)


class StandardisedTrials(Inputs):
    """Trials of unit amplitude, held on the device if they fit and else read for each batch."""

    def __init__(
        self, trials: Trials, gains: NDArray, others: dict[str, Tensor], device: torch.device
    ) -> None:
        self.trials, self.gains, self.held = trials, gains, None
        self.others = TensorInputs(others, device)
        if has_room(device, 4 * len(trials) * trials.data[0].size):
            self.held = torch.empty(trials.shape, dtype=torch.float32, device=device)
            for span in trials.spans():
                self.held[span] = self._read(span)

    def __len__(self) -> int:
        return len(self.trials)

    def batch(self, rows: NDArray) -> dict[str, Tensor]:
        """Gather the trials (n_rows, n_channels, n_times) of some rows."""
        trials = self._read(rows) if self.held is None else take(self.held, rows)
        return {"trials": trials} | self.others.batch(rows)

    def _read(self, index: NDArray | slice) -> Tensor:
        return torch.from_numpy(standardise(self.trials.read(index), self.gains)).float()

"""For the networks that read the signal itself: MAtt, CorAtt and BiMA."""

from dataclasses import dataclass

import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.inputs.amplitude import channel_gains, standardise, warn_of_other_unit
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Inputs, Preparation, take
from riemattn.runtime.devices import has_room


@dataclass
class SignalState:
    """The ``gains`` (n_channels,) that bring each channel to an amplitude of one."""

    gains: NDArray


class Signals(Preparation[SignalState]):
    """Only centres and scales the trials."""

    State = SignalState
    is_differentiable = True

    def fit_transform(self, trials: Trials, design: NDArray, device: torch.device) -> Inputs:
        """Learn each channel's amplitude, and scale the trials."""
        self.state = SignalState(channel_gains(trials))
        return StandardisedTrials(trials, self.state.gains, device)

    def transform(self, trials: Trials, device: torch.device) -> Inputs:
        """Give ``trials`` (n_trials, n_channels, n_times)."""
        warn_of_other_unit(trials, self.state.gains)
        return StandardisedTrials(trials, self.state.gains, device)


class StandardisedTrials(Inputs):
    """Trials of unit amplitude, held on the device if they fit and else read for each batch."""

    def __init__(self, trials: Trials, gains: NDArray, device: torch.device) -> None:
        self.trials, self.gains, self.held = trials, gains, None
        if has_room(device, 4 * len(trials) * trials.data[0].size):
            self.held = torch.empty(trials.shape, dtype=torch.float32, device=device)
            for span in trials.spans():
                self.held[span] = self._read(span)

    def __len__(self) -> int:
        return len(self.trials)

    def batch(self, rows: NDArray) -> dict[str, Tensor]:
        """Gather the trials (n_rows, n_channels, n_times) of some rows."""
        return {"trials": self._read(rows) if self.held is None else take(self.held, rows)}

    def _read(self, index: NDArray | slice) -> Tensor:
        return torch.from_numpy(standardise(self.trials.read(index), self.gains)).float()

"""For the networks that read the signal itself: MAtt, CorAtt and BiMA."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.backend.devices import has_room
from riemattn.geometry.resampling import downsampled
from riemattn.inputs.amplitude import channel_gains, standardise, warn_of_other_unit
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Inputs, Preparation, TensorInputs, take, trust_argument


@dataclass
class SignalState:
    """The ``gains`` (n_channels,) that bring each channel to an amplitude of one."""

    gains: NDArray


@dataclass
class Signals(Preparation[SignalState]):
    """Centres, scales and downsamples the trials, and ``with_trust`` adds their ``trust``."""

    with_trust: bool = False
    downsampling: int = 1

    State = SignalState
    is_differentiable = True

    def fit_transform(self, trials: Trials, design: NDArray, device: torch.device) -> Inputs:
        """Learn each channel's amplitude, and scale the trials."""
        self.state = SignalState(channel_gains(trials))
        return StandardisedTrials(self, trials, device)

    def transform(self, trials: Trials, device: torch.device) -> Inputs:
        """Give ``trials`` (n_trials, n_channels, n_times)."""
        warn_of_other_unit(trials, self.state.gains)
        return StandardisedTrials(self, trials, device)

    def from_signals(self, trials: Tensor, trust: Tensor | None = None) -> dict[str, Tensor]:
        """Give ``trials`` at the network's rate, and their ``trust`` if it takes that."""
        scaled = standardise(trials, torch.from_numpy(self.state.gains)).float()
        arguments = {"trials": downsampled(scaled, self.downsampling)}
        if self.with_trust and trust is not None:
            arguments["trust"] = trust.float()
        return arguments


class StandardisedTrials(Inputs):
    """Trials of unit amplitude, held on the device if they fit and else read for each batch."""

    def __init__(self, preparation: Signals, trials: Trials, device: torch.device) -> None:
        self.preparation = preparation
        self.trials = trials
        self.device = device
        self.others = TensorInputs(trust_argument(trials) if preparation.with_trust else {}, device)

    @cached_property
    def held(self) -> Tensor | None:
        """All the trials (n_trials, n_channels, n_times), or None if they do not fit."""
        n_trials, n_channels, n_times = self.trials.shape
        shape = (n_trials, n_channels, math.ceil(n_times / self.preparation.downsampling))
        # Treating dirty trials again in every pass costs more than the network does.
        allowance = 4 if self.trials.is_slow and self.device.type == "cpu" else 1
        if not has_room(self.device, 4 * math.prod(shape) // allowance):
            return None
        held = torch.empty(shape, dtype=torch.float32, device=self.device)
        for span in self.trials.spans():
            held[span] = self._read(span)
        return held

    def __len__(self) -> int:
        return len(self.trials)

    def batch(self, rows: NDArray) -> dict[str, Tensor]:
        """Gather the trials (n_rows, n_channels, n_times) of some rows."""
        trials = self._read(rows) if self.held is None else take(self.held, rows)
        return {"trials": trials} | self.others.batch(rows)

    def _read(self, index: NDArray | slice) -> Tensor:
        signals = torch.from_numpy(self.trials.read(index))
        return self.preparation.from_signals(signals)["trials"]

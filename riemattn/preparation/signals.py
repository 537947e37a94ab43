"""The preparation for models that read the signal itself.

MAtt, CorAtt, BiMA, the classical estimators and the estimators of a user's own network use it.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.backend.devices import fits_in_memory
from riemattn.geometry.resampling import downsample
from riemattn.inputs.amplitude import channel_gains, standardise, warn_of_other_unit
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Inputs, Preparation, TensorInputs, take_rows, trust_argument


@dataclass
class SignalState:
    """The ``gains`` (n_channels,) that bring each channel to an amplitude of one."""

    gains: NDArray


@dataclass
class Signals(Preparation[SignalState]):
    """Centres, scales and downsamples the trials.

    Attributes
    ----------
    with_trust : bool
        Whether the network also takes ``trust``, the cleaner's weight from 0 to 1 for each stretch of
        signal.
    downsampling : int
        The factor by which the sampling rate is lowered.
    """

    with_trust: bool = False
    downsampling: int = 1

    State = SignalState
    is_differentiable = True

    def fit_transform(self, trials: Trials, design: NDArray, device: torch.device) -> Inputs:
        """Learn each channel's amplitude, and scale the trials."""
        self.state = SignalState(channel_gains(trials))
        return StandardisedTrials(self, trials, device)

    def transform(self, trials: Trials, device: torch.device) -> Inputs:
        """Return the scaled signals, as the input ``trials`` (n_trials, n_channels, n_times)."""
        warn_of_other_unit(trials, self.state.gains)
        return StandardisedTrials(self, trials, device)

    def from_signals(self, trials: Tensor, trust: Tensor | None = None) -> dict[str, Tensor]:
        """Return ``trials`` scaled and at the network's sampling rate, and ``trust`` if it takes that."""
        scaled = standardise(trials, torch.from_numpy(self.state.gains)).float()
        arguments = {"trials": downsample(scaled, self.downsampling)}
        if self.with_trust and trust is not None:
            arguments["trust"] = trust.float()
        return arguments


class StandardisedTrials(Inputs):
    """Trials of unit amplitude, cached on the device if they fit and otherwise read for each batch."""

    def __init__(self, preparation: Signals, trials: Trials, device: torch.device) -> None:
        self.preparation = preparation
        self.trials = trials
        self.device = device
        self.trust = TensorInputs(trust_argument(trials) if preparation.with_trust else {}, device)

    @cached_property
    def held(self) -> Tensor | None:
        """The cache of all trials (n_trials, n_channels, n_times), or None if they do not fit in memory."""
        n_trials, n_channels, n_times = self.trials.shape
        shape = (n_trials, n_channels, math.ceil(n_times / self.preparation.downsampling))
        # Allow more memory for trials that are cleaned anew at each reading, because cleaning them in
        # every pass takes longer than the network does.
        memory_factor = 4 if self.trials.is_slow and self.device.type == "cpu" else 1
        if not fits_in_memory(self.device, 4 * math.prod(shape) // memory_factor):
            return None
        held = torch.empty(shape, dtype=torch.float32, device=self.device)
        for span in self.trials.spans():
            held[span] = self._read(span)
        return held

    def __len__(self) -> int:
        return len(self.trials)

    def batch(self, rows: NDArray) -> dict[str, Tensor]:
        """Return the ``trials`` (n_rows, n_channels, n_times) in ``rows``, with their ``trust`` if any."""
        trials = self._read(rows) if self.held is None else take_rows(self.held, rows)
        return {"trials": trials} | self.trust.batch(rows)

    def _read(self, index: NDArray | slice) -> Tensor:
        signals = torch.from_numpy(self.trials.read(index))
        return self.preparation.from_signals(signals)["trials"]

"""What the estimators share whose networks read the signal itself: MAtt, CorAtt and BiMA."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.estimators.base import BaseNet
from riemattn.estimators.batches import Inputs, take
from riemattn.estimators.devices import has_room
from riemattn.estimators.validation import Labelled
from riemattn.inputs.amplitude import channel_gains, standardise, warn_of_other_unit
from riemattn.inputs.trials import Trials

# What data-dependent first weights are computed from, at most.
SAMPLED_VALUES = 2**22 + 2**20
SAMPLED_TRIALS = 2048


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


class RawNet(BaseNet):
    """An estimator that only scales the trials before its network sees them."""

    def _fit_inputs(self, train: Labelled) -> Inputs:
        self.statistics_["gains"] = channel_gains(train.trials)
        return StandardisedTrials(train.trials, self.statistics_["gains"], self.device_)

    def _inputs(self, trials: Trials) -> Inputs:
        warn_of_other_unit(trials, self.statistics_["gains"])
        return StandardisedTrials(trials, self.statistics_["gains"], self.device_)

    def _sample(self, inputs: Inputs, y: NDArray) -> tuple[Tensor, Tensor]:
        """Draw training trials, on the CPU, with their one-hot labels or standardised targets."""
        fitting = max(32, SAMPLED_VALUES // (self.layout_.n_channels * self.layout_.n_times))
        rows = np.sort(
            np.random.default_rng(self.seed_).permutation(len(y))[: min(fitting, SAMPLED_TRIALS)]
        )
        pieces = [
            inputs.batch(piece)["trials"].cpu()
            for piece in np.array_split(rows, len(rows) // 32 + 1)
        ]
        return torch.cat(pieces), self._design(y[rows])

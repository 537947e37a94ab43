"""What the estimators share whose networks read features: the fusion model and SPDTransNet."""

import math
from typing import ClassVar

import numpy as np
import torch
from sklearn.base import is_classifier
from torch import Tensor

from riemattn.estimators.base import BaseNet
from riemattn.estimators.batches import Examples
from riemattn.estimators.ridge import Stream, solve_ridge
from riemattn.estimators.settings import setting
from riemattn.inputs.rules import AUTO, real

# Between so many training trials "auto" hands over to the network.
FEW_TRIALS, MANY_TRIALS = 1000, 4000
MAX_TRIALS_A_SOLUTION = 1024
MAX_VALUES_A_SOLUTION = 2**24


class FeatureNet(BaseNet):
    """An estimator whose network has a ``LinearPath`` beside it, as ``linear``."""

    _full_linear_share: ClassVar[float]

    linear_share: float | str = setting(
        "auto",
        real(0, 1, "[]") | AUTO,
        "The share of the output that comes from a ridge regression on the same features, rather "
        'than from the network. "auto" is 0.8 in the fusion model and 0.5 in SPDTransNet, and '
        "falls to 0 between 1,000 and 4,000 training trials.",
    )

    def _linear_streams(self, batch: dict[str, Tensor]) -> list[Stream]:
        """Give the linear path's inputs for a batch, in its order."""
        raise NotImplementedError

    def _choose_linear_share(self, n_trials: int) -> None:
        share = np.interp(n_trials, [FEW_TRIALS, MANY_TRIALS], [self._full_linear_share, 0])
        self.settings_.choose("linear_share", share)

    def _solve(self, train: Examples) -> None:
        if not (path := self.module_.linear):
            return
        most = min(MAX_TRIALS_A_SOLUTION, max(64, MAX_VALUES_A_SOLUTION // len(path.weight)))
        # At random, as a stride could fall in step with the labels; sorted, for the folds.
        order = np.random.default_rng(self.seed_).permutation(len(train))
        for rows in map(np.sort, np.array_split(order, math.ceil(len(train) / most))):
            batch, y = train.batch(rows)
            batch = {name: tensor.cpu() for name, tensor in batch.items()}
            solution = solve_ridge(
                self._linear_streams(batch),
                self._design(y).double().numpy(),
                batch["weight"].double().numpy(),
                as_logits=is_classifier(self),
            )
            weight, bias = map(torch.from_numpy, solution)
            path.absorb(weight, bias, len(rows))

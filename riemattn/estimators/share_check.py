"""Let trials that the network has not yet seen overrule the share of the classical decoders."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.backend.gathering import gathered
from riemattn.classical.problem import Problem
from riemattn.classical.share import checked_share
from riemattn.estimators.classical_path import problem_of
from riemattn.inputs.tasks import Task
from riemattn.preparation.base import consecutive
from riemattn.training.batches import Examples

MIN_TRIALS_TO_SPARE_SOME = 256  # A fold of fewer could hardly show a difference.
WITHHELD_SHARE_OF_EPOCHS = 0.5  # The later epochs must still be able to learn from those trials.


@dataclass(frozen=True)
class ShareCheck:
    """Some training trials that the network meets only after it has been tested on them.

    So the two parts are compared without a second training, and no trial is lost.

    Attributes
    ----------
    examples : Examples
        All the training examples.
    rows : ndarray of int, shape (n_withheld,)
        Those that are withheld.
    classical : ndarray of shape (n_withheld, n_outputs)
        What the decoders gave for them, when solved without their fold.
    problem : Problem
        Their answers.
    epoch : int
        The last epoch without them.
    """

    examples: Examples
    rows: NDArray
    classical: NDArray
    problem: Problem
    epoch: int

    @classmethod
    def of(cls, examples: Examples, task: Task, n_epochs: int) -> Self | None:
        """Choose the last fold, as the decoders had it, if there are trials and epochs to spare."""
        epoch = int(WITHHELD_SHARE_OF_EPOCHS * n_epochs)
        if examples.held_out is None or len(examples) < MIN_TRIALS_TO_SPARE_SOME or not epoch:
            return None
        problem = problem_of(examples.data, task)
        rows = np.flatnonzero(problem.folds == problem.folds.max())
        if problem.folds.max() < 0 or len(rows) > len(examples) / 2:
            return None
        return cls(examples, rows, examples.held_out[rows], problem.select(rows), epoch)

    def others(self) -> Examples:
        """Give the examples for the network's first weights, in which the withheld have no weight."""
        data = self.examples.data
        weights = data.weights.copy()
        weights[self.rows] = 0
        others = Examples(self.examples.X, self.examples.y, self.examples.answers)
        others.data = replace(data, weights=weights)
        return others

    @torch.no_grad()
    def share(self, prior: float, infer: Callable[[dict[str, Tensor]], Tensor]) -> float:
        """Run the network, which must be in evaluation mode, and give the share to use."""
        batches = (
            self.examples.X.batch(self.rows[some]) for some in consecutive(len(self.rows), 32)
        )
        network = gathered(map(infer, batches), len(self.rows)).double().numpy(force=True)
        if not np.isfinite(network).all():  # The guard against divergence will say so.
            return prior
        return checked_share(prior, network, self.classical, self.problem)

"""The part of the estimator that the training loop and our callbacks may use.

skorch passes the whole estimator to every callback. Typing it as ``TrainingNet`` makes that dependency
explicit, without an import of the estimator's class.
"""

from collections.abc import Sized
from typing import Protocol, TypedDict

import torch
from skorch.callbacks import Callback
from skorch.history import History

from riemattn.training.batches import Examples


class BestEpoch(TypedDict):
    """The best validation score of a run so far, and the network's weights at that epoch."""

    score: float
    weights: dict[str, torch.Tensor]


class TrainingNet(Protocol):
    """An estimator in the middle of a fit.

    Attributes
    ----------
    history, module_, optimizer_, callbacks_
        As in skorch.
    max_epochs_, lr_schedule_, restore_best
        The settings, with ``"auto"`` resolved.
    peak_rates_ : list of float
        The learning rate of each of the optimizer's parameter groups at the peak of the schedule.
    best_ : BestEpoch or None
        The best epoch so far. It is kept on the estimator so that a checkpoint saves it.
    """

    history: History
    module_: torch.nn.Module
    optimizer_: torch.optim.Optimizer
    callbacks_: list[tuple[str, Callback]]
    max_epochs_: int
    lr_schedule_: str | float
    restore_best: bool
    peak_rates_: list[float]
    best_: BestEpoch | None

    def notify(self, method_name: str, **kwargs: object) -> None:
        """Call a method of every callback."""

    def fit_loop(self, X: tuple[Examples, Examples | None], *, epochs: int) -> object:
        """Run skorch's epochs on the training and validation examples."""

    def get_iterator(self, dataset: Examples, training: bool = False) -> Sized:
        """Make the batches of an epoch."""

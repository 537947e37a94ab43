"""Average a criterion over weighted trials."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor, nn


def weighted_loss(criterion: nn.Module, outputs: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    """Reduce the losses of outputs (n_trials, n_outputs) as torch does, each times its weight."""
    losses = _unreduced(criterion, outputs, target)
    if losses.ndim == 0:  # `check_weighing` has told the user.
        return losses
    losses = losses.reshape(len(outputs), -1) * weight.unsqueeze(1)
    if getattr(criterion, "reduction", "mean") == "sum":
        return losses.sum()
    if isinstance(criterion, nn.CrossEntropyLoss | nn.NLLLoss) and criterion.weight is not None:
        total = criterion.weight[target].sum()
        return losses.sum() / total.clamp_min(torch.finfo(total.dtype).tiny)
    return losses.mean()


@torch.no_grad()
def check_weighing(criterion: Any, outputs: Tensor, target: Tensor, is_requested: bool) -> None:
    """Try a criterion on trials of unequal weight, and object if it gives one loss for them all.

    Parameters
    ----------
    criterion : callable
        The loss, which is left unchanged.
    outputs, target : Tensor, shape (n_trials, ...)
        Any arguments that it takes.
    is_requested : bool
        Whether the weights are the user's. Those of our own making are worth only a warning.
    """
    if _unreduced(copy.deepcopy(criterion), outputs, target).ndim:
        return
    remedy = "`criterion` must return one loss a trial, or have a `reduction` as torch's losses do."
    if is_requested:
        raise ValueError(f"To weight trials or classes, {remedy}")
    warnings.warn(
        f"The network is trained as if all trials counted the same. For spoilt trials to count "
        f"less and repeated ones more, {remedy}",
        stacklevel=2,
    )


def _unreduced(criterion: Any, outputs: Tensor, target: Tensor) -> Tensor:
    if not hasattr(criterion, "reduction"):
        return criterion(outputs, target)
    reduction, criterion.reduction = criterion.reduction, "none"
    try:
        return criterion(outputs, target)
    finally:
        criterion.reduction = reduction

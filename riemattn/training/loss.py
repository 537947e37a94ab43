"""Average a criterion over weighted trials."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from riemattn.training.batches import Examples


def batch_loss(criterion: nn.Module, outputs: Tensor, batch: dict[str, Tensor]) -> Tensor:
    """Give the loss of outputs (n_trials, n_outputs), by the targets and weights of their batch."""
    target, weight = (batch[name].to(outputs.device) for name in ("target", "weight"))
    if "mixing" not in batch:
        return weighted_loss(criterion, outputs, target, weight)
    other, mixing = (batch[name].to(outputs.device) for name in ("other_target", "mixing"))
    first = weighted_loss(criterion, outputs, target, weight * mixing)
    return first + weighted_loss(criterion, outputs, other, weight * (1 - mixing))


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
def check_criterion_supports_weights(
    criterion: nn.Module, examples: Examples, outputs: Tensor, is_requested: bool
) -> None:
    """Object if the trials have unequal weights, and a criterion gives one loss for them all.

    Parameters
    ----------
    criterion : callable
        The loss, which is left unchanged.
    examples : Examples
        For training.
    outputs : Tensor, shape (2, n_outputs)
        Any that the criterion takes.
    is_requested : bool
        Whether the weights are the user's. Those of our own making are worth only a warning.
    """
    assert examples.answers
    answers = examples.answers.tensors
    if answers["weight"].eq(1).all():
        return
    if _unreduced(copy.deepcopy(criterion), outputs, answers["target"][:2].to(outputs.device)).ndim:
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

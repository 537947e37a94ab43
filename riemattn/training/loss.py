"""Average a criterion over weighted trials."""

from typing import Any

import torch
from torch import Tensor, nn


def weighted_loss(criterion: nn.Module, outputs: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    """Reduce the losses of outputs (n_trials, n_outputs) as torch does, each times its weight."""
    if not hasattr(criterion, "reduction"):
        losses, reduction = criterion(outputs, target), "mean"
    else:
        reduction, criterion.reduction = criterion.reduction, "none"  # type: ignore[assignment]
        try:
            losses = criterion(outputs, target)
        finally:
            criterion.reduction = reduction  # type: ignore[assignment]
    if losses.ndim == 0:
        if not weight.eq(1).all():
            raise ValueError(
                "To weight trials or classes, `criterion` must return one loss a trial."
            )
        return losses
    losses = losses.reshape(len(outputs), -1) * weight.unsqueeze(1)
    if reduction == "sum":
        return losses.sum()
    if isinstance(criterion, nn.CrossEntropyLoss | nn.NLLLoss) and criterion.weight is not None:
        total = criterion.weight[target].sum()
        return losses.sum() / total.clamp_min(torch.finfo(total.dtype).tiny)
    return losses.mean()


def can_weigh(criterion: Any) -> bool:
    """Tell whether a criterion, or its class, is sure to give one loss a trial: if it is torch's."""
    kind = criterion if isinstance(criterion, type) else type(criterion)
    return kind.__module__ == nn.MSELoss.__module__

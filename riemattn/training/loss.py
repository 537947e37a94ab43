"""Compute the loss of a batch in which each trial has a weight.

torch's criteria take no sample weights, so the loss is computed for each trial and then reduced here.
``NetworkEstimator.get_loss`` is the caller.
"""

import copy
import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

from riemattn.training.batches import Examples


def batch_loss(criterion: nn.Module, outputs: Tensor, batch: dict[str, Tensor]) -> Tensor:
    """Return the loss of ``outputs`` (n_trials, n_outputs), given the targets and weights in ``batch``.

    After mixup a trial has two targets, whose losses are weighted by ``mixing`` and ``1 - mixing``.
    """
    target, weight = (batch[name].to(outputs.device) for name in ("target", "weight"))
    if "mixing" not in batch:
        return weighted_loss(criterion, outputs, target, weight)
    other_target, mixing = (batch[name].to(outputs.device) for name in ("other_target", "mixing"))
    first_loss = weighted_loss(criterion, outputs, target, weight * mixing)
    return first_loss + weighted_loss(criterion, outputs, other_target, weight * (1 - mixing))


def weighted_loss(criterion: nn.Module, outputs: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    """Multiply each trial's loss by its ``weight``, and reduce the losses as the criterion would.

    ``outputs`` has the shape (n_trials, n_outputs). If all weights are one, the result is torch's own.
    """
    losses = _unreduced_loss(criterion, outputs, target)
    if losses.ndim == 0:  # It cannot be weighted, as `check_criterion_supports_weights` has warned.
        return losses
    losses = losses.reshape(len(outputs), -1) * weight.unsqueeze(1)
    if getattr(criterion, "reduction", "mean") == "sum":
        return losses.sum()
    if isinstance(criterion, nn.CrossEntropyLoss | nn.NLLLoss) and criterion.weight is not None:
        # With class weights, torch divides by their sum rather than by the number of trials.
        total = criterion.weight[target].sum()
        return losses.sum() / total.clamp_min(torch.finfo(total.dtype).tiny)
    return losses.mean()


@torch.no_grad()
def check_criterion_supports_weights(
    criterion: nn.Module, examples: Examples, outputs: Tensor, has_user_weights: bool
) -> None:
    """Raise or warn if the trials have unequal weights, but the criterion returns only a total loss.

    Parameters
    ----------
    criterion : callable
        The loss. A copy of it is called, so it is left unchanged.
    examples : Examples
        The training examples.
    outputs : Tensor, shape (2, n_outputs)
        Dummy outputs to call the criterion with.
    has_user_weights : bool
        Whether the user asked for unequal weights, which makes this an error. Weights that come only
        from cleaning or from repeated trials cause a warning.
    """
    assert examples.loss_tensors
    tensors = examples.loss_tensors.tensors
    if tensors["weight"].eq(1).all():
        return
    target = tensors["target"][:2].to(outputs.device)
    if _unreduced_loss(copy.deepcopy(criterion), outputs, target).ndim:
        return
    advice = "`criterion` must return one loss a trial, or have a `reduction` as torch's losses do."
    if has_user_weights:
        raise ValueError(f"To weight trials or classes, {advice}")
    warnings.warn(
        f"The network is trained as if all trials counted the same. For spoilt trials to count "
        f"less and repeated ones more, {advice}",
        stacklevel=2,
    )


def _unreduced_loss(criterion: Callable[..., Tensor], outputs: Tensor, target: Tensor) -> Tensor:
    """Call the criterion with ``reduction="none"`` if it has that option, and else as it is."""
    if not hasattr(criterion, "reduction"):
        return criterion(outputs, target)
    reduction, criterion.reduction = criterion.reduction, "none"
    try:
        return criterion(outputs, target)
    finally:
        criterion.reduction = reduction

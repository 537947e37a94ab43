"""Apply the user's ``augment`` setting to a training batch, for ``batches.Batches``."""

from collections.abc import Callable

import torch
from torch import Tensor


def augment_batch(batch: dict[str, Tensor], augment: Callable) -> None:
    """Replace the trials and the target of a batch, in place, by what ``augment`` makes of them.

    ``augment(trials, target)`` returns new trials of the same shape, or a pair of new trials and a new
    target. The target may be a tuple ``(target, other_target, mixing)``, as from braindecode's
    ``Mixup``, in which ``mixing`` is the weight of the first target in the loss.
    """
    result = augment(batch["trials"], batch["target"])
    trials, target = result if isinstance(result, tuple | list) else (result, batch["target"])
    if getattr(trials, "shape", None) != batch["trials"].shape:
        raise ValueError(
            f"`augment` must return trials of the shape that it got, {tuple(batch['trials'].shape)}; "
            f"got {getattr(trials, 'shape', type(trials).__name__)}. Pad what it has cropped."
        )
    # The trust (a weight from 0 to 1 for each stretch of signal) marks where the artefacts were, and
    # the augmentation may have moved them.
    batch.pop("trust", None)
    batch["trials"] = torch.as_tensor(trials).to(batch["trials"])
    if isinstance(target, tuple):
        target, batch["other_target"], batch["mixing"] = target
    batch["target"] = target

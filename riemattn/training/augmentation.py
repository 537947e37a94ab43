"""Pass a training batch through the user's ``augment``."""

from collections.abc import Callable

import torch
from torch import Tensor


def augment_batch(batch: dict[str, Tensor], augment: Callable) -> None:
    """Call ``augment(trials, target)``, which returns new trials, or those and a new target.

    A target of three, as braindecode's ``Mixup`` returns it, is two targets and the first one's part.
    """
    result = augment(batch["trials"], batch["target"])
    trials, target = result if isinstance(result, tuple | list) else (result, batch["target"])
    if getattr(trials, "shape", None) != batch["trials"].shape:
        raise ValueError(
            f"`augment` must return trials of the shape that it got, {tuple(batch['trials'].shape)}; "
            f"got {getattr(trials, 'shape', type(trials).__name__)}. Pad what it has cropped."
        )
    batch.pop("trust", None)  # It may no longer be where the bursts are.
    batch["trials"] = torch.as_tensor(trials).to(batch["trials"])
    if isinstance(target, tuple):
        target, batch["other_target"], batch["mixing"] = target
    batch["target"] = target

"""Recognise the skorch callbacks that a user has passed, and help them work as skorch documents.

The training loop, the validation split and ``NetworkEstimator`` use these functions.
"""

import traceback

from skorch.callbacks import Callback, EarlyStopping, LRScheduler, ParamMapper, WandbLogger
from skorch.utils import freeze_parameter, unfreeze_parameter

from riemattn.training.protocol import TrainingNet


def watches_validation(callback: Callback) -> bool:
    """Check whether a callback, such as ``EarlyStopping()``, needs validation trials."""
    return (
        str(getattr(callback, "monitor", "")).startswith("valid")
        or getattr(callback, "on_train", True) is False
        or (isinstance(callback, WandbLogger) and callback.save_model)
    )


def lr_schedulers(callbacks: list[tuple[str, Callback]]) -> list[LRScheduler]:
    """Return the ``LRScheduler`` callbacks among skorch's pairs of a name and a callback."""
    return [callback for _, callback in callbacks if isinstance(callback, LRScheduler)]


def catch_up_on_freezing(net: TrainingNet) -> None:
    """Apply, in order, each ``Freezer`` and ``Unfreezer`` whose epoch is already in the history.

    Such a callback acts only in the one epoch that it names, so it would never act if it was added
    after that epoch, or if the run resumes from a later checkpoint.
    """
    overdue = [
        (epoch, callback)
        for _, callback in net.callbacks_
        if isinstance(callback, ParamMapper)
        and callback.fn in (freeze_parameter, unfreeze_parameter)
        if 0 < (epoch := getattr(callback.at, "keywords", {}).get("epoch", 0)) <= len(net.history)
    ]
    for _, callback in sorted(overdue, key=lambda pair: pair[0]):
        for _, weight in callback.filter_parameters(
            callback.patterns, callback.named_parameters(net)
        ):
            callback.fn(weight)


def is_early_stop(interrupt: KeyboardInterrupt) -> bool:
    """Check whether a ``KeyboardInterrupt`` was raised by skorch's ``EarlyStopping``, not by Ctrl-C."""
    *_, (innermost_frame, _) = traceback.walk_tb(interrupt.__traceback__)
    return isinstance(innermost_frame.f_locals.get("self"), EarlyStopping)

"""What skorch's callbacks need from us in order to work as its manual says."""

import traceback

from skorch.callbacks import Callback, EarlyStopping, LRScheduler, ParamMapper, WandbLogger
from skorch.utils import freeze_parameter, unfreeze_parameter

from riemattn.training.protocol import TrainingNet


def watches_validation(callback: Callback) -> bool:
    """Tell whether a callback, such as ``EarlyStopping()``, needs validation trials."""
    return (
        str(getattr(callback, "monitor", "")).startswith("valid")
        or getattr(callback, "on_train", True) is False
        or (isinstance(callback, WandbLogger) and callback.save_model)
    )


def lr_schedulers(callbacks: list[tuple[str, Callback]]) -> list[LRScheduler]:
    """List those of some named callbacks that set the learning rate."""
    return [callback for _, callback in callbacks if isinstance(callback, LRScheduler)]


def catch_up_on_freezing(net: TrainingNet) -> None:
    """Apply each ``Freezer`` and ``Unfreezer`` whose epoch passed before it was there to see it."""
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
    """Tell Ctrl-C from an ``EarlyStopping``, which signals by raising the same exception."""
    *_, (innermost, _) = traceback.walk_tb(interrupt.__traceback__)
    return isinstance(innermost.f_locals.get("self"), EarlyStopping)

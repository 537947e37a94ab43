"""Copy the tensors in an estimator's settings and attributes to the CPU for pickling.

A callback, a criterion or a module may hold GPU tensors, with which the pickle would not open on a
machine without a GPU. The estimators' ``__getstate__`` uses this module.
"""

import copy
from typing import Any

import torch
from skorch.callbacks import Callback, LRScheduler

from riemattn.backend.devices import to_cpu
from riemattn.training.own_module import picklable


def portable_params(params: dict[str, object]) -> dict[str, object]:
    """Return the settings with all their tensors on the CPU, and a ``module`` instance made picklable."""
    return {
        name: picklable(value)
        if name == "module" and isinstance(value, torch.nn.Module)
        else portable(value)
        for name, value in params.items()
    }


def portable(value: Any) -> object:
    """Return a value with all its tensors on the CPU, including those that callbacks hold.

    The original is never changed: whatever has to differ is copied.
    """
    if type(value) in (list, tuple) and any(
        isinstance(item, Callback | list | tuple) for item in value
    ):
        return type(value)(map(portable, value))
    if not isinstance(value, Callback):
        return to_cpu(value)
    state = vars(value)
    if isinstance(value, LRScheduler) and state.get("lr_scheduler_"):
        # Drop torch's scheduler, which refers to the optimizer. The next fit builds a new one.
        state = state | {"lr_scheduler_": None}
    if (state := to_cpu(state)) is not vars(value):
        value = copy.copy(value)
        vars(value).update(state)
    return value

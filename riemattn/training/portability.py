"""Copy the objects among an estimator's settings off their device, so that a pickle opens anywhere."""

import copy
from typing import Any

import torch
from skorch.callbacks import Callback, LRScheduler

from riemattn.backend.devices import on_host
from riemattn.training.own_module import picklable


def portable_params(params: dict[str, Any]) -> dict[str, Any]:
    """Give each of some settings, by name, in a form that holds no device's tensors."""
    return {
        name: picklable(value)
        if name == "module" and isinstance(value, torch.nn.Module)
        else portable(value)
        for name, value in params.items()
    }


def portable(value: Any) -> Any:
    """Give a value in a form that holds no device's tensors, for pickling."""
    if type(value) in (list, tuple) and any(isinstance(v, Callback | list | tuple) for v in value):
        return type(value)(map(portable, value))
    if not isinstance(value, Callback):
        return on_host(value)
    state = vars(value)
    if isinstance(value, LRScheduler) and state.get("lr_scheduler_"):
        state = state | {"lr_scheduler_": None}  # It holds the optimizer, and each fit makes one.
    if (state := on_host(state)) is not vars(value):
        value = copy.copy(value)
        vars(value).update(state)
    return value

"""Keep geometry out of half precision."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")
_HALF = (torch.float16, torch.bfloat16)


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function of tensors in float32 or better, even under autocast.

    Small eigenvalues, which a logarithm magnifies, do not survive 8 or 11 bits of mantissa.

    Parameters
    ----------
    function : callable
        Takes at least one tensor.

    Returns
    -------
    callable
        The same function, with half-precision arguments promoted and autocast off.
    """

    @functools.wraps(function)
    def promoted(*args: Any, **kwargs: Any) -> R:
        tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, torch.Tensor)]
        if any(tensor.dtype in _HALF for tensor in tensors):
            args = tuple(map(_promote, args))
            kwargs = {name: _promote(value) for name, value in kwargs.items()}
        device = "cpu" if tensors[0].is_cpu else tensors[0].device.type
        with without_autocast(device):
            return function(*args, **kwargs)

    return promoted


def without_autocast(device_type: str) -> AbstractContextManager:
    """Turn autocast off, at no cost where it is not on."""
    is_on = device_type in ("cpu", "cuda") and torch.is_autocast_enabled(device_type)
    return torch.autocast(device_type, enabled=False) if is_on else nullcontext()


def _promote(value: Any) -> Any:
    is_half = torch.is_tensor(value) and value.dtype in _HALF
    return value.float() if is_half else value

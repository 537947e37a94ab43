"""Keep geometry out of half precision."""

import functools
from collections.abc import Callable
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
        if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
            with torch.autocast(device, enabled=False):
                return function(*args, **kwargs)
        return function(*args, **kwargs)

    return promoted


def _promote(value: Any) -> Any:
    is_half = torch.is_tensor(value) and value.dtype in _HALF
    return value.float() if is_half else value

"""Keep computations out of half precision, even when the user has turned on ``torch.autocast``.

Matrix functions, the networks' covariance layers and the classical decoders are guarded in this way.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")
_HALF_DTYPES = (torch.float16, torch.bfloat16)


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function of tensors in float32 or better, even under autocast.

    Small eigenvalues, which a logarithm magnifies, do not survive 8 or 11 bits of mantissa.

    Parameters
    ----------
    function : callable
        A function with at least one tensor among its arguments.

    Returns
    -------
    callable
        The same function, with half-precision arguments promoted to float32 and autocast off.
    """

    @functools.wraps(function)
    def promoted(*args: Any, **kwargs: Any) -> R:
        tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, torch.Tensor)]
        if any(tensor.dtype in _HALF_DTYPES for tensor in tensors):
            args = tuple(map(_promote, args))
            kwargs = {name: _promote(value) for name, value in kwargs.items()}
        device = "cpu" if tensors[0].is_cpu else tensors[0].device.type
        with without_autocast(device):
            return function(*args, **kwargs)

    return promoted


def without_autocast(device_type: str) -> AbstractContextManager:
    """Return a context manager that turns autocast off, or one that does nothing if it is off already."""
    is_on = device_type in ("cpu", "cuda") and torch.is_autocast_enabled(device_type)
    return torch.autocast(device_type, enabled=False) if is_on else nullcontext()


def _promote(value: object) -> object:
    return value.float() if torch.is_tensor(value) and value.dtype in _HALF_DTYPES else value

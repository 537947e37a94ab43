"""Keep small constant tensors, since for a single trial making them costs more than using them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch

T = TypeVar("T")


def constant(make: Callable[..., T]) -> Callable[..., T]:
    """Cache a function of hashable arguments whose last is a device. Never write to its result."""

    @functools.lru_cache(maxsize=64)
    def cached(*arguments: Any) -> T:
        with torch.inference_mode(False):  # Or training could not use what prediction has made.
            return make(*arguments)

    @functools.wraps(make)
    def get(*arguments: Any) -> T:
        # What is made while a graph is traced holds no values, and must not outlive the trace.
        can_keep = arguments[-1].type == "cpu" and not torch.compiler.is_compiling()
        return cached(*arguments) if can_keep else make(*arguments)

    return get

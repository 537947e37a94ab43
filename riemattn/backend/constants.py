"""Cache small constant tensors, which cost more to make, or to copy to a GPU, than to use."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import torch

T = TypeVar("T")


def constant(make: Callable[..., T]) -> Callable[..., T]:
    """Cache a function of hashable arguments, such as sizes and a device. Never write to its result."""

    @functools.wraps(make)
    def get(*arguments: Hashable) -> T:
        # What is made while a graph is traced holds no values, and must not outlive the trace.
        return make(*arguments) if torch.compiler.is_compiling() else cached_call(make, *arguments)

    return get


@functools.lru_cache(maxsize=256)
def cached_call(make: Callable[..., T], *arguments: Hashable) -> T:
    """Call a function once for each set of arguments."""
    with torch.inference_mode(False):  # Or training could not use what prediction has made.
        return make(*arguments)

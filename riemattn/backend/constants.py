"""Cache small constant tensors, which cost more to create, or to copy to a GPU, than to use.

``geometry`` and ``nn.front_end`` use this for identity matrices, indices, filter taps and the like.
"""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import torch

T = TypeVar("T")


def cached_constant(make: Callable[..., T]) -> Callable[..., T]:
    """Decorate a function so that its result is cached for each set of positional arguments.

    The arguments must be hashable, as sizes, dtypes and devices are. All callers share the cached result,
    so none may modify it in place.
    """

    @functools.wraps(make)
    def get(*arguments: Hashable) -> T:
        # A tensor created while torch traces a graph holds no values, so it must not be cached.
        return make(*arguments) if torch.compiler.is_compiling() else cached_call(make, *arguments)

    return get


@functools.lru_cache(maxsize=256)
def cached_call(make: Callable[..., T], *arguments: Hashable) -> T:
    """Return ``make(*arguments)``, from the cache that all :func:`cached_constant` functions share."""
    # Autograd rejects tensors created in inference mode, and training may reuse this one later.
    with torch.inference_mode(False):
        return make(*arguments)

"""A class decorator that gives the networks their methods from ``riemattn.legacy.networks``.

The methods load old pickles and support the argument ``linear_share``. They import ``legacy`` only when
they are called, so a network that needs neither feature works the same without the decorator.
"""

from collections.abc import Callable
from typing import TypeVar

from torch import nn

Network = TypeVar("Network", bound=type[nn.Module])


def with_legacy_methods(**functions: str) -> Callable[[Network], Network]:
    """Return a class decorator that adds ``__setstate__`` and other methods from ``legacy.networks``.

    Each keyword is the name of a method to add, and its value is the name of the function to call.
    """

    def decorate(cls: Network) -> Network:
        for name, function_name in {"__setstate__": "set_state", **functions}.items():
            setattr(cls, name, _lazy_method(name, function_name))
        return cls

    return decorate


def _lazy_method(name: str, function_name: str) -> Callable[..., object]:
    """Return a method called ``name``, which imports ``legacy.networks`` and calls a function in it."""

    def method(*args: object, **kwargs: object) -> object:
        from riemattn.legacy import networks

        return getattr(networks, function_name)(*args, **kwargs)

    method.__name__ = name  # A bound method is pickled by its name.
    return method

"""Let the networks open pickles of earlier releases. A network works the same without this."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import nn

Network = TypeVar("Network", bound=type[nn.Module])


def with_legacy_methods(**functions: str) -> Callable[[Network], Network]:
    """Make a class decorator that adds ``__setstate__`` and the methods of earlier releases.

    Each keyword is the name of a method, and its value that of a function in ``legacy.networks``.
    """

    def decorate(cls: Network) -> Network:
        for name, function in {"__setstate__": "set_state", **functions}.items():
            setattr(cls, name, _method(name, function))
        return cls

    return decorate


def _method(name: str, function: str) -> Callable[..., Any]:
    def method(*arguments: Any, **named: Any) -> Any:
        from riemattn.legacy import networks

        return getattr(networks, function)(*arguments, **named)

    method.__name__ = name  # A bound method is pickled by its name.
    return method

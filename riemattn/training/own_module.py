"""The user's own module: what names it in a saved file, and how it passes through a pickle."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.nn.utils import parametrize

from riemattn.inputs.settings import to_builtin
from riemattn.training.nested import describe_value, is_plain

LAYERS = "module layers"  # The key under which an instance's nested layers are saved.


class OwnModule(NamedTuple):
    """The setting ``module``, and the ``arguments`` that ``module__*`` give it."""

    make: Callable[..., nn.Module]
    arguments: dict[str, Any]

    @classmethod
    def among(cls, params: Mapping[str, Any]) -> "OwnModule | None":
        """Find it among an estimator's settings. Lists are copied, as the user may edit them later."""
        if params.get("module") is None:
            return None
        given = {
            name.removeprefix("module__"): copy.deepcopy(value) if is_plain(value) else value
            for name, value in params.items()
            if name.startswith("module__")
        }
        return cls(params["module"], given)

    def get_state(self) -> dict[str, Any]:
        """Give its settings as plain values. An object, which loading could not make, is only named."""
        outline = {LAYERS: _outline_of(self.make)} if isinstance(self.make, nn.Module) else {}
        return {"module": _name_of(self.make), **outline} | {
            f"module__{name}": _as_given(value)
            if is_plain(value)
            else {"object": describe_value(value)}
            for name, value in self.arguments.items()
        }


def check_same_module(saved: Mapping[str, Any], module: OwnModule | None, remedy: str) -> None:
    """Refuse a module that is not the one that was saved or fitted."""
    given = module.get_state() if module else {}
    # Release 0.3.0 did not save the layers.
    for name in sorted(saved.keys() | (given.keys() - {LAYERS})):
        if saved.get(name) != given.get(name):
            raise ValueError(
                f"The weights are those of another module: `{name}` was {saved.get(name)!r}, and is "
                f"{given.get(name)!r}. {remedy}"
            )


def picklable(module: nn.Module) -> nn.Module:
    """Copy a module to the CPU, without the classes that torch makes up for parametrisations."""
    module = copy.deepcopy(module).cpu()
    for layer in filter(parametrize.is_parametrized, module.modules()):
        layer.__class__ = parametrize.type_before_parametrizations(layer)
    return module


def restore_parametrisations(module: nn.Module) -> None:
    """Undo :func:`picklable`, in place."""
    for layer in list(filter(parametrize.is_parametrized, module.modules())):
        originals = layer.get_submodule("parametrizations")
        del layer.parametrizations
        for name, _ in originals.named_children():  # Registering makes the class again.
            layer.register_buffer(name, torch.zeros(()))
            parametrize.register_parametrization(layer, name, nn.Identity())
        layer.parametrizations = originals


def _as_given(value: Any) -> Any:
    """Keep a tuple, which a constructor may need, but no NumPy type."""
    return tuple(map(_as_given, value)) if isinstance(value, tuple) else to_builtin(value)


def _outline_of(module: nn.Module) -> str:
    """Name a module's class, and in brackets those of all the layers inside it."""
    name = parametrize.type_before_parametrizations(module).__qualname__
    children = [each for key, each in module.named_children() if key != "parametrizations"]
    return f"{name}({', '.join(map(_outline_of, children))})" if children else name


def _name_of(make: Callable[..., nn.Module]) -> str:
    if isinstance(make, nn.Module):  # Two instances of Sequential differ only in their layers.
        layers = map(parametrize.type_before_parametrizations, [make, *make.children()])
        first, *children = (layer.__qualname__ for layer in layers)
        return f"{first}({', '.join(children)})"
    return (
        describe_value(make)
        if isinstance(make, functools.partial)
        else getattr(make, "__name__", describe_value(make))
    )

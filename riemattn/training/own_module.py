"""Identify a user's own ``module`` in a saved file, and make an instance of it picklable.

A saved file holds no code, so the user supplies the module again when loading. The file records the
module's name and arguments, and ``NetworkEstimator`` checks them on loading and on a warm start.
"""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.nn.utils import parametrize

from riemattn.inputs.parts import SavedState
from riemattn.inputs.settings import to_builtin
from riemattn.training.nested import describe_value, is_plain

LAYERS = "module layers"  # The key under which an instance's nested layers are saved.


class OwnModule(NamedTuple):
    """The user's network, as the estimator's settings specify it.

    Attributes
    ----------
    make : callable
        The setting ``module``: a class, a function that returns a module, or a module instance.
    arguments : dict
        The settings ``module__*``, without that prefix.
    """

    make: Callable[..., nn.Module]
    arguments: dict[str, object]

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> "OwnModule | None":
        """Read the module from an estimator's settings, or return None if they have none.

        Plain arguments such as lists are copied, because the user may edit them after the fit.
        """
        if params.get("module") is None:
            return None
        arguments = {
            name.removeprefix("module__"): copy.deepcopy(value) if is_plain(value) else value
            for name, value in params.items()
            if name.startswith("module__")
        }
        return cls(params["module"], arguments)

    def get_state(self) -> SavedState:
        """Return the module's name and arguments as plain values, for saving and comparing.

        An argument that is an object cannot be rebuilt on loading, so only a description of it is kept.
        """
        outline = {LAYERS: _layer_outline(self.make)} if isinstance(self.make, nn.Module) else {}
        return {"module": _module_name(self.make), **outline} | {
            f"module__{name}": _without_numpy_types(value)
            if is_plain(value)
            else {"object": describe_value(value)}
            for name, value in self.arguments.items()
        }


def check_same_module(saved: SavedState, module: OwnModule | None, advice: str) -> None:
    """Raise an error, ending in ``advice``, if ``module`` differs from the one that was saved or fitted.

    ``saved`` is the earlier module's :meth:`OwnModule.get_state`.
    """
    current = module.get_state() if module else {}
    # The layers are compared only if the saved file has them.
    for name in sorted(saved.keys() | (current.keys() - {LAYERS})):
        if saved.get(name) != current.get(name):
            raise ValueError(
                f"The weights are those of another module: `{name}` was {saved.get(name)!r}, and is "
                f"{current.get(name)!r}. {advice}"
            )


def picklable(module: nn.Module) -> nn.Module:
    """Return a copy of a module, on the CPU, that can be pickled.

    torch gives each parametrised layer a class that it creates at run time, and that cannot be pickled.
    In the copy those layers have their original classes.
    """
    module = copy.deepcopy(module).cpu()
    for layer in filter(parametrize.is_parametrized, module.modules()):
        layer.__class__ = parametrize.type_before_parametrizations(layer)
    return module


def restore_parametrisations(module: nn.Module) -> None:
    """Undo :func:`picklable`, in place."""
    for layer in list(filter(parametrize.is_parametrized, module.modules())):
        originals = layer.get_submodule("parametrizations")
        del layer.parametrizations
        # Registering a placeholder makes torch create the parametrised class again.
        for name, _ in originals.named_children():
            layer.register_buffer(name, torch.zeros(()))
            parametrize.register_parametrization(layer, name, nn.Identity())
        layer.parametrizations = originals


def _without_numpy_types(value: object) -> object:
    """Convert NumPy values to Python ones, but keep tuples, which a constructor may require."""
    return (
        tuple(map(_without_numpy_types, value)) if isinstance(value, tuple) else to_builtin(value)
    )


def _layer_outline(module: nn.Module) -> str:
    """Return a module's class name, followed in brackets by the outline of each layer inside it."""
    name = parametrize.type_before_parametrizations(module).__qualname__
    children = [child for key, child in module.named_children() if key != "parametrizations"]
    return f"{name}({', '.join(map(_layer_outline, children))})" if children else name


def _module_name(make: Callable[..., nn.Module]) -> str:
    """Return the name under which the setting ``module`` is saved."""
    if isinstance(make, nn.Module):  # Two instances of Sequential differ only in their layers.
        layers = map(parametrize.type_before_parametrizations, [make, *make.children()])
        class_name, *children = (layer.__qualname__ for layer in layers)
        return f"{class_name}({', '.join(children)})"
    if isinstance(make, functools.partial):
        return describe_value(make)
    return getattr(make, "__name__", describe_value(make))

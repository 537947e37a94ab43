"""Which of skorch's own arguments we take, and how objects among the settings are told apart."""

import contextlib
import functools
import inspect
from collections.abc import Iterable
from typing import Any

import joblib
import numpy as np
import torch
from skorch.callbacks import InputShapeSetter

from riemattn.inputs.rules import suggestion

PREFIXES = ("optimizer__", "criterion__", "callbacks__", "iterator_train__", "iterator_valid__")
# MOABB keys its cache of results by the repr of get_params, where an object shows only its class.
DESCRIPTION = "described_objects"
_OF_ITERATORS = [
    "iterator_train__shuffle",
    "iterator_train__batch_size",
    "iterator_valid__batch_size",
]
_OWN_BATCHES = "batches are cut from prepared tensors, without a DataLoader"
_REFUSED = {
    "module": "the estimator builds its own network. For another, use NetworkClassifier",
    "dataset": _OWN_BATCHES,
    "iterator_train": _OWN_BATCHES,
    "iterator_valid": _OWN_BATCHES,
    "compile": "the compiled kernels leave torch.compile nothing to gain",
    "predict_nonlinearity": "probabilities are always a softmax. `forward` gives the raw outputs",
    "classes": "the classes come from `y`, or from `partial_fit(classes=...)`",
    "use_caching": "each scoring callback has a `use_caching` of its own",
    "torch_load_kwargs": "files hold tensors alone, and are always loaded safely",
}


def flat_setting_names(names: Iterable[str], error: type[Exception], has_module: bool) -> list[str]:
    """Leave out skorch's nested settings, and refuse its arguments that have no meaning here."""
    names = [name for name in names if not name.startswith(PREFIXES)]
    if has_module:
        names = [name for name in names if name.split("__")[0] != "module"]
    for name in names:
        if reason := _REFUSED.get(name if name.startswith("module") else name.split("__")[0]):
            raise error(f"skorch's `{name}` is not supported: {reason}.")
    return names


def check_nested(names: Iterable[str], callbacks: list[tuple[str, Any]]) -> None:
    """Refuse the ``prefix__name`` that skorch would silently ignore, and a callback that cannot work."""
    known = _OF_ITERATORS + [f"callbacks__{name}" for name, _ in callbacks]
    for name in names:
        stem = "__".join(name.split("__")[:2])
        if name.startswith(("iterator_", "callbacks__")) and stem not in known:
            reason = f": {_OWN_BATCHES}" if name.startswith("iterator_") else ""
            raise ValueError(f"Invalid parameter {name!r}{reason}. {suggestion(stem, known)}")
    if any(each is InputShapeSetter or isinstance(each, InputShapeSetter) for _, each in callbacks):
        raise ValueError(
            "Leave out `InputShapeSetter`: the network is always sized from the trials."
        )


def describe_objects(params: dict[str, Any]) -> dict[str, str]:
    """Give the entry of ``get_params`` that spells out the objects among some settings, if any."""
    objects = {name: value for name, value in params.items() if _is_object(value)}
    return {DESCRIPTION: describe_value(objects, with_captured=True)} if objects else {}


def describe_value(value: Any, depth: int = 6, with_captured: bool = False) -> str:
    """Spell out a value whose ``repr`` may hide its contents, the same way in every process.

    ``with_captured`` adds what a function holds: its closure, its defaults and its instance. Saved
    files name a module's arguments without those.
    """
    part = functools.partial(describe_value, depth=depth - 1, with_captured=with_captured)
    if with_captured and depth and (captured := _captured_by(value)):
        return describe_value(value, depth) + part(captured)
    if isinstance(value, np.random.RandomState | np.random.Generator | np.ndarray | torch.Tensor):
        return joblib.hash(value.tolist() if torch.is_tensor(value) else value)
    if inspect.isfunction(value) and value.__name__ == "<lambda>":
        code = value.__code__
        constants = [each for each in code.co_consts if not inspect.iscode(each)]
        return f"lambda {joblib.hash((code.co_code, code.co_names, constants))}"
    if inspect.isclass(value) or inspect.isroutine(value):
        return value.__qualname__
    if not depth:
        return type(value).__name__
    if isinstance(value, functools.partial):
        return f"partial{part([value.func, value.args, value.keywords])}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(part, value))}]"
    if isinstance(value, dict):
        return f"({', '.join(f'{name}={part(item)}' for name, item in value.items())})"
    if hasattr(value, "__dict__"):
        given = {name: item for name, item in vars(value).items() if not name.endswith("_")}
        return type(value).__name__ + part(given)
    return repr(sorted(value, key=repr) if isinstance(value, set) else value)


def _captured_by(value: Any) -> list[Any]:
    """List the values that tell apart two functions of the same name."""
    if inspect.ismethod(value):
        return [value.__self__]
    if not inspect.isfunction(value):
        return []
    found = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
    for cell in value.__closure__ or ():
        with contextlib.suppress(ValueError):  # The cell is still empty.
            found.append(cell.cell_contents)
    return found


def is_plain(value: object) -> bool:
    """Tell whether a value is a number, a text, None or a list of those."""
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return isinstance(value, str | int | float | np.generic | None)


def _is_object(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return any(map(_is_object, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, str | int | float | type | None)

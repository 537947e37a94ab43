"""Check skorch's nested ``prefix__name`` settings, and describe objects among the settings as text.

``NetworkEstimator`` calls the checks from its constructor, ``set_params`` and ``fit``, and adds the
descriptions to ``get_params``. ``own_module`` uses them to identify a user's module in a saved file.
"""

import contextlib
import functools
import inspect
from collections.abc import Iterable

import joblib
import numpy as np
import torch
from skorch.callbacks import InputShapeSetter

from riemattn.inputs.rules import suggestion

NESTED_PREFIXES = (
    "optimizer__",
    "criterion__",
    "callbacks__",
    "iterator_train__",
    "iterator_valid__",
)
# The name of an extra entry of `get_params`. MOABB keys its cache of results by the repr of the
# parameters, in which an object shows only its class. This entry spells out the objects' contents.
DESCRIBED_OBJECTS = "described_objects"
_ITERATOR_SETTINGS = [
    "iterator_train__shuffle",
    "iterator_train__batch_size",
    "iterator_valid__batch_size",
]
_NO_DATA_LOADER = "batches are cut from prepared tensors, without a DataLoader"
_REASONS_TO_REFUSE = {
    "module": "the estimator builds its own network. For another, use NetworkClassifier",
    "dataset": _NO_DATA_LOADER,
    "iterator_train": _NO_DATA_LOADER,
    "iterator_valid": _NO_DATA_LOADER,
    "compile": "the compiled kernels leave torch.compile nothing to gain",
    "predict_nonlinearity": "probabilities are always a softmax. `forward` gives the raw outputs",
    "classes": "the classes come from `y`, or from `partial_fit(classes=...)`",
    "use_caching": "each scoring callback has a `use_caching` of its own",
    "torch_load_kwargs": "files hold tensors alone, and are always loaded safely",
}


def flat_setting_names(names: Iterable[str], error: type[Exception], has_module: bool) -> list[str]:
    """Return the names that are not nested skorch settings, so that the caller can check them.

    Parameters
    ----------
    names : iterable of str
        The keyword arguments of the constructor or of ``set_params``.
    error : type
        The exception to raise for an argument of skorch that our estimators do not support.
    has_module : bool
        Whether the estimator takes a user's own ``module``. If so, ``module`` and ``module__*`` are
        accepted and left out of the result.
    """
    names = [name for name in names if not name.startswith(NESTED_PREFIXES)]
    if has_module:
        names = [name for name in names if name.split("__")[0] != "module"]
    for name in names:
        stem = name if name.startswith("module") else name.split("__")[0]
        if reason := _REASONS_TO_REFUSE.get(stem):
            raise error(f"skorch's `{name}` is not supported: {reason}.")
    return names


def check_nested(names: Iterable[str], callbacks: list[tuple[str, object]]) -> None:
    """Raise an error for a nested setting that would be ignored, or for an ``InputShapeSetter``.

    The ignored settings are options of a ``DataLoader``, and settings of a callback that is not among
    the named ``callbacks``.
    """
    known = _ITERATOR_SETTINGS + [f"callbacks__{name}" for name, _ in callbacks]
    for name in names:
        stem = "__".join(name.split("__")[:2])
        if name.startswith(("iterator_", "callbacks__")) and stem not in known:
            reason = f": {_NO_DATA_LOADER}" if name.startswith("iterator_") else ""
            raise ValueError(f"Invalid parameter {name!r}{reason}. {suggestion(stem, known)}")
    if any(
        callback is InputShapeSetter or isinstance(callback, InputShapeSetter)
        for _, callback in callbacks
    ):
        raise ValueError(
            "Leave out `InputShapeSetter`: the network is always sized from the trials."
        )


def describe_objects(params: dict[str, object]) -> dict[str, str]:
    """Return the ``described_objects`` entry of ``get_params``, or no entry if no setting is an object."""
    objects = {name: value for name, value in params.items() if _is_object(value)}
    return {DESCRIBED_OBJECTS: describe_value(objects, with_captured=True)} if objects else {}


def describe_value(value: object, depth: int = 6, with_captured: bool = False) -> str:
    """Return a text that identifies a value by its contents, and is the same in every process.

    ``repr`` does not serve, since it may hide an object's attributes or show its address.

    Parameters
    ----------
    value : object
        The value to describe.
    depth : int, default=6
        How many levels of containers and attributes to follow.
    with_captured : bool, default=False
        Whether to add a function's closure and default arguments, and the instance of a bound method.
        Saved files describe a module's arguments without these.
    """
    describe_item = functools.partial(describe_value, depth=depth - 1, with_captured=with_captured)
    if with_captured and depth and (captured := _captured_values(value)):
        return describe_value(value, depth) + describe_item(captured)
    if isinstance(value, np.random.RandomState | np.random.Generator | np.ndarray | torch.Tensor):
        return joblib.hash(value.tolist() if torch.is_tensor(value) else value)
    if inspect.isfunction(value) and value.__name__ == "<lambda>":
        code = value.__code__
        constants = [constant for constant in code.co_consts if not inspect.iscode(constant)]
        return f"lambda {joblib.hash((code.co_code, code.co_names, constants))}"
    if inspect.isclass(value) or inspect.isroutine(value):
        return value.__qualname__
    if not depth:
        return type(value).__name__
    if isinstance(value, functools.partial):
        return f"partial{describe_item([value.func, value.args, value.keywords])}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe_item, value))}]"
    if isinstance(value, dict):
        return f"({', '.join(f'{name}={describe_item(item)}' for name, item in value.items())})"
    if hasattr(value, "__dict__"):
        attributes = {name: item for name, item in vars(value).items() if not name.endswith("_")}
        return type(value).__name__ + describe_item(attributes)
    return repr(sorted(value, key=repr) if isinstance(value, set) else value)


def _captured_values(value: object) -> list[object]:
    """Return a method's instance or a function's defaults and closure, which its name does not show."""
    if inspect.ismethod(value):
        return [value.__self__]
    if not inspect.isfunction(value):
        return []
    captured = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
    for cell in value.__closure__ or ():
        with contextlib.suppress(ValueError):  # The cell is still empty.
            captured.append(cell.cell_contents)
    return captured


def is_plain(value: object) -> bool:
    """Check whether a value is a number, a string, None, or a list or tuple of such values."""
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return isinstance(value, str | int | float | np.generic | None)


def _is_object(value: object) -> bool:
    """Check whether a value is, or contains, anything but numbers, strings, classes and None."""
    if isinstance(value, list | tuple | dict):
        return any(map(_is_object, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, str | int | float | type | None)

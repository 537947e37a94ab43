"""Declare a setting once; its argument, check, documentation and saved form follow from that."""

import functools
import inspect
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar, dataclass_transform

import numpy as np

from riemattn.inputs.rules import Rule, suggestion

T = TypeVar("T")
# Settings of the "model" are fixed by the first fit, those of "training" are read by each fit, and
# those of the "session" may hold live objects and are no part of a saved model.
Scope = Literal["model", "training", "session"]
ALWAYS_THERE = object()


@dataclass(frozen=True)
class Setting:
    """A keyword argument of an estimator. See :func:`setting`."""

    default: Any
    rule: Rule
    doc: str
    scope: Scope
    off: Any
    is_positional: bool


class Auto(Generic[T]):
    """The type of a setting that takes ``"auto"``, and reads as a ``T`` once that is resolved."""

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: type) -> T: ...
        def __set__(self, instance: object, value: T | Literal["auto"]) -> None: ...


def setting(
    default: Any,
    rule: Rule,
    doc: str,
    scope: Scope = "model",
    *,
    off: Any = ALWAYS_THERE,
    is_positional: bool = False,
) -> Any:
    """Declare a setting, as an annotated attribute of a class under ``@has_settings``.

    ``off`` is the value that does what was done before the setting existed. Presets that do not
    name the setting take it, and so do models that were saved without it.
    """
    return Setting(default, rule, doc, scope, off, is_positional)


def new_default(value: Any) -> Any:
    """Give an inherited setting another default.

    A plain class attribute does the same. This one also keeps the setting's type for type checkers.
    """
    return value


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(field,))
def has_settings(cls: type[T]) -> type[T]:
    """Give a class the constructor of its settings, as ``dataclass`` would, and document them.

    A real dataclass would not take skorch's ``prefix__name``, and Dask would take it apart.
    """

    def __init__(self: Any, *values: Any, **params: Any) -> None:
        declared = settings_of(type(self))
        positional = [name for name, each in declared.items() if each.is_positional]
        if len(values) > len(set(positional) - params.keys()):
            raise TypeError(f"{type(self).__name__} got too many positional arguments. Name them.")
        params = dict(zip(positional, values, strict=False)) | params
        vars(self).update({name: each.default for name, each in declared.items()} | params)
        if hasattr(self, "__post_init__"):
            self.__post_init__(**params)
        else:
            refuse_unknown(params, declared, self, TypeError)

    kinds = {True: inspect.Parameter.POSITIONAL_OR_KEYWORD, False: inspect.Parameter.KEYWORD_ONLY}
    arguments = [
        inspect.Parameter(name, kinds[each.is_positional], default=each.default)
        for name, each in settings_of(cls).items()
    ]
    first = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    __init__.__signature__ = inspect.Signature([first, *arguments])  # type: ignore[attr-defined]
    cls.__init__ = __init__  # type: ignore[method-assign]
    cls.__doc__ = inspect.cleandoc(cls.__doc__ or "").replace("{settings}", _document(cls))
    return cls


def _collect(cls: type) -> dict[str, Setting]:
    """Collect the settings that a class declares or inherits, the most specific first.

    A subclass's attribute that has the name of a setting is that setting's new default.
    """
    settings: dict[str, Setting] = {}
    for base in reversed(cls.__mro__):
        declared = {name: v for name, v in vars(base).items() if isinstance(v, Setting)}
        settings = declared | settings | declared
        for name, value in vars(base).items():
            if name in settings and not isinstance(value, Setting | property):
                settings[name] = replace(settings[name], default=value)
    return settings


settings_of: Callable[[type], dict[str, Setting]] = functools.cache(_collect)


def off_values(cls: type) -> dict[str, Any]:
    """Give each setting that has an ``off`` value that value."""
    return {name: s.off for name, s in settings_of(cls).items() if s.off is not ALWAYS_THERE}


def checked_settings(owner: object) -> dict[str, Any]:
    """Check every setting of an object, and return those that are saved with a model."""
    declared = settings_of(type(owner))
    for name, each in declared.items():
        each.rule.check(name, getattr(owner, name))
    return {
        name: to_builtin(getattr(owner, name))
        for name, s in declared.items()
        if s.scope != "session"
    }


def refuse_unknown(names: Iterable[str], known: Any, owner: object, error: type[Exception]) -> None:
    """Raise an error for the first name that is not known, with the closest that is."""
    for name in names:
        if name not in known:
            closest = suggestion(name.removeprefix("module__"), known)
            raise error(f"Invalid parameter {name!r} for {type(owner).__name__}. {closest}")


def is_auto(value: Any) -> bool:
    """Tell whether a setting is still open."""
    return isinstance(value, str) and value == "auto"


def given_or(value: T, choice: T) -> T:
    """Resolve a setting: keep the user's value, or take a choice for ``"auto"``."""
    return to_builtin(choice) if is_auto(value) else value


def to_builtin(value: Any) -> Any:
    """Copy a value, with Python numbers and lists for NumPy values and tuples.

    Those compare and save simply.
    """
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: to_builtin(item) for key, item in value.items()}
    return [to_builtin(item) for item in value] if isinstance(value, list | tuple) else value


def _document(cls: type) -> str:
    lines = ["Parameters", "----------"]
    for name, each in settings_of(cls).items():
        default = getattr(each.default, "__name__", repr(each.default))
        lines.append(f"{name} : {each.rule.description}, default={default}")
        lines.append(textwrap.indent(textwrap.fill(each.doc, 84), "    "))
    if hasattr(cls, "__post_init__"):
        lines.append("**kwargs")
        lines.append(
            "    skorch's nested settings, such as ``optimizer__eps``; see :doc:`/skorch`."
        )
    return "\n".join(lines)

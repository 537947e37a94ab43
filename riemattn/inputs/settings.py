"""Declare an estimator's settings once, and derive its constructor, checks and docstring from them.

A setting is a constructor argument, which scikit-learn calls a parameter. Each estimator declares its
settings as class attributes with :func:`setting`, under the decorator :func:`has_settings`. Fitting,
saving and ``describe`` read the declarations back with ``settings_of``.
"""

import functools
import inspect
import textwrap
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar, dataclass_transform

import numpy as np

from riemattn.inputs.rules import Rule, suggestion

T = TypeVar("T")
# A "model" setting is fixed by the first fit. A "training" setting is read again by each warm fit. A
# "session" setting belongs to the running process: it may hold live objects, and is not saved.
Scope = Literal["model", "training", "session"]
NO_OFF_VALUE = object()  # The default of `off`, since None is a valid value for it.


@dataclass(frozen=True)
class Setting:
    """The declaration of one constructor argument. :func:`setting` describes the fields."""

    default: Any
    rule: Rule
    doc: str
    scope: Scope
    off: object
    is_positional: bool


class Auto(Generic[T]):
    """The annotation of a setting that accepts ``"auto"``, for type checkers only.

    They allow a ``T`` or ``"auto"`` to be assigned, and treat the value as a ``T`` when it is read, as it
    is once ``fit`` has resolved it.
    """

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: type) -> T: ...
        def __set__(self, instance: object, value: T | Literal["auto"]) -> None: ...


def setting(
    default: object,
    rule: Rule,
    doc: str,
    scope: Scope = "model",
    *,
    off: object = NO_OFF_VALUE,
    is_positional: bool = False,
) -> Any:
    """Declare a setting, as an annotated attribute of a class under ``@has_settings``.

    Parameters
    ----------
    default : object
        The default value.
    rule : Rule
        The allowed values, which are checked in ``fit``.
    doc : str
        The description in the class's docstring.
    scope : {"model", "training", "session"}, default="model"
        When the setting is read, and whether it is saved; see ``Scope``.
    off : object, optional
        The value that switches the setting's feature off. Presets that do not name the setting take this
        value, and so do saved models that lack the setting.
    is_positional : bool, default=False
        Whether the constructor also accepts the setting by position.

    Returns
    -------
    Setting
        Left untyped, so that the attribute can be annotated with the type of its value.
    """
    return Setting(default, rule, doc, scope, off, is_positional)


def new_default(value: object) -> Any:
    """Override the default of an inherited setting.

    A plain class attribute does the same at run time, but type checkers would infer a new type from it.
    """
    return value


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(field,))
def has_settings(cls: type[T]) -> type[T]:
    """Generate a class's ``__init__`` from its settings, and list them at ``{settings}`` in its docstring.

    This resembles ``dataclass``. A real dataclass would not accept skorch's ``prefix__name`` arguments,
    and Dask would take it apart into its fields. If the class has a ``__post_init__``, that receives the
    arguments and must refuse unknown ones.
    """

    def __init__(self: object, *values: object, **params: object) -> None:
        declared = settings_of(type(self))
        positional = [name for name, spec in declared.items() if spec.is_positional]
        if len(values) > len(set(positional) - params.keys()):
            raise TypeError(f"{type(self).__name__} got too many positional arguments. Name them.")
        params = dict(zip(positional, values, strict=False)) | params
        vars(self).update({name: spec.default for name, spec in declared.items()} | params)
        if hasattr(self, "__post_init__"):
            self.__post_init__(**params)
        else:
            refuse_unknown(params, declared, self, TypeError)

    kinds = {True: inspect.Parameter.POSITIONAL_OR_KEYWORD, False: inspect.Parameter.KEYWORD_ONLY}
    arguments = [
        inspect.Parameter(name, kinds[spec.is_positional], default=spec.default)
        for name, spec in settings_of(cls).items()
    ]
    self_argument = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    __init__.__signature__ = inspect.Signature([self_argument, *arguments])  # type: ignore[attr-defined]
    cls.__init__ = __init__  # type: ignore[method-assign]
    cls.__doc__ = inspect.cleandoc(cls.__doc__ or "").replace(
        "{settings}", _parameters_section(cls)
    )
    return cls


def _collect_settings(cls: type) -> dict[str, Setting]:
    """Collect the settings that a class declares or inherits, with a subclass's before those of its bases.

    A plain attribute of a subclass that has the name of a setting becomes that setting's default.
    """
    settings: dict[str, Setting] = {}
    for base in reversed(cls.__mro__):
        declared = {name: value for name, value in vars(base).items() if isinstance(value, Setting)}
        # The left operand sets the order of the keys, and the right one overrides inherited values.
        settings = declared | settings | declared
        for name, value in vars(base).items():
            if name in settings and not isinstance(value, Setting | property):
                settings[name] = replace(settings[name], default=value)
    return settings


settings_of: Callable[[type], dict[str, Setting]] = functools.cache(_collect_settings)


def off_values(cls: type) -> dict[str, Any]:
    """Return the ``off`` value of each setting that has one, by name. See :func:`setting`."""
    return {
        name: spec.off for name, spec in settings_of(cls).items() if spec.off is not NO_OFF_VALUE
    }


def checked_settings(owner: object) -> dict[str, Any]:
    """Check every setting of an estimator, and return the values of those that are saved with a model."""
    declared = settings_of(type(owner))
    for name, spec in declared.items():
        spec.rule.check(name, getattr(owner, name))
    return {
        name: to_builtin(getattr(owner, name))
        for name, spec in declared.items()
        if spec.scope != "session"
    }


def refuse_unknown(
    names: Iterable[str], known: Collection[str], owner: object, error: type[Exception]
) -> None:
    """Raise ``error`` for the first of ``names`` that is not ``known``, and suggest the closest that is."""
    for name in names:
        if name not in known:
            closest = suggestion(name.removeprefix("module__"), known)
            raise error(f"Invalid parameter {name!r} for {type(owner).__name__}. {closest}")


def is_auto(value: object) -> bool:
    """Check whether a value is the string ``"auto"``. Unlike ``==``, this is safe for arrays."""
    return isinstance(value, str) and value == "auto"


def to_builtin(value: object) -> Any:
    """Copy a value recursively, turning NumPy scalars into Python's, and arrays and tuples into lists.

    The result can be compared with ``==`` and saved without special cases.
    """
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: to_builtin(item) for key, item in value.items()}
    return [to_builtin(item) for item in value] if isinstance(value, list | tuple) else value


def _parameters_section(cls: type) -> str:
    """Return the numpydoc "Parameters" section for the settings of a class."""
    lines = ["Parameters", "----------"]
    for name, spec in settings_of(cls).items():
        default = getattr(spec.default, "__name__", repr(spec.default))
        lines.append(f"{name} : {spec.rule.description}, default={default}")
        lines.append(textwrap.indent(textwrap.fill(spec.doc, 84, break_on_hyphens=False), "    "))
    if hasattr(cls, "__post_init__"):
        lines.append("**kwargs")
        lines.append(
            "    skorch's nested settings, such as ``optimizer__eps``; see :doc:`/skorch`."
        )
    return "\n".join(lines)

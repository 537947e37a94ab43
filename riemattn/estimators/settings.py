"""Declare a setting once; its signature, check and documentation follow from that."""

import inspect
import textwrap
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator
from skorch import NeuralNet

from riemattn.inputs.rules import Rule, suggestion

# Settings of the "model" are fixed by the first fit, those of "training" are read by each fit, and
# those of the "session" may hold live objects and are no part of a saved model.
Scope = Literal["model", "training", "session"]
_NESTED = ("optimizer", "criterion", "callbacks", "iterator_train", "iterator_valid")


@dataclass(frozen=True)
class Setting:
    """A keyword argument of an estimator."""

    default: Any
    rule: Rule
    doc: str
    scope: Scope


@dataclass(frozen=True)
class _NewDefault:
    value: Any


def setting(default: Any, rule: Rule, doc: str, scope: Scope = "model") -> Any:
    """Declare a setting, as an attribute of the class."""
    return Setting(default, rule, doc, scope)


def new_default(value: Any) -> Any:
    """Give an inherited setting another default."""
    return _NewDefault(value)


class Resolved(dict[str, Any]):
    """The values that a fit works with, in which ``"auto"`` gives way to a choice."""

    def is_auto(self, name: str) -> bool:
        """Tell whether a setting is still open."""
        return isinstance(self[name], str) and self[name] == "auto"

    def choose(self, name: str, value: Any) -> Any:
        """Take a value for a setting unless the user gave one, and return the one in force."""
        if self.is_auto(name):
            self[name] = plain(value)
        return self[name]

    def pick(self, *names: str) -> dict[str, Any]:
        """Gather some settings as keyword arguments."""
        return {name: self[name] for name in names}


def plain(value: Any) -> Any:
    """Turn NumPy values and tuples into Python numbers and lists, which compare and save simply."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


class Configurable(NeuralNet):
    """A skorch net whose parameters are its declared settings, plus skorch's ``prefix__name``."""

    _settings: ClassVar[dict[str, Setting]]
    _presets: ClassVar[dict[str, dict[str, Any]]]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._settings = _collect_settings(cls)
        if "__init__" not in vars(cls):
            cls.__init__ = _make_init(cls)  # type: ignore[method-assign]
        if cls.__doc__:
            cls.__doc__ = inspect.cleandoc(cls.__doc__).replace("{settings}", _document(cls))

    def __init__(self, **params: Any) -> None:
        self._check_names(params, self._settings, TypeError)
        super().__init__(module=None, criterion=None)
        self.__dict__.update({name: each.default for name, each in self._settings.items()} | params)

    @classmethod
    def from_paper(cls, dataset: str, **overrides: Any) -> Self:
        """Make the estimator with the architecture and training that its paper used.

        Parameters
        ----------
        dataset : str
            One of the paper's datasets, as listed in the class's description.
        **overrides
            Settings to change or add, such as ``random_state`` or ``device``.

        Returns
        -------
        estimator
            Not yet fitted.
        """
        if dataset not in cls._presets:
            raise ValueError(
                f"{cls.__name__} has no published settings for {dataset!r}. Choose from: "
                f"{', '.join(cls._presets)}."
            )
        preset = {name: v for name, v in cls._presets[dataset].items() if name in cls._settings}
        return cls(**preset | overrides)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the settings, by name.

        Parameters
        ----------
        deep : bool, default=True
            Ignored: no setting is an estimator.

        Returns
        -------
        dict
            The settings as given, with ``"auto"`` unresolved.
        """
        return {name: getattr(self, name) for name in self._get_param_names()}

    def set_params(self, **params: Any) -> Self:
        """Change settings. A fitted model stays as it is until the next fit, but for ``device``.

        Parameters
        ----------
        **params
            Settings, by name.

        Returns
        -------
        self
            The estimator.
        """
        self._check_names(params, self._get_param_names(), ValueError)
        self.__dict__.update(params)
        if any(name.startswith(("callbacks", "verbose")) for name in params):
            self.__dict__.pop("callbacks_", None)
        return self

    __repr__ = BaseEstimator.__repr__

    def _get_param_names(self) -> list[str]:
        # A user's subclass may add arguments of its own.
        arguments = inspect.signature(type(self).__init__).parameters
        return sorted(
            name
            for name in vars(self)
            if name in self._settings or name in arguments or _is_nested(name)
        )

    def _check_names(self, params: dict[str, Any], known: Any, error: type[Exception]) -> None:
        for name in params:
            if name not in known and not _is_nested(name):
                raise error(
                    f"Invalid parameter {name!r} for {type(self).__name__}. "
                    + suggestion(name.removeprefix("module__"), known)
                )

    def _checked_settings(self, *scopes: Scope) -> Resolved:
        """Check every setting, and return those of some scopes."""
        for name, each in self._settings.items():
            each.rule.check(name, getattr(self, name))
        return Resolved(
            (name, plain(getattr(self, name)))
            for name, each in self._settings.items()
            if each.scope in scopes
        )


def _is_nested(name: str) -> bool:
    prefix, separator, _ = name.partition("__")
    return bool(separator) and prefix in _NESTED


def _collect_settings(cls: type) -> dict[str, Setting]:
    settings: dict[str, Setting] = {}
    for base in reversed(cls.__mro__):
        declared = {name: v for name, v in vars(base).items() if isinstance(v, Setting)}
        settings = declared | settings | declared  # The most specific class comes first, and wins.
        for name, value in vars(base).items():
            if isinstance(value, _NewDefault) and name in settings:
                settings[name] = replace(settings[name], default=value.value)
    return settings


def _make_init(cls: type[Configurable]) -> Any:
    def __init__(self: Configurable, **params: Any) -> None:
        super(cls, self).__init__(**params)

    Parameter = inspect.Parameter
    __init__.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [
            Parameter("self", Parameter.POSITIONAL_OR_KEYWORD),
            *(
                Parameter(n, Parameter.KEYWORD_ONLY, default=s.default)
                for n, s in cls._settings.items()
            ),
        ]
    )
    return __init__


def _document(cls: type[Configurable]) -> str:
    entries = [
        (
            f"{name} : {s.rule.description}, "
            f"default={getattr(s.default, '__name__', repr(s.default))}",
            s.doc,
        )
        for name, s in cls._settings.items()
    ]
    entries.append(
        (
            "**kwargs",
            "skorch's nested settings: ``optimizer__*``, ``criterion__*``, ``callbacks__*``, and "
            "``shuffle`` and ``batch_size`` of ``iterator_train__`` and ``iterator_valid__``.",
        )
    )
    lines = (f"{head}\n{textwrap.indent(textwrap.fill(doc, 84), '    ')}" for head, doc in entries)
    return "Parameters\n----------\n" + "\n".join(lines)

"""The plan of a fit: an immutable copy of the settings, in which each ``"auto"`` gets resolved.

``model.reading`` creates the plan. The recipe, the preparation and the estimator then resolve its
``"auto"`` settings, each returning a new plan.
"""

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import FrozenInstanceError, dataclass, replace
from typing import Any, Generic, NoReturn, Self, TypeVar, cast

from riemattn.inputs.layout import Layout
from riemattn.inputs.settings import is_auto, to_builtin
from riemattn.inputs.tasks import Task
from riemattn.training.own_module import OwnModule

Settings = TypeVar("Settings", covariant=True)
Part = TypeVar("Part")

# `Plan.make` does not pass these settings on. The model, and not the network, applies `linear_share`, and
# the sampling rate comes from the layout, because the setting may be None.
_NEVER_PASSED = ("linear_share", "sfreq")


class CommonSettings:
    """The types of the settings that all models share, for type checkers.

    Only a model with a network has the last three, which concern training.
    """

    align: bool
    remove_drift: bool
    remove_hum: bool
    repair_channels: bool
    mute_bursts: bool
    validation_fraction: float
    max_epochs: int
    lr_schedule: str | float


class FrozenSettings(Mapping[str, Any]):
    """A read-only mapping of settings, whose items can also be read as attributes.

    Lists and dictionaries are copied on the way in and on the way out, so that editing the user's
    ``class_weight``, or an attribute such as ``bands_``, cannot change a plan.
    """

    _values: dict[str, object]

    def __init__(self, values: Mapping[str, object]) -> None:
        vars(self).update(_values=to_builtin(dict(values)))

    def __getitem__(self, name: str) -> Any:
        return to_builtin(self._values[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __getattr__(self, name: str) -> object:
        # `copy` and `pickle` look up attributes before `_values` exists, which must not recurse.
        if name not in vars(self).get("_values", ()):
            raise AttributeError(f"There is no setting `{name}`.")
        return self[name]

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise FrozenInstanceError(
            f"`{name}` is decided. Change it with `set_params`, and fit again."
        )

    def __repr__(self) -> str:
        return repr(self._values)


@dataclass(frozen=True)
class Plan(Generic[Settings]):
    """The settings of one fit, and the facts about the data from which they were chosen.

    The network, the saved file, the attributes such as ``max_epochs_`` and ``describe`` all read the
    plan.

    Attributes
    ----------
    name : str
        The estimator's class name, for messages and saved files.
    layout : Layout
        The channels, length and sampling rate of the trials.
    task : Task
        The classes or targets in ``y``, and how they are encoded.
    seed : int
        The seed of every random choice.
    requested : mapping
        The settings as the user gave them.
    values : mapping
        The same settings, with each ``"auto"`` replaced by its value once that is chosen.
    module : OwnModule or None
        The user's own torch module, or None for the built-in models.
    """

    name: str
    layout: Layout
    task: Task
    seed: int
    requested: Mapping[str, object]
    values: Mapping[str, Any]
    module: OwnModule | None = None

    def __post_init__(self) -> None:
        for name in ("requested", "values"):
            object.__setattr__(self, name, FrozenSettings(getattr(self, name)))

    @property
    def settings(self) -> Settings:
        """``values``, typed as the settings that this kind of model declares."""
        return cast(Settings, self.values)

    @property
    def common(self) -> CommonSettings:
        """``values``, typed as the settings that all models share."""
        return cast(CommonSettings, self.settings)

    @property
    def linear_share(self) -> float:
        """The weight of the classical decoders in the model's outputs; 1 if there is no network."""
        return self.values.get("linear_share", 1.0)

    @property
    def sfreq(self) -> float:
        """The sampling rate, for a model that requires it. Raises an error if it is unknown."""
        return self.layout.required_sfreq(self.name)

    def resolve_auto(self, **choices: object) -> Self:
        """Return a plan with ``choices`` applied only to the settings that are still ``"auto"``."""
        return self.override(
            **{name: value for name, value in choices.items() if is_auto(self.values.get(name))}
        )

    def override(self, **values: object) -> Self:
        """Return a plan in which the named settings have these values, whatever the user gave."""
        return replace(self, values={**self.values, **values})

    def make(self, cls: type[Part], *args: object, **kwargs: object) -> Part:
        """Instantiate ``cls``, passing every setting that its constructor or a base class's accepts.

        ``args`` and ``kwargs`` are passed too, and ``kwargs`` take precedence over the settings.
        """
        constructors = [vars(base)["__init__"] for base in cls.__mro__ if "__init__" in vars(base)]
        accepted = {name for init in constructors for name in inspect.signature(init).parameters}
        names = accepted.intersection(self.values).difference(_NEVER_PASSED)
        return cls(*args, **{name: self.values[name] for name in names} | kwargs)

    def make_network(self, cls: type[Part], *sizes: object, **kwargs: object) -> Part:
        """Instantiate a network from the ``sizes`` of its input, the number of outputs and the settings."""
        return self.make(cls, *sizes, len(self.task.names), **kwargs)

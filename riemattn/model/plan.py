"""The one record of what a fit has decided."""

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

# The decoders stand beside the network, and the rate is the layout's.
_NOT_FOR_PARTS = ("linear_share", "sfreq")


class CommonSettings:
    """The types of the settings that are no one model's. Only a network has those of training."""

    align: bool
    remove_drift: bool
    remove_hum: bool
    repair_channels: bool
    mute_bursts: bool
    validation_fraction: float
    max_epochs: int
    lr_schedule: str | float


class FrozenSettings(Mapping[str, Any]):
    """Settings by name, to be read as items or as attributes.

    Lists and dictionaries are copied on the way in and on the way out, so that an edit of the user's
    ``class_weight``, or of an attribute such as ``bands_``, cannot change them.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        vars(self).update(_values=to_builtin(dict(values)))

    def __getitem__(self, name: str) -> Any:
        return to_builtin(self._values[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_values", ()):  # A copy is asked before it has any.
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
    """The settings of one fit, and the facts from which they were chosen. It cannot be changed.

    The network, the saved file, the attributes such as ``max_epochs_`` and ``describe`` all read it.

    Attributes
    ----------
    name : str
        Of the estimator, for messages and saved files.
    layout, task, seed
        What the trials are like, what ``y`` means, and the seed of any random choice.
    requested : mapping
        The settings as the user gave them.
    values : mapping
        The same, with what each ``"auto"`` has become.
    module : OwnModule or None
        The user's network, if it is not one of ours.
    """

    name: str
    layout: Layout
    task: Task
    seed: int
    requested: Mapping[str, Any]
    values: Mapping[str, Any]
    module: OwnModule | None = None

    def __post_init__(self) -> None:
        for name in ("requested", "values"):
            object.__setattr__(self, name, FrozenSettings(getattr(self, name)))

    @property
    def settings(self) -> Settings:
        """``values``, as the typed attributes that the model declares."""
        return cast(Settings, self.values)

    @property
    def common(self) -> CommonSettings:
        """``values``, as the typed attributes that all models share."""
        return cast(CommonSettings, self.settings)

    @property
    def linear_share(self) -> float:
        """The decoders' share of the answer: all of it, where there is no network."""
        return self.values.get("linear_share", 1.0)

    @property
    def sfreq(self) -> float:
        """The sampling rate, for a model that cannot do without."""
        return self.layout.required_sfreq(self.name)

    def resolve_auto(self, **choices: object) -> Self:
        """Make a plan in which those of some settings that are still ``"auto"`` have a value."""
        return self.override(
            **{name: value for name, value in choices.items() if is_auto(self.values.get(name))}
        )

    def override(self, **values: object) -> Self:
        """Make a plan in which some settings have a value, whatever the user gave."""
        return replace(self, values={**self.values, **values})

    def make(self, cls: type[Part], *arguments: object, **others: object) -> Part:
        """Make a part, passing it every setting that it or a base class has an argument for."""
        constructors = [vars(base)["__init__"] for base in cls.__mro__ if "__init__" in vars(base)]
        accepted = {name for each in constructors for name in inspect.signature(each).parameters}
        names = accepted.intersection(self.values).difference(_NOT_FOR_PARTS)
        return cls(*arguments, **{name: self.values[name] for name in names} | others)

    def make_network(self, cls: type[Part], *sizes: object, **others: object) -> Part:
        """Make a network from the sizes of its input, the number of outputs and the settings."""
        return self.make(cls, *sizes, len(self.task.names), **others)

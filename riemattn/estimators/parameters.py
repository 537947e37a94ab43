"""An estimator's ``get_params`` and ``set_params``: its declared settings, and skorch's nested ones."""

import inspect
from typing import Any, TypeVar

from skorch import NeuralNet

from riemattn.inputs.settings import refuse_unknown, settings_of
from riemattn.training.loop import TrainingLoop
from riemattn.training.nested import PREFIXES, describe, own_names
from riemattn.training.optimizer import retune

Net = TypeVar("Net", bound=TrainingLoop)
# MOABB keys its cache of results by the repr of get_params, where an object shows only its class.
DESCRIPTION = "described_objects"


def accept(self: TrainingLoop, **params: Any) -> None:
    """Finish the constructor: check the names, and let skorch add its own attributes."""
    self.__dict__.pop(DESCRIPTION, None)
    given = dict(vars(self))
    known = [*settings_of(type(self)), DESCRIPTION]
    refuse_unknown(own_names(params, TypeError), known, self, TypeError)
    NeuralNet.__init__(self, module=None, criterion=None)
    self.__dict__.update(given)


def get_params(self: TrainingLoop, deep: bool = True) -> dict[str, Any]:
    """Get the settings, by name.

    Parameters
    ----------
    deep : bool, default=True
        Whether to add ``described_objects``, which spells out any callbacks, splitter or other
        objects among the settings. It cannot be set.

    Returns
    -------
    dict
        The settings as given, with ``"auto"`` unresolved.
    """
    # A user's subclass may add arguments of its own.
    known = {*settings_of(type(self)), *inspect.signature(type(self).__init__).parameters}
    params = {n: v for n, v in sorted(vars(self).items()) if n in known or n.startswith(PREFIXES)}
    objects = {name: value for name, value in params.items() if deep and _is_object(value)}
    return params | ({DESCRIPTION: describe(objects)} if objects else {})


def set_params(self: Net, **params: Any) -> Net:
    """Change settings. A fitted model stays as it is until the next fit, but for ``device``.

    From a callback, ``lr``, ``weight_decay`` and ``optimizer__*`` apply from the next step on.

    Parameters
    ----------
    **params
        Settings, by name.

    Returns
    -------
    self
        The estimator.
    """
    params.pop(DESCRIPTION, None)
    refuse_unknown(own_names(params, ValueError), self.get_params(deep=False), self, ValueError)
    if not self.is_training_:
        self.__dict__.update(params)
        if any(name.startswith(("callbacks", "verbose")) for name in params):
            self.__dict__.pop("callbacks_", None)
        return self
    live = ("lr", "weight_decay", "restore_best", "verbose")
    for name in params.keys() - live:
        if not name.startswith("optimizer__") and name.count("__") != 2:
            raise ValueError(f"`{name}` cannot change during a fit. Set it before the next one.")
    before = _groups(self)
    self.__dict__.update(params)
    retune(self.optimizer_, before, after := _groups(self))
    self.peak_rates_ = [group["lr"] for group in after]
    for name, callback in self.callbacks_:
        callback.set_params(**self.get_params_for(f"callbacks__{name}"))
    return self


def _groups(net: TrainingLoop) -> list[dict]:
    (groups,), options = net.get_params_for_optimizer("optimizer", net.get_all_learnable_params())
    return [options | group for group in groups]


def _is_object(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return any(map(_is_object, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, str | int | float | type | None)

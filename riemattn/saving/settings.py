"""Reconcile the settings of a saved model with those of the estimator that loads it.

The estimators use this in ``load_params`` and in pickling. Throughout, ``cls`` is the estimator's class.
"""

import dataclasses
from collections.abc import Mapping

from riemattn.inputs.settings import off_values, settings_of, to_builtin
from riemattn.saving.archive import from_bytes
from riemattn.saving.record import Record


def saved_name(cls: type) -> str:
    """Return the name under which ``cls`` is saved: that of the nearest class that defines ``_recipe``.

    A user's subclass can therefore exchange files with the estimator that it derives from.
    """
    return next(base.__name__ for base in cls.__mro__ if "_recipe" in vars(base))


def names_at_default(cls: type, values: Mapping[str, object]) -> list[str]:
    """List the saved settings whose entries in ``values`` equal their defaults in ``cls``."""
    declared = settings_of(cls)
    return [
        name
        for name, value in values.items()
        if name in declared
        and declared[name].scope != "session"
        and to_builtin(value) == to_builtin(declared[name].default)
    ]


def open_record(content: bytes, cls: type, use_safetensors: bool = False) -> Record:
    """Read a record from a file's content, and check that ``cls`` can load it.

    A setting that the file lacks gets its ``off`` value, which gives the behaviour without that setting.
    """
    record = from_bytes(content, use_safetensors)
    if record.estimator != (name := saved_name(cls)):
        raise ValueError(
            f"The file holds a {record.estimator}, not a {name}. Call "
            f"`{record.estimator}().load_params`."
        )
    declared = settings_of(cls)
    if unknown := sorted(record.settings.keys() - declared.keys()):
        raise ValueError(f"The model has the settings {unknown} of a newer riemattn. Upgrade.")
    missing = {
        setting: off
        for setting, off in off_values(cls).items()
        if setting not in record.settings and declared[setting].scope != "session"
    }
    return dataclasses.replace(
        record,
        requested=missing | record.requested,
        defaults=[*missing, *record.defaults],
        settings=missing | record.settings,
    )


def settings_to_adopt(record: Record, cls: type, current: dict[str, object]) -> dict[str, object]:
    """Return the saved settings that the loading estimator should take over.

    These are all the settings that define the model, and the training settings that are still at their
    defaults in ``current``. A training setting that the user has changed is left out.
    """
    at_default = names_at_default(cls, current)
    return {
        name: value
        for name, value in record.requested.items()
        if settings_of(cls)[name].scope == "model" or name in at_default
    }

"""Reconcile the settings of a saved model with those of the estimator that loads it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from riemattn.inputs.settings import off_values, settings_of, to_builtin
from riemattn.saving.archive import from_bytes
from riemattn.saving.record import Record


def saved_name(cls: type) -> str:
    """Name the class that chose the recipe, which a user's subclass shares."""
    return next(base.__name__ for base in cls.__mro__ if "_recipe" in vars(base))


def names_at_default(cls: type, values: Mapping[str, object]) -> list[str]:
    """Name those of some values that are the defaults of a class's settings."""
    declared = settings_of(cls)
    return [
        name
        for name, value in values.items()
        if name in declared
        and declared[name].scope != "session"
        and to_builtin(value) == to_builtin(declared[name].default)
    ]


def open_record(content: bytes, cls: type, use_safetensors: bool = False) -> Record:
    """Read a file's record, check that it is for a class, and switch off later settings."""
    record = from_bytes(content, use_safetensors)
    if record.estimator != (name := saved_name(cls)):
        raise ValueError(
            f"The file holds a {record.estimator}, not a {name}. Call "
            f"`{record.estimator}().load_params`."
        )
    declared = settings_of(cls)
    if unknown := sorted(record.settings.keys() - declared.keys()):
        raise ValueError(f"The model has the settings {unknown} of a newer riemattn. Upgrade.")
    added = {
        setting: off
        for setting, off in off_values(cls).items()
        if setting not in record.settings and declared[setting].scope != "session"
    }
    return dataclasses.replace(
        record,
        requested=added | record.requested,
        defaults=[*added, *record.defaults],
        settings=added | record.settings,
    )


def settings_to_adopt(record: Record, cls: type, current: dict[str, Any]) -> dict[str, Any]:
    """Give a record's settings, except those of training that the user has changed."""
    untouched = names_at_default(cls, current)
    return {
        name: value
        for name, value in record.requested.items()
        if settings_of(cls)[name].scope == "model" or name in untouched
    }

"""Reconcile the settings of a saved model with those of the estimator that loads it."""

import dataclasses
from typing import Any

from riemattn.inputs.settings import plain, settings_of, switched_off
from riemattn.saving.record import Record, is_close


class OtherDefaults(Exception):
    """A checkpoint's run began under another release. The fit starts again as that one did.

    Attributes
    ----------
    kept : dict
        The values of the settings that were left at their defaults.
    cleaning : dict or None
        What its cleaner had learned.
    """

    def __init__(self, kept: dict[str, Any], cleaning: dict[str, Any] | None) -> None:
        self.kept = kept
        self.cleaning = cleaning


def at_default(cls: type, values: dict[str, Any]) -> list[str]:
    """Name those of some values that are the defaults of a class's settings."""
    declared = settings_of(cls)
    return [
        name
        for name, value in values.items()
        if name in declared
        and declared[name].scope != "session"
        and plain(value) == plain(declared[name].default)
    ]


def completed(record: Record, cls: type, name: str) -> Record:
    """Check that a record is for a class of some saved name, and switch off the later settings."""
    if record.estimator != name:
        raise ValueError(
            f"The file holds a {record.estimator}, not a {name}. Call "
            f"`{record.estimator}().load_params`."
        )
    declared = settings_of(cls)
    if unknown := sorted(record.settings.keys() - declared.keys()):
        raise ValueError(f"The model has the settings {unknown} of a newer riemattn. Upgrade.")
    added = {
        setting: off
        for setting, off in switched_off(cls).items()
        if setting not in record.settings and declared[setting].scope != "session"
    }
    return dataclasses.replace(
        record,
        requested=added | record.requested,
        defaults=[*added, *record.defaults],
        settings=added | record.settings,
    )


def adopted(record: Record, cls: type, current: dict[str, Any]) -> dict[str, Any]:
    """Give a record's settings, except those of training that the user has changed."""
    untouched = at_default(cls, current)
    return {
        name: value
        for name, value in record.requested.items()
        if settings_of(cls)[name].scope == "model" or name in untouched
    }


def check_same_run(checkpoint: Record, running: Record, cls: type) -> None:
    """Refuse a checkpoint that is not of the fit that wants to resume from it.

    Raises
    ------
    OtherDefaults
        If the two differ in a setting that neither was given, or in their cleaning.
    """
    changed = [
        name
        for name, value in checkpoint.settings.items()
        if value not in (running.settings[name], "auto")
    ]
    kept = {
        name: checkpoint.settings[name] for name in checkpoint.defaults if name in running.defaults
    }
    both_clean = checkpoint.cleaning and running.cleaning and checkpoint.layout == running.layout
    cleans_otherwise = both_clean and not is_close(checkpoint.cleaning, running.cleaning)
    if kept.keys() & changed or cleans_otherwise:
        raise OtherDefaults(kept, checkpoint.cleaning if both_clean else None)
    differing = [name for name in changed if settings_of(cls)[name].scope == "model"]
    # Another fold of a cross-validation would have trained on this one's test trials.
    has_same_trials = all(
        is_close(getattr(checkpoint, part), getattr(running, part))
        for part in ("layout", "coding", "statistics")
    )
    if differing or not has_same_trials:
        raise ValueError(
            f"The checkpoint is of another run: it differs in {differing or 'its trials'}. "
            "Resume with the same settings and trials, or give the Checkpoint a new `dirname`."
        )

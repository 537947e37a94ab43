"""Tell whether a checkpoint is of the run that wants to resume from it."""

import warnings
from collections.abc import Mapping

import numpy as np

from riemattn.inputs.settings import is_auto, settings_of
from riemattn.inputs.totals import RunningTotals
from riemattn.saving.record import Record, is_close
from riemattn.saving.settings import names_at_default

_REMEDY = "Resume with the same settings and data, or give the Checkpoint a new `dirname`."


def earlier_choices(checkpoint: Record, cls: type, requested: Mapping[str, object]) -> dict:
    """Give a checkpoint's values of the choices that both runs have left to us."""
    left_alone = set(checkpoint.defaults).intersection(names_at_default(cls, requested))
    return {
        name: checkpoint.settings[name]
        for name in left_alone
        if settings_of(cls)[name].scope == "model" or is_auto(requested[name])
    }


def check_same_run(checkpoint: Record, running: Record, cls: type) -> None:
    """Refuse a checkpoint of another model, other trials or other labels, and warn of other weights."""
    differing = [
        name
        for name, value in checkpoint.settings.items()
        if settings_of(cls)[name].scope == "model" and value not in (running.settings[name], "auto")
    ]
    # Another fold of a cross-validation would have trained on this one's test trials.
    has_same_trials = all(
        is_close(getattr(checkpoint, part), getattr(running, part))
        for part in ("layout", "coding", "statistics")
    )
    if differing or not has_same_trials:
        raise _of_another_run(differing or "its trials")
    other = _differences(checkpoint, running)
    if "labels" in other:
        raise _of_another_run("its labels or targets")
    if other:
        warnings.warn(
            f"The checkpoint's run had other {' and '.join(other)} than this one. {_REMEDY}",
            stacklevel=2,
        )


def _differences(checkpoint: Record, running: Record) -> list[str]:
    """Name what came with the trials in one run and not in the other."""
    theirs, ours = RunningTotals(**checkpoint.totals), RunningTotals(**running.totals)
    is_known = np.isin(ours.seen, theirs.seen)
    if not theirs.first_checksums or not ours.first_checksums:
        # Rounding would change every fingerprint, and shuffled labels change only some.
        return ["labels"] if is_known.any() and not is_known.all() else []
    pair = theirs.checksums, ours.checksums
    if checkpoint.provenance["n_calls"] != running.provenance["n_calls"]:
        pair = theirs.first_checksums, ours.first_checksums
    other = [name for name in pair[0] if not is_close(pair[0][name], pair[1][name])]
    # The very same labelled trials may have come in another order.
    return [] if "labels" in other and is_known.all() else other


def _of_another_run(difference: object) -> ValueError:
    return ValueError(f"The checkpoint is of another run: it differs in {difference}. {_REMEDY}")

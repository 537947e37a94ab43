"""Check whether a checkpoint belongs to the fit that is about to resume from it.

The network estimators call this when a fit has skorch's ``LoadInitState``. Throughout, ``cls`` is the
estimator's class.
"""

import warnings
from collections.abc import Mapping

from riemattn.inputs.settings import is_auto, settings_of
from riemattn.inputs.totals import RunningTotals
from riemattn.inputs.training_set import is_among
from riemattn.saving.record import Record, is_close
from riemattn.saving.settings import names_at_default

_ADVICE = "Resume with the same settings and data, or give the Checkpoint a new `dirname`."


def earlier_choices(checkpoint: Record, cls: type, requested: Mapping[str, object]) -> dict:
    """Return the checkpoint's values of the settings that both runs left at their defaults.

    A resumed run adopts these, so that it goes on with the same model even if the defaults have changed.
    Only settings that define the model, or that are ``"auto"`` in ``requested``, are included.
    """
    at_default = set(checkpoint.defaults).intersection(names_at_default(cls, requested))
    return {
        name: checkpoint.settings[name]
        for name in at_default
        if settings_of(cls)[name].scope == "model" or is_auto(requested[name])
    }


def check_same_run(checkpoint: Record, running: Record, cls: type) -> None:
    """Raise an error if the checkpoint has other model settings, trials or labels than the running fit.

    A difference in only the sample weights or the groups causes a warning.
    """
    differing_settings = [
        name
        for name, value in checkpoint.settings.items()
        if settings_of(cls)[name].scope == "model" and value not in (running.settings[name], "auto")
    ]
    # The trials must match too: the checkpoint of another cross-validation fold was trained on this
    # fold's test trials.
    has_same_trials = all(
        is_close(getattr(checkpoint, part), getattr(running, part))
        for part in ("layout", "coding", "statistics")
    )
    if differing_settings or not has_same_trials:
        raise _other_run_error(differing_settings or "its trials")
    differing_arguments = _differing_fit_arguments(checkpoint, running)
    if "labels" in differing_arguments:
        raise _other_run_error("its labels or targets")
    if differing_arguments:
        warnings.warn(
            f"The checkpoint's run had other {' and '.join(differing_arguments)} than this one. {_ADVICE}",
            stacklevel=2,
        )


def _differing_fit_arguments(checkpoint: Record, running: Record) -> list[str]:
    """List which of "labels", "weights" and "groups" differ between the two runs."""
    saved, current = RunningTotals(**checkpoint.totals), RunningTotals(**running.totals)
    is_known = is_among(current.seen, saved.seen)
    if not saved.first_checksums or not current.first_checksums:
        # Without checksums, compare the fingerprints of the labelled trials. A difference in rounding
        # changes all of them, whereas shuffled labels change only some.
        return ["labels"] if is_known.any() and not is_known.all() else []
    before, now = saved.checksums, current.checksums
    if checkpoint.provenance["n_calls"] != running.provenance["n_calls"]:
        before, now = saved.first_checksums, current.first_checksums
    differing = [name for name in before if not is_close(before[name], now[name])]
    # The very same labelled trials may have come in another order.
    return [] if "labels" in differing and is_known.all() else differing


def _other_run_error(difference: object) -> ValueError:
    return ValueError(f"The checkpoint is of another run: it differs in {difference}. {_ADVICE}")

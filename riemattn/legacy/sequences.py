"""Upgrade an ``EpochSequence`` that an earlier release pickled. Its ``__setstate__`` calls this."""

from riemattn.inputs.sequence import Nights
from riemattn.inputs.trials import Trials


def upgraded_nights(nights: Nights) -> Nights:
    """Return ``nights`` with the field ``is_off``, which marks where the electrodes were off.

    Releases before 0.3.0 did not store that field, so it is computed again from the epochs.
    """
    if "is_off" in vars(nights):
        return nights
    fields = dict(vars(nights))
    recording, position = fields.pop("recording"), fields.pop("position")
    return Nights.of_recordings(Trials(**fields), recording, position)

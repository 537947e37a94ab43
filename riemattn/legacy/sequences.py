"""Bring a pickled ``EpochSequence`` of an earlier release up to date."""

from riemattn.inputs.sequence import Nights
from riemattn.inputs.trials import Trials


def upgraded_nights(nights: Nights) -> Nights:
    """Find where the electrodes were off, if the epochs were pickled before 0.3.0 noted that."""
    if "is_off" in vars(nights):
        return nights
    fields = dict(vars(nights))
    recording, position = fields.pop("recording"), fields.pop("position")
    return Nights.of_recordings(Trials(**fields), recording, position)

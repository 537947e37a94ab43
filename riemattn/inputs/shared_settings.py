"""The settings that the networks and the classical estimators both have."""

from riemattn.inputs.rules import BOOLEAN, NONE, POSITIVE, instance, one_of
from riemattn.inputs.settings import setting

SFREQ = setting(
    None,
    POSITIVE | NONE,
    "The sampling rate in Hz. It is read from Epochs when not given.",
    "training",
)
REMOVE_DRIFT = setting(
    True,
    BOOLEAN,
    "Whether to remove a slow trend that swamps a trial. See :doc:`/dirty` for this and the "
    "next three.",
    off=False,
)
REMOVE_HUM = setting(
    True,
    BOOLEAN,
    "Whether to remove mains hum from a trial that has it. This needs the sampling rate.",
    off=False,
)
REPAIR_CHANNELS = setting(
    True,
    BOOLEAN,
    "Whether to rebuild a channel that is flat, wild or marked bad from the others.",
    off=False,
)
MUTE_BURSTS = setting(
    True,
    BOOLEAN,
    "Whether to mute a loud stretch that is unlike the signal, bridge lost packets, and let a "
    "spoilt training trial count for less.",
    off=False,
)
CLASS_WEIGHT = setting(
    None,
    instance("dict", dict) | one_of("balanced") | NONE,
    'How much each label counts. "balanced" gives every class the same total.',
    "training",
)

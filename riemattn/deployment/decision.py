"""What the live decoder gives for each window, and why a window may have no answer."""

import warnings
from typing import Any, NamedTuple, Self

from numpy.typing import NDArray

# The values of a decision's `reason`.
MISSING, FLAT, JUMP = "missing samples", "flat channel", "jump"
OTHER_UNIT, SPOILT = "other unit", "spoilt signal"
_UNIT_ADVICE = (
    "Convert it to the unit of calibration. MNE has volts, and many amplifiers microvolts."
)
_ADVICE = {
    MISSING: "Samples of {channels} are missing. Check the connection to the amplifier.",
    FLAT: "The values of {channels} are flat. Check the electrodes.",
    JUMP: "The values of {channels} jump far more than in calibration, from a loose electrode or "
    f"because the stream has another unit. {_UNIT_ADVICE}",
    OTHER_UNIT: f"Its amplitude shows that the stream has another unit. {_UNIT_ADVICE}",
    SPOILT: "Most of each window is an artefact. Check the electrodes and the reference.",
}
PATIENCE_SECONDS = 2.0  # Beyond the window. A blink or one lost packet is over by then.


class _Values(NamedTuple):
    time: float
    probabilities: NDArray | None
    command: Any
    evidence: NDArray | None = None
    onset: float | None = None


class Decision(_Values):
    """What the decoder makes of one window. It unpacks into its first five attributes.

    Attributes
    ----------
    time : float
        The end of the window, in seconds from the start of the stream or on its timestamps' clock.
    probabilities : ndarray of shape (n_classes,), or None
        Of the window by itself, in the order of ``classes_``. They are NaN if it could not be read.
        A regressor has none.
    command : label, target or None
        The class that is being commanded now, or a regressor's prediction. It is None at rest, in
        doubt, and on a spoilt signal.
    evidence : ndarray of shape (n_classes,), or None
        The probabilities by this window and the earlier ones together.
    onset : float or None
        The mark that it answers, if any. Such a decision commands the most probable class.
    reason : str or None
        Why the window could not be read: "missing samples", "flat channel", "jump" or "other unit".
        With "spoilt signal" it was read, but is not trusted to command. None is a sound window.
    """

    reason: str | None = None

    def with_reason(self, reason: str | None) -> Self:
        """Attach what does not take part in unpacking."""
        self.reason = reason
        return self


class Watchdog:
    """Warns once when a stream has been unusable for some seconds, and again after a recovery."""

    def __init__(self) -> None:
        self.unusable_since: float | None = None
        self.has_warned = False

    def note(self, reason: str | None, channels: list, seconds: float, window: float) -> None:
        """Take the reason of a decision so many seconds into the stream, and the channels at fault."""
        if reason is None:
            self.unusable_since, self.has_warned = None, False
        elif self.unusable_since is None:
            self.unusable_since = seconds
        elif seconds - self.unusable_since >= window + PATIENCE_SECONDS and not self.has_warned:
            self.has_warned = True
            warnings.warn(
                f"The stream has been unusable for several seconds, so nothing is commanded. "
                f"{advice(reason, channels)}",
                stacklevel=2,
            )


def advice(reason: str, channels: list) -> str:
    """Explain a reason in a sentence or two, with its remedy."""
    return _ADVICE[reason].format(channels=f"the channels {channels}")

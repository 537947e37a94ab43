"""The record that ``OnlineDecoder`` returns for each window, and the reasons for a missing command.

The advice that goes into warnings and errors about each reason is here too.
"""

import warnings
from typing import Any, NamedTuple, Self

from numpy.typing import NDArray

# The values of a decision's `reason`.
MISSING, FLAT, JUMP = "missing samples", "flat channel", "jump"
OTHER_UNIT, CORRUPTED = "other unit", "spoilt signal"
_UNIT_ADVICE = (
    "Convert it to the unit of calibration. MNE has volts, and many amplifiers microvolts."
)
_ADVICE = {
    MISSING: "Samples of {channels} are missing. Check the connection to the amplifier.",
    FLAT: "The values of {channels} are flat. Check the electrodes.",
    JUMP: "The values of {channels} jump far more than in calibration, from a loose electrode or "
    f"because the stream has another unit. {_UNIT_ADVICE}",
    OTHER_UNIT: f"Its amplitude shows that the stream has another unit. {_UNIT_ADVICE}",
    CORRUPTED: "Most of each window is an artefact. Check the electrodes and the reference.",
}
# The watchdog waits for one window plus this time, by when a blink or a lost packet has passed.
PATIENCE_SECONDS = 2.0


class _DecisionFields(NamedTuple):
    """The attributes of a ``Decision`` that take part in tuple unpacking."""

    time: float
    probabilities: NDArray | None
    command: Any
    evidence: NDArray | None = None
    onset: float | None = None


class Decision(_DecisionFields):
    """The decoder's result for one window. It unpacks into its first five attributes.

    Attributes
    ----------
    time : float
        The end of the window, in seconds from the start of the stream or on its timestamps' clock.
    probabilities : ndarray of shape (n_classes,), or None
        The class probabilities of this window alone, in the order of ``classes_``. They are NaN if
        the window could not be decoded, and None for a regressor.
    command : label, target or None
        The class that is being commanded now, or a regressor's prediction. It is None for the idle
        class, while the evidence is below ``certainty``, and whenever there is a ``reason``.
    evidence : ndarray of shape (n_classes,), or None
        The class probabilities given this window and the earlier ones together. None for a regressor
        and for a marked window.
    onset : float or None
        The time of the mark that this decision answers, if any. Such a decision commands the most
        probable class, whatever the ``certainty``.
    reason : str or None
        Why the window could not be decoded: "missing samples", "flat channel", "jump" or "other unit".
        With "spoilt signal" it was decoded, but is too corrupted to give a command. None for a usable
        window.
    """

    reason: str | None = None

    def with_reason(self, reason: str | None) -> Self:
        """Set ``reason``, which is not one of the fields of the tuple, and return the decision."""
        self.reason = reason
        return self


class Watchdog:
    """Warns when a stream has been unusable for several seconds, once for each such period."""

    def __init__(self) -> None:
        self.unusable_since: float | None = None
        self.has_warned = False

    def update(self, reason: str | None, channels: list, seconds: float, window: float) -> None:
        """Record the outcome of a decision, and warn if the stream has been unusable for too long.

        Parameters
        ----------
        reason : str or None
            The ``reason`` of the decision.
        channels : list
            The faulty channels, to be named in the warning.
        seconds, window : float
            The start of the window in the stream, and the length of a window, both in seconds.
        """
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
    """Return a sentence or two that explain a decision's ``reason`` and say what the user should check."""
    return _ADVICE[reason].format(channels=f"the channels {channels}")

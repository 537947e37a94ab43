"""The report on cleaned trials, and what follows from it: weights in training, and warnings."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.channel_warnings import warn_of_channels

LEAST_WEIGHT = 0.01  # Above zero, so that a class of spoilt trials is still learned.
# So many of at least so many trials being doubtful is no accident of a few electrodes.
NEARLY_ALL = 0.8
ENOUGH_TO_COMPARE = 5  # Fewer trials may all be doubtful by bad luck.


class Actions(NamedTuple):
    """Which remedies acted on each trial. All have the shape (n_trials,).

    Attributes
    ----------
    drift_removed : ndarray of bool
        Its trend was taken out.
    hum_removed : ndarray of float
        The nominal frequency of the hum that was taken out, 50 or 60, and otherwise 0.
    flat_rebuilt, wild_rebuilt : ndarray of bool
        A channel that was flat or marked bad, or one that was wild, was rebuilt.
    bursts_muted : ndarray of bool
        A loud stretch that is unlike the signal was muted.
    loudness_limited : ndarray of bool
        A stretch that is like the signal, but far louder than in training, was turned down.
    gaps_bridged : ndarray of bool
        The zeros of a lost packet were interpolated.
    """

    drift_removed: NDArray
    hum_removed: NDArray
    flat_rebuilt: NDArray
    wild_rebuilt: NDArray
    bursts_muted: NDArray
    loudness_limited: NDArray
    gaps_bridged: NDArray


class _Judgement(NamedTuple):
    trust: NDArray
    repaired: NDArray
    doubtful: NDArray


class SignalQuality(_Judgement):
    """What a cleaner makes of each trial. It unpacks into its first three attributes.

    Attributes
    ----------
    trust : ndarray of shape (n_trials, n_segments)
        From 0 to 1, in up to 32 equal segments of the trial.
    repaired : ndarray of bool, shape (n_trials, n_channels)
        The channels that were flat, wild or marked bad, and were rebuilt from the others.
    doubtful : ndarray of bool, shape (n_trials,)
        The trials that lost more than the other channels can make up for or most of their trust,
        or that had to be limited.
    actions : Actions
        Which remedies acted.
    """

    actions: Actions

    @classmethod
    def joined(cls, parts: list["SignalQuality"]) -> Self:
        """Put the reports on several sets of trials one after another."""
        actions = Actions(*map(np.concatenate, zip(*(part.actions for part in parts), strict=True)))
        return cls(*map(np.concatenate, zip(*parts, strict=True))).with_actions(actions)

    def with_actions(self, actions: Actions) -> Self:
        """Attach what does not take part in unpacking."""
        self.actions = actions
        return self


def training_weights(quality: SignalQuality) -> NDArray:
    """Give the factor (n_trials,) by which each trial counts in training.

    It is the square of the mean trust, since trust scales amplitudes and an error goes with power.
    A doubtful trial counts half.
    """
    weights = quality.trust.mean(1) ** 2 * np.where(quality.doubtful, 0.5, 1)
    return weights.clip(LEAST_WEIGHT)


def warn_of_quality(quality: SignalQuality, ch_names: list[str] | None) -> None:
    """Warn of lost channels or of another kind of recording.

    The messages hold no counts, so that they repeat exactly and Python shows each once.
    """
    if _is_another_recording(quality):
        warn_of_channels(
            "Nearly every trial{place} is doubtful: the recording differs from that of training, so "
            "the predictions are too. Check the reference, the filters, the order of the channels "
            "and the unit, or fit again on trials like these."
        )
        return
    if not quality.repaired.any():
        return
    lost = np.flatnonzero(quality.repaired.any(0)).tolist()
    names = [ch_names[index] for index in lost] if ch_names else lost
    outcome = (
        "The other channels cannot stand in for them, so those predictions are doubtful."
        if (quality.doubtful & quality.repaired.any(1)).any()
        else "They were repaired from the other channels."
    )
    warn_of_channels(
        "The channels{place} are flat, wild or marked bad in some trials. "
        f"{outcome} Check the electrodes; `inspection.signal_quality` tells which trials.",
        names,
    )


def _is_another_recording(quality: SignalQuality) -> bool:
    """Tell whether nearly all trials are doubtful, and not merely for the loss of an electrode."""
    if len(quality.doubtful) < ENOUGH_TO_COMPARE or quality.doubtful.mean() < NEARLY_ALL:
        return False
    has_no_trust = quality.trust.mean(1) < 0.5
    has_several_wild = quality.actions.wild_rebuilt & (quality.repaired.sum(1) > 1)
    is_explained = quality.repaired.any(1) & ~has_no_trust & ~has_several_wild
    return bool(is_explained.mean() < 0.5)

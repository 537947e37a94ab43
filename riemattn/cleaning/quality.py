"""The report on cleaned trials, and the training weights and warnings that follow from it.

``Cleaner.clean`` returns the report, which users get from ``inspection.signal_quality``. The models and the
live decoders call the two functions. A "remedy" is one cleaning step, and "trust" is a weight from 0 to 1
for a stretch of signal.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.channel_warnings import warn_of_channels
from riemattn.inputs.channels import marked_channels

MIN_WEIGHT = 0.01  # Above zero, so that a class of corrupted trials is still learned.
# If at least this fraction of the trials is doubtful, the recording may differ from training as a whole.
MISMATCH_FRACTION = 0.8
MISMATCH_MIN_TRIALS = 5  # Fewer trials may all be doubtful by bad luck.


class Actions(NamedTuple):
    """Which remedies (cleaning steps) acted on each trial. Every field has the shape (n_trials,).

    Attributes
    ----------
    drift_removed : ndarray of bool
        The trial's slow trend was removed.
    hum_removed : ndarray of float
        The nominal frequency of the hum that was removed, 50 or 60, and otherwise 0.
    flat_rebuilt : ndarray of bool
        A channel that was flat or marked bad was rebuilt.
    wild_rebuilt : ndarray of bool
        A wild channel, which is loud with noise that the others do not share, was rebuilt.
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


class _QualityFields(NamedTuple):
    trust: NDArray
    repaired: NDArray
    doubtful: NDArray


class SignalQuality(_QualityFields):
    """A cleaner's assessment of each trial. It unpacks as ``trust, repaired, doubtful``.

    Attributes
    ----------
    trust : ndarray of shape (n_trials, n_segments)
        How far the signal can be believed, from 0 to 1, in up to 32 equal segments of the trial.
    repaired : ndarray of bool, shape (n_trials, n_channels)
        The channels that were flat, wild or marked bad, and were rebuilt from the others.
    doubtful : ndarray of bool, shape (n_trials,)
        The trials whose lost channels could not be rebuilt reliably, whose mean trust is below a half, or
        whose loudness had to be limited.
    actions : Actions
        Which cleaning steps acted on each trial.
    """

    actions: Actions

    @classmethod
    def concatenate(cls, parts: list["SignalQuality"]) -> Self:
        """Concatenate the reports on several sets of trials."""
        actions = Actions(*map(np.concatenate, zip(*(part.actions for part in parts), strict=True)))
        return cls(*map(np.concatenate, zip(*parts, strict=True))).with_actions(actions)

    def with_actions(self, actions: Actions) -> Self:
        """Set ``actions``, which is not a field of the tuple, and return this report."""
        self.actions = actions
        return self


def training_weights(quality: SignalQuality) -> NDArray:
    """Return the factor (n_trials,) by which to multiply each trial's weight in training.

    It is the square of the mean trust, since trust scales amplitudes and an error is proportional to power.
    A doubtful trial counts half.
    """
    weights = quality.trust.mean(1) ** 2 * np.where(quality.doubtful, 0.5, 1)
    return weights.clip(MIN_WEIGHT)


def warn_of_quality(quality: SignalQuality, ch_names: list[str] | None) -> None:
    """Warn if the recording as a whole differs from training, or else if any channels were rebuilt.

    The messages hold no counts, so that they repeat exactly and Python shows each once.
    """
    if _differs_from_training(quality):
        warn_of_channels(
            "Nearly every trial{place} is doubtful: the recording differs from that of training, so "
            "the predictions are too. Check the reference, the filters, the order of the channels "
            "and the unit, or fit again on trials like these."
        )
        return
    if not quality.repaired.any():
        return
    names = marked_channels(quality.repaired.any(0), ch_names)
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


def _differs_from_training(quality: SignalQuality) -> bool:
    """Check whether nearly all trials are doubtful, and not merely because an electrode was lost."""
    if len(quality.doubtful) < MISMATCH_MIN_TRIALS or quality.doubtful.mean() < MISMATCH_FRACTION:
        return False
    has_low_trust = quality.trust.mean(1) < 0.5
    has_several_wild = quality.actions.wild_rebuilt & (quality.repaired.sum(1) > 1)
    only_lost_electrode = quality.repaired.any(1) & ~has_low_trust & ~has_several_wild
    return bool(only_lost_electrode.mean() < 0.5)

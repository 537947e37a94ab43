"""Detect channels that are flat in training and live in later trials, or the reverse.

``Model`` uses these checks when it learns from further trials, in ``partial_fit`` and ``adapt``. Their
``gains`` (n_channels,) are the inverse amplitudes in training, with zero for a flat channel.
"""

import warnings

import numpy as np
from numpy.typing import NDArray

from riemattn.cleaning.channels import MAX_FLAT_THRESHOLD
from riemattn.cleaning.quality import SignalQuality
from riemattn.inputs.amplitude import rough_amplitude
from riemattn.inputs.channels import marked_channels
from riemattn.inputs.layout import Layout
from riemattn.inputs.trials import Trials


def revived_channels(trials: Trials, gains: NDArray) -> NDArray:
    """Return a mask (n_channels,) of the channels that were flat in training and are now mostly live."""
    amplitudes = np.median(rough_amplitude(trials), 0)
    return (gains == 0) & (amplitudes > 1e-12 * amplitudes.max())


def warn_of_revived_channels(is_revived: NDArray, layout: Layout, outcome: str) -> None:
    """Warn of the channels that :func:`revived_channels` found, and say what ``outcome`` follows."""
    names = marked_channels(is_revived, layout.ch_names)
    warnings.warn(
        f"The channels {names} were flat in the earlier trials, and are live in "
        f"these. {outcome} To learn from every trial and channel, call `fit` on all the trials.",
        stacklevel=2,
    )


def warn_of_flat_channels(cleaned: Trials, gains: NDArray, layout: Layout) -> None:
    """Warn of channels that the model uses, and that are flat in trials it is about to learn from."""
    powers = np.square(rough_amplitude(cleaned) * gains)
    thresholds = MAX_FLAT_THRESHOLD * powers.max(1, keepdims=True).clip(max=1)
    is_flat = (powers <= thresholds).any(0) & (gains > 0)
    if is_flat.any():
        names = marked_channels(is_flat, layout.ch_names)
        warnings.warn(
            f"The channels {names} are flat in some of these trials, and were not "
            "rebuilt. What the model learns from those trials holds only while the channels stay "
            "flat. Leave the trials out, or fit with `repair_channels=True`.",
            stacklevel=2,
        )


def warn_of_rebuilt_channels(quality: SignalQuality, layout: Layout) -> None:
    """Warn of channels that were rebuilt in most trials, where that left the trials doubtful."""
    is_lost = (quality.repaired & quality.doubtful[:, None]).mean(0) > 0.5
    if is_lost.any():
        names = marked_channels(is_lost, layout.ch_names)
        warnings.warn(
            f"The channels {names} are flat, wild or marked bad in most of these "
            "trials, and the others cannot stand in for them. Learning from such trials may make the "
            "model worse. Check the electrodes, or leave the trials out.",
            stacklevel=2,
        )

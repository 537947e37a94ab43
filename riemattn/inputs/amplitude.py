"""Scale every channel to an amplitude near one, whatever its unit, and detect a change of unit.

A channel's amplitude is its median standard deviation over trials, and its gain is the inverse of that.
The cleaner, the classical decoders and the code that prepares a network's inputs scale by these gains, so
that a model does not depend on whether X is in volts or microvolts.
"""

import statistics
import warnings
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from riemattn.inputs.trials import Trials

# Standardised samples are clipped to this many amplitudes. That is far above any brain signal, but
# keeps one artefact from swamping a batch.
CLIP = 30.0
_SAMPLED_VALUES = 2**24  # Amplitudes are estimated from about this many values of X at most.
# A larger change of amplitude means another unit: units differ by a factor of 1,000 or more, and
# subjects by far less.
_OTHER_UNIT_RATIO = 300.0
Array = TypeVar("Array", NDArray, Tensor)


def channel_gains(trials: Trials) -> NDArray:
    """Compute the factors that scale each channel's median standard deviation to one.

    Parameters
    ----------
    trials : Trials, shape (n_trials, n_channels, n_times)
        The training trials.

    Returns
    -------
    ndarray, shape (n_channels,)
        The gains; zero for a channel that is flat, which is ignored from then on.
    """
    amplitude = _typical_amplitude(trials)
    if not amplitude.any():
        raise ValueError("Every channel of X is flat in every trial: there is nothing to learn.")
    is_live = amplitude > 1e-12 * amplitude.max()
    return np.divide(1, amplitude, out=np.zeros_like(amplitude), where=is_live)


def median_gains(gains: list[NDArray]) -> NDArray:
    """Return each channel's median gain (n_channels,) over the recordings in which it is not flat."""
    return np.ma.median(np.ma.masked_equal(gains, 0), 0).filled(0)


def channel_type_gains(trials: Trials) -> NDArray | None:
    """Compute gains (n_channels,) that equalise the types of sensor, or None if there is only one type.

    All channels of a type, such as "eeg" or "mag", get the same gain, which brings their median amplitude
    to that of the first type that is not flat.
    """
    if len(set(trials.kinds or [])) < 2:
        return None
    kinds, amplitude = np.array(trials.kinds), _typical_amplitude(trials)
    medians = np.array([_median_above_zero(amplitude[kinds == kind]) for kind in kinds])
    return np.divide(
        medians[np.argmax(medians > 0)], medians, out=np.ones_like(medians), where=medians > 0
    )


def standardise(trials: Array, gains: NDArray | Tensor) -> Array:
    """Centre, scale and clip trials (n_trials, n_channels, n_times[, n_bands]).

    The trials and the gains (n_channels,) are either both arrays or both tensors.
    """
    values: Any = trials  # Torch accepts `keepdims`, but its type stubs do not.
    values = values - values.mean(2, keepdims=True)
    values *= gains.reshape(-1, *[1] * (values.ndim - 2))
    return values.clip(-CLIP, CLIP)


def rough_amplitude(trials: Trials) -> NDArray:
    """Quickly estimate the amplitudes (n_sampled, n_channels) of up to eight evenly spaced trials."""
    sample = trials.read(slice(None, None, len(trials) // 8 + 1))
    # A signal's range is about five standard deviations.
    return np.ptp(sample, axis=2).reshape(*sample.shape[:2], -1).max(-1) / 5


def warn_of_other_unit(trials: Trials, gains: NDArray) -> None:
    """Warn if trials seem to be in another unit than the training trials that gave the ``gains``."""
    warn_of_amplitude_ratio(rough_amplitude(trials) * gains)


def is_other_unit(ratios: NDArray) -> bool:
    """Check whether amplitudes, as multiples of those in fit, are so far from 1 that the unit differs."""
    return not 1 / _OTHER_UNIT_RATIO < _median_ratio(ratios) < _OTHER_UNIT_RATIO


def warn_of_amplitude_ratio(ratios: NDArray) -> None:
    """Warn if amplitudes, as multiples of those in fit, show that the unit differs."""
    if is_other_unit(ratios):
        ratio = _median_ratio(ratios)
        warnings.warn(
            f"X has about {ratio:.0e} times the amplitude of the trials in fit. If its unit "
            "differs (volts and microvolts, say), convert it: the predictions are meaningless "
            "otherwise.",
            stacklevel=2,
        )


def _median_ratio(ratios: NDArray) -> float:
    """Return the median of the positive ratios, or 1 if every channel is flat."""
    return statistics.median(ratios[ratios > 0].tolist() or [1])


def _typical_amplitude(trials: Trials) -> NDArray:
    """Return each channel's median standard deviation (n_channels,), ignoring flat trials."""
    deviations = []
    for chunk in trials.select(trials.sample(_SAMPLED_VALUES)).chunks():
        # Subtract the first sample, so that a constant has a standard deviation of exactly zero.
        chunk -= chunk[:, :, :1].copy()
        deviations.append(chunk.std(2) if chunk.ndim == 3 else np.sqrt(chunk.var(2).sum(-1)))
    by_channel = np.concatenate(deviations).T
    return np.array([_median_above_zero(channel) for channel in by_channel])


def _median_above_zero(values: NDArray) -> float:
    return np.median(values[values > 0]) if values.any() else 0.0

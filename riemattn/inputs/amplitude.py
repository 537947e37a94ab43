"""Bring every channel to an amplitude near one, whatever its unit."""

import statistics
import warnings
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from riemattn.inputs.trials import Trials

# In typical amplitudes. Far above any brain signal, yet one artefact cannot swamp a batch.
CLIP = 30.0
_SAMPLED_VALUES = 2**24
_SUSPECT_RATIO = 300.0  # Units differ by 1,000 or more, and people by far less.
Array = TypeVar("Array", NDArray, Tensor)


def channel_gains(trials: Trials) -> NDArray:
    """Find what scales each channel's median standard deviation to one.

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
    """Give each channel's median gain (n_channels,) over the recordings in which it is not flat."""
    return np.ma.median(np.ma.masked_equal(gains, 0), 0).filled(0)


def channel_type_gains(trials: Trials) -> NDArray | None:
    """Find the gains (n_channels,) that bring each kind of sensor to the size of the first, if several."""
    if len(set(trials.kinds or [])) < 2:
        return None
    kinds, amplitude = np.array(trials.kinds), _typical_amplitude(trials)
    sizes = np.array([_median_above_zero(amplitude[kinds == kind]) for kind in kinds])
    return np.divide(sizes[np.argmax(sizes > 0)], sizes, out=np.ones_like(sizes), where=sizes > 0)


def standardise(trials: Array, gains: Any) -> Array:
    """Centre, scale and clip trials (n_trials, n_channels, n_times[, n_bands]).

    The trials and the gains (n_channels,) are either both arrays or both tensors.
    """
    values: Any = trials
    values = values - values.mean(2, keepdims=True)
    values *= gains.reshape(-1, *[1] * (values.ndim - 2))
    return values.clip(-CLIP, CLIP)


def rough_amplitude(trials: Trials) -> NDArray:
    """Estimate the amplitude (n_sampled, n_channels) of a few trials, quickly."""
    sample = trials.read(slice(None, None, len(trials) // 8 + 1))
    # A signal's range is about five standard deviations.
    return np.ptp(sample, axis=2).reshape(*sample.shape[:2], -1).max(-1) / 5


def warn_of_other_unit(trials: Trials, gains: NDArray) -> None:
    """Warn if trials are so much larger or smaller than those in fit that their unit must differ."""
    warn_of_amplitude_ratio(rough_amplitude(trials) * gains)


def is_other_unit(ratios: NDArray) -> bool:
    """Tell whether some amplitudes, as multiples of those in fit, can only be of another unit."""
    return not 1 / _SUSPECT_RATIO < _typical(ratios) < _SUSPECT_RATIO


def warn_of_amplitude_ratio(ratios: NDArray) -> None:
    """Warn if they can."""
    if is_other_unit(ratios):
        ratio = _typical(ratios)
        warnings.warn(
            f"X has about {ratio:.0e} times the amplitude of the trials in fit. If its unit "
            "differs (volts and microvolts, say), convert it: the predictions are meaningless "
            "otherwise.",
            stacklevel=2,
        )


def _typical(ratios: NDArray) -> float:
    return statistics.median(ratios[ratios > 0].tolist() or [1])


def _typical_amplitude(trials: Trials) -> NDArray:
    spreads = []
    for chunk in trials.select(trials.sample(_SAMPLED_VALUES)).chunks():
        chunk -= chunk[:, :, :1].copy()  # A constant then has a spread of exactly zero.
        spreads.append(chunk.std(2) if chunk.ndim == 3 else np.sqrt(chunk.var(2).sum(-1)))
    by_channel = np.concatenate(spreads).T
    return np.array([_median_above_zero(each) for each in by_channel])


def _median_above_zero(values: NDArray) -> float:
    return np.median(values[values > 0]) if values.any() else 0.0

"""Record the shape and the metadata of the training trials, and check later trials against them.

The estimators and the cleaner keep a ``Layout`` from ``fit``, and ``read_trials`` checks each later X
against it.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np

from riemattn.inputs.axes import are_matrices
from riemattn.inputs.trials import Trials

MIN_TIMES = 4  # Fewer samples have no spectrum to speak of.
ASSUMED_SFREQ = 128.0  # In Hz. Used by the models that do not require `sfreq`, if it is unknown.

PassBand = tuple[float, float]  # The high-pass and the low-pass frequency, in Hz.


class Layout(NamedTuple):
    """The shape and the metadata of the trials that a model was fitted on.

    Attributes
    ----------
    n_channels, n_times : int
        The size of one trial. For matrices, both are the number of rows.
    ch_names : list of str or None
        The channel names, if known.
    sfreq : float or None
        The sampling rate in Hz, if known.
    tmin : float or None
        The time of a trial's first sample relative to its event, in seconds, if known.
    n_bands : int or None
        The length of the band axis, or None without one.
    are_matrices : bool
        Whether the trials are symmetric matrices rather than signals.
    band : tuple of float, or None
        The pass band of the Epochs in Hz, if known.
    ch_locs : list of list of float, or None
        MNE's ``loc`` of each channel, if every channel has a position.
    """

    n_channels: int
    n_times: int
    ch_names: list[str] | None
    sfreq: float | None
    tmin: float | None = None
    n_bands: int | None = None
    are_matrices: bool = False
    band: tuple[float, float] | None = None
    ch_locs: list[list[float]] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one trial. Any band axis is first for matrices, and last for signals."""
        band_axis = (self.n_bands,) if self.n_bands else ()
        other_axes = (self.n_channels, self.n_times)
        return (*band_axis, *other_axes) if self.are_matrices else (*other_axes, *band_axis)

    @property
    def are_signals(self) -> bool:
        """Whether the trials are plain (channels, times)."""
        return not (self.are_matrices or self.n_bands)

    @classmethod
    def from_trials(
        cls, trials: Trials, sfreq: float | None = None, as_matrices: bool = False
    ) -> "Layout":
        """Return the layout of ``trials``. ``sfreq`` is the user's setting, which must match any Epochs."""
        if sfreq and trials.sfreq and not is_same_rate(sfreq, trials.sfreq):
            raise ValueError(
                f"`sfreq` is {sfreq:g} Hz but the Epochs have a sampling rate of "
                f"{trials.sfreq:g} Hz. Leave `sfreq` out, or resample the Epochs."
            )
        rate = float(sfreq) if sfreq else trials.sfreq
        n_bands = trials.shape[1 if as_matrices else 3] if len(trials.shape) == 4 else None
        n_channels, n_times = trials.shape[-2:] if as_matrices else trials.shape[1:3]
        return cls(
            n_channels,
            n_times,
            trials.ch_names,
            rate,
            trials.tmin,
            n_bands,
            as_matrices,
            trials.band,
        )

    def required_sfreq(self, owner: str) -> float:
        """Return the sampling rate, or raise an error that says that ``owner`` needs it."""
        if self.sfreq is None:
            raise ValueError(
                f"{owner} works in Hz and needs the sampling rate: set `sfreq`, or pass mne.Epochs."
            )
        return self.sfreq

    def has_other_rate(self, expected: float | None) -> bool:
        """Check whether the sampling rate and ``expected`` are both known, and differ by over 3 %."""
        if not expected or not self.sfreq:
            return False
        return not math.isclose(self.sfreq, expected, rel_tol=0.03)

    def warn_of_other_rate(self, expected: float | None) -> None:
        """Warn if the sampling rate differs from the one that a published model's sizes assume."""
        if self.has_other_rate(expected):
            warnings.warn(
                f"These settings assume a sampling rate of {expected:g} Hz, and X has {self.sfreq:g} Hz. "
                "Kernels and tokens are counted in samples, so this is not the published model. "
                f"Resample to {expected:g} Hz, or set `expected_sfreq=None`.",
                stacklevel=2,
            )

    def check(self, trials: Trials, any_length: bool = False) -> None:
        """Raise an error if ``trials`` differ from the training trials in shape or sampling rate.

        Another pass band or ``tmin`` only causes a warning. With ``any_length``, signals may have any
        number of samples.
        """
        if self.are_matrices:
            if trials.shape[1:] != self.shape or not are_matrices(trials):
                raise ValueError(
                    f"The model was fitted on symmetric matrices of the shape {self.shape}; a trial "
                    f"of X has the shape {trials.shape[1:]}. Apply the same transformers as in fit."
                )
            return
        n_channels, n_times = trials.shape[1:3]
        if self.sfreq and trials.sfreq and not is_same_rate(self.sfreq, trials.sfreq):
            raise ValueError(
                f"X has a sampling rate of {trials.sfreq:g} Hz, but sfreq was {self.sfreq:g} Hz "
                f"in fit. Call `epochs.resample({self.sfreq:g})`."
            )
        if n_channels != self.n_channels:
            advice = (
                "The axes look swapped: pass (trials, channels, times), with `X.swapaxes(1, 2)`."
                if n_times == self.n_channels
                else "Pass the same channels in the same order, or fit again."
            )
            raise ValueError(
                f"X has {n_channels} channels, but fit saw {self.n_channels}. {advice}"
            )
        if n_times != self.n_times and not any_length:
            raise ValueError(
                f"X has {n_times} samples a trial, but fit saw {self.n_times}. Cut the same time "
                "window at the same sampling rate, or fit again."
            )
        if trials.shape[3:] != self.shape[2:]:
            raise ValueError(
                f"X has other bands than in fit: a trial has the shape {trials.shape[1:]}, not "
                f"{self.shape}. Apply the same filter bank."
            )
        warn_of_other_band(self.band, trials.band)
        can_compare_tmin = (
            self.tmin is not None and trials.tmin is not None and n_times == self.n_times
        )
        if can_compare_tmin and abs(trials.tmin - self.tmin) > 1 / self.sfreq:  # type: ignore[operator]
            warnings.warn(
                f"The Epochs have `tmin`={trials.tmin:g} s, but those in fit had {self.tmin:g} s. "
                "Cut the same window around the event, or the model looks at the wrong moment.",
                stacklevel=2,
            )


def require_samples(n_times: int, needed: int, purpose: str) -> None:
    """Raise an error, which names the ``purpose``, if trials have fewer than ``needed`` samples."""
    if n_times < needed:
        raise ValueError(
            f"The trials are too short for {purpose}: they have {n_times} samples and need at "
            f"least {needed}. Use longer trials, and check that X is (trials, channels, times)."
        )


def is_same_rate(first: float, second: float) -> bool:
    """Check whether two sampling rates agree to 0.1 %, as rates estimated from timestamps are inexact."""
    return math.isclose(first, second, rel_tol=1e-3)


def warn_of_other_band(fitted: PassBand | None, new: PassBand | None) -> None:
    """Warn if new signals were filtered to another pass band than the signals in fit."""
    if fitted and new and not _is_same_band(fitted, new):
        warnings.warn(
            f"The signals were filtered to {new[0]:g}-{new[1]:g} Hz, but those in fit to "
            f"{fitted[0]:g}-{fitted[1]:g} Hz. Filter them alike, or the predictions may be far off.",
            stacklevel=3,
        )


def warn_of_mixed_bands(bands: list[PassBand]) -> None:
    """Warn if the runs of one call were not all filtered alike."""
    if not all(_is_same_band(bands[0], band) for band in set(bands)):
        listed = ", ".join(f"{low:g}-{high:g}" for low, high in sorted(set(bands)))
        warnings.warn(
            f"The runs were filtered to different bands: {listed} Hz. Filter them alike.",
            stacklevel=3,
        )


def _is_same_band(first: PassBand, second: PassBand) -> bool:
    return bool(np.allclose(first, second, rtol=0.1, atol=0.05))

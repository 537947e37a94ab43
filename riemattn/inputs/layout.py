"""What a fit remembers of its trials, and the check that later trials agree with it."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from riemattn.inputs.axes import are_matrices
from riemattn.inputs.trials import Trials

MIN_TIMES = 4  # Fewer samples have no spectrum to speak of.
ASSUMED_SFREQ = 128.0  # By the models that can do without a sampling rate.

PassBand = tuple[float, float]  # In Hz.


class Layout(NamedTuple):
    """The channels, length, sampling rate and start of trials; None where unknown.

    ``n_bands`` is None without a band axis. Matrices have their size as channels and as times.
    """

    n_channels: int
    n_times: int
    ch_names: list[str] | None
    sfreq: float | None
    tmin: float | None = None
    n_bands: int | None = None
    are_matrices: bool = False
    band: tuple[float, float] | None = None  # The Epochs' pass band in Hz.
    ch_locs: list[list[float]] | None = None  # Each channel's `loc` in MNE, if all have a position.

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one trial."""
        bands, rest = (self.n_bands,) if self.n_bands else (), (self.n_channels, self.n_times)
        return (*bands, *rest) if self.are_matrices else (*rest, *bands)

    @property
    def are_signals(self) -> bool:
        """Whether the trials are plain (channels, times)."""
        return not (self.are_matrices or self.n_bands)

    @classmethod
    def from_trials(
        cls, trials: Trials, sfreq: float | None = None, as_matrices: bool = False
    ) -> "Layout":
        """Describe trials, given the sampling rate that the user stated, if any."""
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
        """Return the sampling rate, to one who cannot do without."""
        if self.sfreq is None:
            raise ValueError(
                f"{owner} works in Hz and needs the sampling rate: set `sfreq`, or pass mne.Epochs."
            )
        return self.sfreq

    def has_other_rate(self, expected: float | None) -> bool:
        """Tell whether the sampling rate is known, and differs from some other by over 3 %."""
        if not expected or not self.sfreq:
            return False
        return not math.isclose(self.sfreq, expected, rel_tol=0.03)

    def warn_of_other_rate(self, expected: float | None) -> None:
        """Warn if the sampling rate is known, and is not that for which a model was sized."""
        if self.has_other_rate(expected):
            warnings.warn(
                f"These settings assume a sampling rate of {expected:g} Hz, and X has {self.sfreq:g} Hz. "
                "Kernels and tokens are counted in samples, so this is not the published model. "
                f"Resample to {expected:g} Hz, or set `expected_sfreq=None`.",
                stacklevel=2,
            )

    def check(self, trials: Trials, any_length: bool = False) -> None:
        """Refuse trials that differ from those seen in ``fit``."""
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
            remedy = (
                "The axes look swapped: pass (trials, channels, times), with `X.swapaxes(1, 2)`."
                if n_times == self.n_channels
                else "Pass the same channels in the same order, or fit again."
            )
            raise ValueError(
                f"X has {n_channels} channels, but fit saw {self.n_channels}. {remedy}"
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
        is_timed = self.tmin is not None and trials.tmin is not None and n_times == self.n_times
        if is_timed and abs(trials.tmin - self.tmin) > 1 / self.sfreq:  # type: ignore[operator]
            warnings.warn(
                f"The Epochs have `tmin`={trials.tmin:g} s, but those in fit had {self.tmin:g} s. "
                "Cut the same window around the event, or the model looks at the wrong moment.",
                stacklevel=2,
            )


def require_samples(n_times: int, needed: int, purpose: str) -> None:
    """Refuse trials that are too short for some purpose."""
    if n_times < needed:
        raise ValueError(
            f"The trials are too short for {purpose}: they have {n_times} samples and need at "
            f"least {needed}. Use longer trials, and check that X is (trials, channels, times)."
        )


def is_same_rate(first: float, second: float) -> bool:
    """Compare sampling rates. Those that were estimated from timestamps differ a little."""
    return math.isclose(first, second, rel_tol=1e-3)


def warn_of_other_band(fitted: PassBand | None, given: PassBand | None) -> None:
    """Warn if signals were filtered otherwise than those in fit."""
    if fitted and given and not _is_same_band(fitted, given):
        warnings.warn(
            f"The signals were filtered to {given[0]:g}-{given[1]:g} Hz, but those in fit to "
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

"""What a fit remembers of its trials, and the check that later trials agree with it."""

import math
from typing import NamedTuple

from riemattn.inputs.trials import Trials


class Layout(NamedTuple):
    """The channels, length and sampling rate of trials; None where unknown."""

    n_channels: int
    n_times: int
    ch_names: list[str] | None
    sfreq: float | None

    @classmethod
    def of(cls, trials: Trials, sfreq: float | None = None) -> "Layout":
        """Describe trials, given the sampling rate that the user stated, if any."""
        if sfreq and trials.sfreq and not _same_rate(sfreq, trials.sfreq):
            raise ValueError(
                f"`sfreq` is {sfreq:g} Hz but the Epochs have a sampling rate of "
                f"{trials.sfreq:g} Hz. Leave `sfreq` out, or resample the Epochs."
            )
        rate = float(sfreq) if sfreq else trials.sfreq
        return cls(trials.shape[1], trials.shape[2], trials.ch_names, rate)

    def required_sfreq(self, owner: str) -> float:
        """Return the sampling rate, to one who cannot do without."""
        if self.sfreq is None:
            raise ValueError(
                f"{owner} works in Hz and needs the sampling rate: set `sfreq`, or pass mne.Epochs."
            )
        return self.sfreq

    def check(self, trials: Trials, any_length: bool = False) -> None:
        """Refuse trials that differ from those seen in ``fit``."""
        n_channels, n_times = trials.shape[1:3]
        if self.sfreq and trials.sfreq and not _same_rate(self.sfreq, trials.sfreq):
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


def require_samples(n_times: int, needed: int, purpose: str) -> None:
    """Refuse trials that are too short for some purpose."""
    if n_times < needed:
        raise ValueError(
            f"The trials are too short for {purpose}: they have {n_times} samples and need at "
            f"least {needed}. Use longer trials, and check that X is (trials, channels, times)."
        )


def _same_rate(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-5)

"""The remedies in their order, on a tensor of trials."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.bursts import Bursts, WindowGains, turned_down
from riemattn.cleaning.channels import Repair
from riemattn.cleaning.drift import Drift, detrended
from riemattn.cleaning.gaps import bridge_gaps
from riemattn.cleaning.hum import MAINS, Hum, power_parts
from riemattn.cleaning.labels import Finding
from riemattn.cleaning.signature import Signature
from riemattn.cleaning.tensors import centred, is_needed, where_needed
from riemattn.cleaning.windows import count_cleaning_windows, window_means
from riemattn.geometry.spectral import sqrtm


@dataclass
class CleanedTrials:
    """Trials on their way through the remedies. What no remedy has set is None.

    Attributes
    ----------
    signals : Tensor, shape (n_trials, n_channels, n_times)
        Centred, and in their own unit.
    levels : Tensor, shape (n_trials, n_channels, 1)
        The means that go with them.
    gaps : Tensor of bool, shape (n_trials, n_times)
        The samples that were bridged.
    mains : Tensor, shape (n_trials,)
        The nominal frequency of the hum that was removed, or zero.
    drifts : Tensor of bool, shape (n_trials,)
        The trials that were detrended.
    flat, wild : Tensor of bool, shape (n_trials, n_channels)
        The channels that were rebuilt.
    windows : WindowGains
        What each is worth.
    """

    signals: Tensor
    levels: Tensor
    gaps: Tensor | None = None
    mains: Tensor | None = None
    drifts: Tensor | None = None
    flat: Tensor | None = None
    wild: Tensor | None = None
    windows: WindowGains | None = None

    @property
    def is_untouched(self) -> bool:
        """Whether no remedy has found anything in any trial."""
        found = (self.gaps, self.mains, self.drifts, self.flat, self.windows)
        return all(each is None for each in found)

    @property
    def trials(self) -> Tensor:
        """The result, with its means."""
        return self.signals + self.levels

    @property
    def trust(self) -> Tensor:
        """In each window (n_trials, n_windows), beside the rest of its trial."""
        n_trials, _, n_times = self.signals.shape
        ones = self.signals.new_ones(n_trials, count_cleaning_windows(n_times))
        trust = self.windows.trust if self.windows else ones
        if self.gaps is None:
            return trust
        return trust * (1 - window_means(self.gaps.double())).clamp_min(1e-6)


@dataclass
class Remedies:
    """What each remedy has learned, or None where it is off. Format 3 lacks the last four.

    Attributes
    ----------
    gains : ndarray of shape (n_channels,)
        Scale each channel, free of drift and hum, to an amplitude of one.
    precision : ndarray of shape (n_channels, n_channels)
        The inverse of their covariance then.
    signature : Signature or None
        Where loudness may be signal.
    bridges_gaps : bool
        Whether to interpolate over lost packets.
    offsets : ndarray of shape (n_channels,), or None
        The mean that a channel is given when its own is lost with a fault.
    findings : list of Finding
        What training showed.
    """

    gains: NDArray
    precision: NDArray
    hum: Hum | None = None
    drift: Drift | None = None
    repair: Repair | None = None
    bursts: Bursts | None = None
    signature: Signature | None = None
    bridges_gaps: bool = False
    offsets: NDArray | None = None
    findings: list[Finding] = field(default_factory=list)

    def __post_init__(self) -> None:
        # Symmetric, so that each whitened signal still belongs to its channel.
        self.whitening = sqrtm(torch.tensor(self.precision, device="cpu"))

    def apply(self, trials: Tensor, gains: NDArray | None = None) -> CleanedTrials:
        """Treat float64 trials (n_trials, n_channels, n_times), each by itself.

        ``gains`` (n_trials, n_channels) are for trials that are not in the unit of training.
        """
        treated = self.filter(trials)
        scale = torch.from_numpy(self.gains if gains is None else gains).unsqueeze(-1)
        signals = scaled = treated.signals * scale
        if self.repair:
            precision = torch.from_numpy(self.precision)
            flat, wild = self.repair.find(signals, precision, self._are_signal_channels)
            if is_needed(lost := flat | wild):
                treated.flat, treated.wild = flat, wild
                signals = self.repair.rebuild(signals, lost)
                treated.levels = torch.where(lost.unsqueeze(2), self._offsets, treated.levels)
        if self.bursts and (windows := self.bursts.judge(self.whitening @ signals, self.is_signal)):
            treated.windows = windows
            signals, added = turned_down(signals, windows)
            treated.levels = treated.levels - torch.where(scale > 0, added / scale, 0)
        if signals is not scaled:
            treated.signals = torch.where(scale > 0, signals / scale, treated.signals)
        return treated

    def might_change(self, trials: Tensor) -> Tensor:
        """Tell, as one boolean and without treating any, whether :meth:`apply` may change some trials."""
        signals, found = centred(trials), [~trials.any(1)]
        if either := self.hum or self.drift:
            parts = power_parts(signals, either.sfreq)
            found += [self.hum.find(parts)[0]] if self.hum else []
            found += [self.drift.find(parts.slow, parts.total)] if self.drift else []
        signals = signals * torch.from_numpy(self.gains).unsqueeze(1)
        found += self.repair.suspects(signals) if self.repair else []
        found += [self.bursts.is_loud(self.whitening @ signals)] if self.bursts else []
        return torch.stack([marks.any() for marks in found]).any()

    def filter(self, trials: Tensor) -> CleanedTrials:
        """Apply the remedies that do not depend on the unit: those for gaps, hum and drift."""
        gaps = None
        if self.bridges_gaps:
            trials, gaps = bridge_gaps(trials)
        treated = CleanedTrials(centred(trials), trials.mean(2, keepdim=True))
        treated.gaps = gaps if gaps is not None and is_needed(gaps) else None
        drift = self.drift if self.drift and self.drift.limit < math.inf else None
        if not (either := self.hum or drift):
            return treated
        parts = power_parts(treated.signals, either.sfreq)
        if self.hum:
            hums, line = self.hum.find(parts)
            if is_needed(hums):
                signals = treated.signals
                treated.signals = where_needed(hums, signals, self.hum.subtract, signals, line)
                treated.mains = signals.new_tensor(MAINS)[line] * hums
                parts = power_parts(treated.signals, either.sfreq)
        if drift and is_needed(drifts := drift.find(parts.slow, parts.total)):
            treated.drifts, marks = drifts, drifts[:, None, None]
            treated.signals = torch.where(
                marks, detrended(treated.signals, drift.sfreq), treated.signals
            )
            treated.levels = torch.where(marks, self._offsets, treated.levels)
        return treated

    def is_signal(self, white: Tensor, gate: Tensor | None = None) -> Tensor:
        """Mark the trials (n_trials,) in which a whitened part may be what is decoded."""
        if not self.signature:
            return white.new_zeros(white.shape[0], dtype=torch.bool)
        return self.signature.explains(white, gate)

    def get_state(self) -> dict[str, Any]:
        """Give plain values and arrays."""
        return asdict(replace(self, findings=[])) | {"findings": list(map(tuple, self.findings))}

    @classmethod
    def from_state(cls, saved: dict[str, Any]) -> Self:
        """Undo :meth:`get_state`."""
        kinds = {
            "hum": Hum,
            "drift": Drift,
            "repair": Repair,
            "bursts": Bursts,
            "signature": Signature,
        }
        parts = {name: kind(**saved[name]) for name, kind in kinds.items() if saved.get(name)}
        findings = [Finding(*each) for each in saved.get("findings", [])]
        return replace(cls(**saved | parts), findings=findings)

    @property
    def _offsets(self) -> Tensor:
        offsets = np.zeros(1) if self.offsets is None else self.offsets
        return torch.from_numpy(offsets).unsqueeze(1)

    def _are_signal_channels(self, signals: Tensor) -> Tensor:
        if not self.signature:
            return signals.new_zeros(signals.shape[:2], dtype=torch.bool)
        return self.signature.explains_channels(self.whitening @ signals)

"""Apply the fitted remedies (cleaning steps) to a tensor of trials, in their fixed order.

The order is lost packets, mains hum, drift, lost channels and bursts. ``learning`` builds ``Remedies``,
``application`` runs it chunk by chunk, and ``deployment.export`` traces it into a graph.
"""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.bursts import Bursts, WindowGains, attenuate_bursts
from riemattn.cleaning.channels import Repair
from riemattn.cleaning.drift import Drift, detrended
from riemattn.cleaning.gaps import bridge_gaps
from riemattn.cleaning.hum import MAINS, Hum, power_parts
from riemattn.cleaning.labels import Finding
from riemattn.cleaning.signature import Signature
from riemattn.cleaning.tensors import any_or_exporting, apply_where, centred
from riemattn.cleaning.windows import count_cleaning_windows, window_means
from riemattn.geometry.spectral import sqrtm
from riemattn.inputs.parts import SavedState


@dataclass
class CleanedTrials:
    """Trials during and after cleaning, with a record of what each remedy did.

    An optional field is None if its remedy is off, or found nothing in any of the trials.

    Attributes
    ----------
    signals : Tensor, shape (n_trials, n_channels, n_times)
        The centred signals, in the unit of the input.
    means : Tensor, shape (n_trials, n_channels, 1)
        The channel means to add back to ``signals``.
    gaps : Tensor of bool, shape (n_trials, n_times)
        The samples that were interpolated.
    hum_frequency : Tensor, shape (n_trials,)
        The nominal frequency of the hum that was removed, or zero.
    has_drift : Tensor of bool, shape (n_trials,)
        The trials that were detrended.
    flat, wild : Tensor of bool, shape (n_trials, n_channels)
        The channels that were rebuilt, because they were flat or loud with noise of their own.
    window_gains : WindowGains
        The weights by which loud windows were turned down.
    """

    signals: Tensor
    means: Tensor
    gaps: Tensor | None = None
    hum_frequency: Tensor | None = None
    has_drift: Tensor | None = None
    flat: Tensor | None = None
    wild: Tensor | None = None
    window_gains: WindowGains | None = None

    @property
    def is_untouched(self) -> bool:
        """Whether no remedy has found anything in any trial."""
        records = (self.gaps, self.hum_frequency, self.has_drift, self.flat, self.window_gains)
        return all(record is None for record in records)

    @property
    def trials(self) -> Tensor:
        """The cleaned trials (n_trials, n_channels, n_times), with their means added back."""
        return self.signals + self.means

    @property
    def trust(self) -> Tensor:
        """A weight from 0 to 1 for each window (n_trials, n_windows), which bursts and gaps lower.

        It compares a window with the rest of its trial, and leaves out ``window_gains.trial_trust``.
        """
        n_trials, _, n_times = self.signals.shape
        ones = self.signals.new_ones(n_trials, count_cleaning_windows(n_times))
        trust = self.window_gains.trust if self.window_gains else ones
        if self.gaps is None:
            return trust
        return trust * (1 - window_means(self.gaps.double())).clamp_min(1e-6)


@dataclass
class Remedies:
    """The fitted remedies, and the scaling that they share.

    The field names, here and in each remedy's dataclass, are the keys of saved files. A field that a saved
    file lacks takes its default.

    Attributes
    ----------
    gains : ndarray of shape (n_channels,)
        The factors that scale each channel to an amplitude of one, after drift and hum are removed. The
        gain is zero for a channel that was flat throughout training.
    precision : ndarray of shape (n_channels, n_channels)
        The inverse covariance of the scaled channels.
    hum, drift, repair, bursts : Hum, Drift, Repair, Bursts, or None
        Each remedy, or None if it is off.
    signature : Signature or None
        The channels and bands in which loudness may be signal.
    bridges_gaps : bool
        Whether to interpolate over lost packets.
    offsets : ndarray of shape (n_channels,), or None
        The typical mean of each channel in training, which replaces the mean of a detrended trial or of a
        rebuilt channel. None stands for zero.
    findings : list of Finding
        The faults that were found in training, and what was decided about each.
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
        """Clean float64 trials (n_trials, n_channels, n_times), each independently of the others.

        ``gains`` (n_trials, n_channels) replace the fitted gains, for trials in another unit than training.
        """
        cleaned = self.filter(trials)
        scale = torch.from_numpy(self.gains if gains is None else gains).unsqueeze(-1)
        signals = scaled = cleaned.signals * scale
        if self.repair:
            precision = torch.from_numpy(self.precision)
            flat, wild = self.repair.find(signals, precision, self._are_signal_channels)
            if any_or_exporting(lost := flat | wild):
                cleaned.flat, cleaned.wild = flat, wild
                signals = self.repair.rebuild(signals, lost)
                cleaned.means = torch.where(lost.unsqueeze(2), self._offsets, cleaned.means)
        if self.bursts and (
            window_gains := self.bursts.judge(self.whitening @ signals, self.is_signal)
        ):
            cleaned.window_gains = window_gains
            signals, burst_offsets = attenuate_bursts(signals, window_gains)
            cleaned.means = cleaned.means - torch.where(scale > 0, burst_offsets / scale, 0)
        if signals is not scaled:
            cleaned.signals = torch.where(scale > 0, signals / scale, cleaned.signals)
        return cleaned

    def might_change(self, trials: Tensor) -> Tensor:
        """Check, as a scalar boolean tensor, whether :meth:`apply` may change any trial.

        It runs only the detectors, so that an exported graph can skip cleaning a batch with no fault.
        """
        signals, masks = centred(trials), [~trials.any(1)]
        if hum_or_drift := self.hum or self.drift:
            parts = power_parts(signals, hum_or_drift.sfreq)
            masks += [self.hum.find(parts)[0]] if self.hum else []
            masks += [self.drift.find(parts.slow, parts.total)] if self.drift else []
        signals = signals * torch.from_numpy(self.gains).unsqueeze(1)
        masks += self.repair.candidates(signals) if self.repair else []
        masks += [self.bursts.is_loud(self.whitening @ signals)] if self.bursts else []
        return torch.stack([mask.any() for mask in masks]).any()

    def filter(self, trials: Tensor) -> CleanedTrials:
        """Apply only the remedies that do not depend on the unit: gaps, hum and drift."""
        gaps = None
        if self.bridges_gaps:
            trials, gaps = bridge_gaps(trials)
        cleaned = CleanedTrials(centred(trials), trials.mean(2, keepdim=True))
        cleaned.gaps = gaps if gaps is not None and any_or_exporting(gaps) else None
        drift = self.drift if self.drift and self.drift.limit < math.inf else None
        if not (hum_or_drift := self.hum or drift):
            return cleaned
        parts = power_parts(cleaned.signals, hum_or_drift.sfreq)
        if self.hum:
            has_hum, line = self.hum.find(parts)
            if any_or_exporting(has_hum):
                signals = cleaned.signals
                cleaned.signals = apply_where(has_hum, signals, self.hum.subtract, signals, line)
                cleaned.hum_frequency = signals.new_tensor(MAINS)[line] * has_hum
                parts = power_parts(cleaned.signals, hum_or_drift.sfreq)
        if drift and any_or_exporting(has_drift := drift.find(parts.slow, parts.total)):
            cleaned.has_drift, mask = has_drift, has_drift[:, None, None]
            cleaned.signals = torch.where(
                mask, detrended(cleaned.signals, drift.sfreq), cleaned.signals
            )
            cleaned.means = torch.where(mask, self._offsets, cleaned.means)
        return cleaned

    def is_signal(self, whitened: Tensor, gate: Tensor | None = None) -> Tensor:
        """Return :meth:`Signature.is_signal` (n_trials,), or all false if there is no signature."""
        if not self.signature:
            return whitened.new_zeros(whitened.shape[0], dtype=torch.bool)
        return self.signature.is_signal(whitened, gate)

    def get_state(self) -> SavedState:
        """Return the fields as nested plain values and arrays, for saving."""
        return asdict(replace(self, findings=[])) | {"findings": list(map(tuple, self.findings))}

    @classmethod
    def from_state(cls, saved: SavedState) -> Self:
        """Rebuild the remedies from the result of :meth:`get_state`."""
        classes = {
            "hum": Hum,
            "drift": Drift,
            "repair": Repair,
            "bursts": Bursts,
            "signature": Signature,
        }
        parts = {
            name: part_class(**saved[name])
            for name, part_class in classes.items()
            if saved.get(name)
        }
        findings = [Finding(*values) for values in saved.get("findings", [])]
        return replace(cls(**saved | parts), findings=findings)

    @property
    def _offsets(self) -> Tensor:
        offsets = np.zeros(1) if self.offsets is None else self.offsets
        return torch.from_numpy(offsets).unsqueeze(1)

    def _are_signal_channels(self, signals: Tensor) -> Tensor:
        if not self.signature:
            return signals.new_zeros(signals.shape[:2], dtype=torch.bool)
        return self.signature.is_signal_by_channel(self.whitening @ signals)

"""The four remedies in their order, on a tensor of trials."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.bursts import Bursts
from riemattn.cleaning.channels import Repair, learn_precision
from riemattn.cleaning.drift import Drift
from riemattn.cleaning.hum import Hum
from riemattn.cleaning.windows import count_windows
from riemattn.inputs.amplitude import channel_gains
from riemattn.inputs.trials import Trials


class Switches(Protocol):
    """The settings that turn the remedies on."""

    remove_drift: bool
    remove_hum: bool
    repair_channels: bool
    mute_bursts: bool


class Treated(NamedTuple):
    """Trials after the remedies, in their own unit."""

    signals: Tensor  # (n_trials, n_channels, n_times)
    changed: Tensor  # (n_trials,)
    lost: Tensor  # (n_trials, n_channels)
    trust: Tensor  # (n_trials, n_windows), beside the rest of the trial
    overall: Tensor  # (n_trials,), beside the training trials


@dataclass
class Remedies:
    """What each remedy has learned, or None where it is off.

    Attributes
    ----------
    gains : ndarray of shape (n_channels,)
        Scale each channel, free of drift and hum, to an amplitude of one.
    precision : ndarray of shape (n_channels, n_channels)
        The inverse of their covariance then.
    """

    gains: NDArray
    precision: NDArray
    hum: Hum | None = None
    drift: Drift | None = None
    repair: Repair | None = None
    bursts: Bursts | None = None

    @classmethod
    def learn(
        cls, trials: Tensor, design: Tensor, sfreq: float | None, on: Switches, groups: NDArray
    ) -> Self:
        """Learn from trials, their design, and ``groups`` (n_trials,) that each have their own unit."""
        remedies, signals = cls(np.empty(0), np.empty(0)), _centred(trials)
        if on.remove_hum:
            remedies.hum = Hum.learn(signals, design, sfreq)
        if on.remove_drift:
            remedies.drift = Drift.learn(remedies.filter(signals)[0], design, sfreq)
        signals, found = remedies.filter(signals)[0], []
        for rows in (np.flatnonzero(groups == label) for label in np.unique(groups)):
            if signals[rows].any():
                found.append(channel_gains(Trials.of(signals[rows].numpy())))
                signals[rows] *= torch.from_numpy(found[-1]).unsqueeze(1)
        found = found or [np.zeros(trials.shape[1])]
        remedies.gains = np.ma.median(np.ma.masked_equal(found, 0), 0).filled(0)
        remedies.precision = (precision := learn_precision(signals)).contiguous().numpy()
        if on.repair_channels:
            remedies.repair = Repair.learn(signals, design, torch.from_numpy(remedies.gains > 0))
            signals = remedies.repair.apply(signals, precision)[0]
        if on.mute_bursts:
            remedies.bursts = Bursts.learn(signals, design, precision)
        return remedies

    def filter(self, trials: Tensor) -> tuple[Tensor, Tensor]:
        """Centre trials and remove hum and drift, and mark (n_trials,) those that had any."""
        signals, changed = _centred(trials), trials.new_zeros(trials.shape[0], dtype=torch.bool)
        for remedy in (self.hum, self.drift):
            if remedy:
                signals, treated = remedy.remove(signals)
                changed = changed | treated
        return signals, changed

    def apply(self, trials: Tensor, gains: NDArray | None = None) -> Treated:
        """Treat float64 trials (n_trials, n_channels, n_times), each by itself."""
        filtered, changed = self.filter(trials)
        scale = torch.from_numpy(self.gains if gains is None else gains).unsqueeze(-1)
        signals = scaled = filtered * scale
        precision, lost = torch.from_numpy(self.precision), torch.zeros_like(trials[..., 0]).bool()
        trust = trials.new_ones(trials.shape[0], count_windows(trials.shape[2]))
        overall = trust[:, 0]
        if self.repair:
            signals, lost = self.repair.apply(signals, precision)
        if self.bursts:
            signals, trust, overall = self.bursts.mute(signals, precision)
        if signals is not scaled:
            filtered = torch.where(scale > 0, signals / scale, filtered)
        return Treated(filtered, changed | lost.any(1) | (trust.amin(1) < 1), lost, trust, overall)

    def saved(self) -> dict[str, Any]:
        """Give plain values and arrays."""
        return asdict(self)

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        """Undo :meth:`saved`."""
        kinds = {"hum": Hum, "drift": Drift, "repair": Repair, "bursts": Bursts}
        return cls(
            **saved | {name: saved[name] and kind(**saved[name]) for name, kind in kinds.items()}
        )


def _centred(trials: Tensor) -> Tensor:
    shifted = trials - trials[..., :1]  # A constant then becomes exactly zero.
    return shifted.sub_(shifted.mean(-1, keepdim=True))

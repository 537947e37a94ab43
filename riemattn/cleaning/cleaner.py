"""Apply the remedies to trials that may not fit in memory, and report on them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.cleaning.evidence import label_groups
from riemattn.cleaning.remedies import Remedies, Switches, Treated
from riemattn.cleaning.windows import count_windows
from riemattn.inputs.amplitude import channel_gains
from riemattn.inputs.sequence import Nights
from riemattn.inputs.trials import Marks, Trials

SAMPLED_VALUES = 2**21
FEWEST_OF_A_CLASS, MOST_OF_A_CLASS = 16, 128
MIN_EPOCHS_FOR_OWN_GAINS = 10
KEPT_BYTES = 2**27
LEAST_CREDIT = 0.01  # Above zero, so that a class of spoilt trials is still learned.


class SignalQuality(NamedTuple):
    """What a model makes of the signal in each trial.

    Attributes
    ----------
    trust : ndarray of shape (n_trials, n_segments)
        From 0 to 1, in up to 32 equal segments of the trial.
    repaired : ndarray of bool, shape (n_trials, n_channels)
        The channels that were flat, wild or marked bad, and were rebuilt from the others.
    doubtful : ndarray of bool, shape (n_trials,)
        The trials that lost more than the other channels can make up for, or most of their trust.
    """

    trust: NDArray
    repaired: NDArray
    doubtful: NDArray


@dataclass
class Cleaner:
    """The first step of a model. With ``by_recording``, each night of a sequence has its own unit."""

    remedies: Remedies | None = None
    by_recording: bool = False

    @classmethod
    def learn(
        cls, trials: Trials, design: NDArray, sfreq: float | None, on: Switches, by_recording: bool
    ) -> Self:
        """Learn from some of the training trials of each class."""
        if not (on.remove_drift or on.remove_hum or on.repair_channels or on.mute_bursts):
            return cls()
        groups = label_groups(design)
        fitting = SAMPLED_VALUES // trials.data[0].size // len(groups)
        count = np.clip(fitting, FEWEST_OF_A_CLASS, MOST_OF_A_CLASS)
        rng = np.random.default_rng(0)  # A stride could fall in step with a fault.
        rows = np.unique(np.concatenate([rng.permutation(group)[:count] for group in groups]))
        by_recording, units = by_recording and isinstance(trials, Nights), np.zeros(len(rows))
        if by_recording and isinstance(trials, Nights):
            units = trials.recording[trials.rows[rows]]
        sample = torch.from_numpy(trials.read(rows)), torch.from_numpy(design[rows]).double()
        return cls(Remedies.learn(*sample, sfreq, on, units), by_recording)

    def clean(self, trials: Trials) -> tuple[Trials, SignalQuality]:
        """Give the treated trials, which carry their trust, and a report on them."""
        n_stored, n_channels = len(trials.data), trials.shape[1]
        trust = np.ones((n_stored, count_windows(trials.shape[2])), np.float32)
        lost, overall = np.zeros((n_stored, n_channels), bool), np.ones(n_stored)
        doubtful = np.zeros(n_stored, bool)
        if (remedies := self.remedies) and not trials.marks:
            needed, gains = self._units(trials, remedies)

            def treat(rows: NDArray) -> Treated:
                chunk = torch.from_numpy(np.ascontiguousarray(trials.data[rows], np.float64))
                return remedies.apply(chunk, None if gains is None else gains[rows])

            data: Any = _Patched(trials.data, treat)
            for rows in (needed.rows[span] for span in needed.spans()):
                data.note(rows, result := treat(rows))
                trust[rows], lost[rows], overall[rows] = result.trust, result.lost, result.overall
                if remedies.repair and lost[rows].any():
                    precision = torch.from_numpy(remedies.precision)
                    doubtful[rows] = remedies.repair.is_doubtful(result.lost, precision)
            cleaned = replace(
                trials,
                data=data if data.changed.any() else trials.data,
                marks=Marks(trust, lost.sum(1) > 0),
                is_slow=data.is_slow,
            )
        else:
            cleaned = trials
        own = trials.rows
        combined = trust[own] * (overall[own] * ~lost[own].all(1))[:, None]
        return cleaned, SignalQuality(combined, lost[own], doubtful[own] | (combined.mean(1) < 0.5))

    def for_recording(self, night: Trials) -> "Cleaner":
        """Make a cleaner that treats plain epochs as if they belonged to a night."""
        if not self.remedies:
            return self
        return Cleaner(replace(self.remedies, gains=self._gains_of(night, self.remedies)))

    def saved(self) -> dict[str, Any] | None:
        """Give plain values and arrays."""
        if not self.remedies:
            return None
        return {"remedies": self.remedies.saved(), "by_recording": self.by_recording}

    @classmethod
    def restored(cls, saved: dict[str, Any] | None) -> Self:
        """Undo :meth:`saved`."""
        return cls(Remedies.restored(saved["remedies"]), saved["by_recording"]) if saved else cls()

    def _units(self, trials: Trials, remedies: Remedies) -> tuple[Trials, NDArray | None]:
        """Give all the trials that a model will read, and any own gains (n_stored, n_channels)."""
        if not isinstance(trials, Nights):
            return trials, None
        nights, gains = list(trials.recordings()), np.tile(remedies.gains, (len(trials.data), 1))
        for night in nights:
            gains[night.rows] = self._gains_of(night, remedies)
        return replace(trials, rows=np.concatenate([night.rows for night in nights])), gains

    def _gains_of(self, night: Trials, remedies: Remedies) -> NDArray:
        if not self.by_recording or len(night) < MIN_EPOCHS_FOR_OWN_GAINS:
            return remedies.gains
        sample = remedies.filter(torch.from_numpy(night.read(night.sample(2**19))))[0].numpy()
        if not sample.any():
            return remedies.gains
        own = channel_gains(Trials.of(sample)) * (remedies.gains > 0)
        unit = np.median(own[own > 0] / remedies.gains[own > 0]) if own.any() else 1
        return np.where(own > 0, own, unit * remedies.gains)


def training_credit(quality: SignalQuality) -> NDArray:
    """Give the factor (n_trials,) by which each trial counts in training.

    It is the square of the mean trust, since trust scales amplitudes and an error goes with power.
    A doubtful trial counts half.
    """
    credit = quality.trust.mean(1) ** 2 * np.where(quality.doubtful, 0.5, 1)
    return credit.clip(LEAST_CREDIT)


def warn_of_lost_channels(quality: SignalQuality, ch_names: list[str] | None) -> None:
    """Name the channels that were repaired, in a message that repeats exactly, and so shows once."""
    if not quality.repaired.any():
        return
    lost = np.flatnonzero(quality.repaired.any(0)).tolist()
    names = [ch_names[index] for index in lost] if ch_names else lost
    outcome = (
        "The other channels cannot stand in for them, so those predictions are doubtful."
        if (quality.doubtful & quality.repaired.any(1)).any()
        else "They were repaired from the other channels."
    )
    warnings.warn(
        f"The channels {names} are flat, wild or marked bad in some trials. {outcome} Check the "
        "electrodes; `inspection.signal_quality` tells which trials.",
        stacklevel=2,
    )


class _Patched:
    """An array of which some rows read as treated. Those that are not kept are treated again."""

    dtype = np.dtype(np.float64)

    def __init__(self, data: NDArray, treat: Callable[[NDArray], Treated]) -> None:
        self.data, self.treat, self.shape = data, treat, data.shape
        self.changed = np.zeros(len(data), bool)
        self.kept: dict[int, NDArray] = {}

    def note(self, rows: NDArray, result: Treated) -> None:
        self.changed[rows] = changed = result.changed.numpy()
        if changed.any() and len(self.kept) * result.signals[0].nbytes < KEPT_BYTES:
            self.kept.update(
                zip(rows[changed].tolist(), result.signals.numpy()[changed], strict=True)
            )

    @property
    def is_slow(self) -> bool:
        return int(self.changed.sum()) > len(self.kept)

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: Any) -> NDArray:
        if np.ndim(rows) == 0:
            return self[np.array([rows])][0]
        chunk = self.data[rows].astype(np.float64)
        is_kept = np.array([row in self.kept for row in rows])
        for index in np.flatnonzero(is_kept):
            chunk[index] = self.kept[rows[index]]
        if (again := self.changed[rows] & ~is_kept).any():
            chunk[again] = self.treat(rows[again]).signals
        return chunk

"""Apply the remedies to any number of trials, a few at a time, and report on them."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.cleaning.patched import Patched
from riemattn.cleaning.quality import Actions, SignalQuality
from riemattn.cleaning.remedies import CleanedTrials, Remedies
from riemattn.cleaning.windows import count_cleaning_windows
from riemattn.inputs.sequence import Nights
from riemattn.inputs.trials import Marks, Trials


class Report:
    """Collects what the remedies do to the stored rows of some trials."""

    def __init__(self, trials: Trials) -> None:
        n_stored, n_channels, n_times = trials.data.shape[:3]
        self.trust = np.ones((n_stored, count_cleaning_windows(n_times)), np.float32)
        self.overall = np.ones(n_stored)
        self.is_off = trials.is_off if isinstance(trials, Nights) else np.zeros(n_stored, bool)
        self.lost = np.zeros((n_stored, n_channels), bool)
        self.doubtful = np.zeros(n_stored, bool)
        self.actions = Actions(*np.zeros((len(Actions._fields), n_stored), bool))
        self.actions = self.actions._replace(hum_removed=np.zeros(n_stored))

    def note(self, rows: NDArray, treated: CleanedTrials, remedies: Remedies) -> None:
        """Enter the result for some rows."""
        actions = self.actions
        self.trust[rows] = treated.trust
        if treated.gaps is not None:
            actions.gaps_bridged[rows] = treated.gaps.any(1)
        if treated.mains is not None:
            actions.hum_removed[rows] = treated.mains
        if treated.drifts is not None:
            actions.drift_removed[rows] = treated.drifts
        if remedies.repair and treated.flat is not None and treated.wild is not None:
            self.lost[rows] = lost = treated.flat | treated.wild
            actions.flat_rebuilt[rows] = treated.flat.any(1)
            actions.wild_rebuilt[rows] = treated.wild.any(1)
            self.doubtful[rows] = remedies.repair.is_doubtful(
                lost, torch.from_numpy(remedies.precision)
            )
        if treated.windows:
            self.overall[rows] = treated.windows.overall
            actions.bursts_muted[rows] = treated.windows.trust.amin(1) < 1
            actions.loudness_limited[rows] = treated.windows.gains.amin(1) < 1

    def has_changed(self, rows: NDArray) -> NDArray:
        """Mark (n_rows,) those on which any remedy has acted."""
        return np.any([action[rows] for action in self.actions], 0)

    def quality(self, rows: NDArray) -> SignalQuality:
        """Sum up for some rows."""
        lost, actions = self.lost[rows], Actions(*(action[rows] for action in self.actions))
        trust = (
            self.trust[rows] * (self.overall[rows] * ~(lost.all(1) | self.is_off[rows]))[:, None]
        )
        doubtful = self.doubtful[rows] | actions.loudness_limited | (trust.mean(1) < 0.5)
        return SignalQuality(trust, lost, doubtful).with_actions(actions)


@torch.inference_mode()
def apply_remedies(
    remedies: Remedies, trials: Trials, needed: Trials, gains: NDArray | None
) -> tuple[Trials, SignalQuality]:
    """Give the treated trials, which carry their trust, and a report on them.

    Parameters
    ----------
    remedies : Remedies
        What to apply.
    trials : Trials
        The trials to report on.
    needed : Trials
        All the rows of the same array that a model will read, such as a night's other epochs.
    gains : ndarray of shape (n_stored, n_channels), or None
        For trials that are not in the unit of training.
    """

    def treat(rows: NDArray) -> CleanedTrials:
        chunk = torch.from_numpy(np.ascontiguousarray(trials.data[rows], np.float64))
        return remedies.apply(chunk, None if gains is None else gains[rows])

    report, data = Report(trials), Patched(trials.data, lambda rows: treat(rows).trials.numpy())
    for rows in (needed.rows[span] for span in needed.spans()):
        if not (treated := treat(rows)).is_untouched:
            report.note(rows, treated, remedies)
            changed = report.has_changed(rows)
            data.patch(rows[changed], treated.trials.numpy()[changed])
    cleaned = replace(trials, marks=Marks(report.trust, np.any(report.lost, 1)))
    if data.changed.any():
        cleaned = replace(cleaned, data=data, is_slow=data.is_slow)  # type: ignore[arg-type]
    return cleaned, report.quality(trials.rows)

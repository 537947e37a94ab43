"""Clean any number of trials in chunks, and report what was done to each.

``Cleaner.clean`` calls :func:`apply_remedies`, directly or through ``piecewise``. A "remedy" is one
cleaning step, and "trust" is a weight from 0 to 1 for a stretch of signal.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.cleaning.patched import PatchedArray
from riemattn.cleaning.quality import Actions, SignalQuality
from riemattn.cleaning.remedies import CleanedTrials, Remedies
from riemattn.cleaning.windows import count_cleaning_windows
from riemattn.inputs.sequence import Nights
from riemattn.inputs.trials import Marks, Trials


class QualityRecorder:
    """Collects, chunk by chunk, what the remedies do to the trials, and builds a ``SignalQuality``.

    Its arrays have one entry for each row of ``trials.data``, and start out as for a trial with no fault.
    """

    def __init__(self, trials: Trials) -> None:
        n_stored, n_channels, n_times = trials.data.shape[:3]
        self.trust = np.ones((n_stored, count_cleaning_windows(n_times)), np.float32)
        self.trial_trust = np.ones(n_stored)
        self.is_off = trials.is_off if isinstance(trials, Nights) else np.zeros(n_stored, bool)
        self.lost = np.zeros((n_stored, n_channels), bool)
        self.doubtful = np.zeros(n_stored, bool)
        self.actions = Actions(*np.zeros((len(Actions._fields), n_stored), bool))
        self.actions = self.actions._replace(hum_removed=np.zeros(n_stored))

    def record(self, rows: NDArray, cleaned: CleanedTrials, remedies: Remedies) -> None:
        """Record what the remedies did to one chunk, which holds the stored rows ``rows``."""
        actions = self.actions
        self.trust[rows] = cleaned.trust
        if cleaned.gaps is not None:
            actions.gaps_bridged[rows] = cleaned.gaps.any(1)
        if cleaned.hum_frequency is not None:
            actions.hum_removed[rows] = cleaned.hum_frequency
        if cleaned.has_drift is not None:
            actions.drift_removed[rows] = cleaned.has_drift
        if remedies.repair and cleaned.flat is not None and cleaned.wild is not None:
            self.lost[rows] = lost = cleaned.flat | cleaned.wild
            actions.flat_rebuilt[rows] = cleaned.flat.any(1)
            actions.wild_rebuilt[rows] = cleaned.wild.any(1)
            self.doubtful[rows] = remedies.repair.is_doubtful(
                lost, torch.from_numpy(remedies.precision)
            )
        if cleaned.window_gains:
            self.trial_trust[rows] = cleaned.window_gains.trial_trust
            actions.bursts_muted[rows] = cleaned.window_gains.trust.amin(1) < 1
            actions.loudness_limited[rows] = cleaned.window_gains.compression.amin(1) < 1

    def has_changed(self, rows: NDArray) -> NDArray:
        """Return a mask (n_rows,) of the ``rows`` on which any remedy has acted."""
        return np.any([action[rows] for action in self.actions], 0)

    def quality(self, rows: NDArray) -> SignalQuality:
        """Return the report for ``rows``. A trial with no working electrode has no trust."""
        lost, actions = self.lost[rows], Actions(*(action[rows] for action in self.actions))
        has_signal = ~(lost.all(1) | self.is_off[rows])
        trust = self.trust[rows] * (self.trial_trust[rows] * has_signal)[:, None]
        doubtful = self.doubtful[rows] | actions.loudness_limited | (trust.mean(1) < 0.5)
        return SignalQuality(trust, lost, doubtful).with_actions(actions)


@torch.inference_mode()
def apply_remedies(
    remedies: Remedies, trials: Trials, with_context: Trials, gains: NDArray | None
) -> tuple[Trials, SignalQuality]:
    """Return the cleaned trials, whose ``marks`` hold their trust, and a report on their quality.

    Parameters
    ----------
    remedies : Remedies
        The fitted cleaning steps.
    trials : Trials
        The trials to return and to report on.
    with_context : Trials
        The rows to clean: a view of the same array that includes every row that a model will read, such
        as the other epochs of a night.
    gains : ndarray of shape (n_stored, n_channels), or None
        The channel gains of each stored row, which replace ``remedies.gains`` if recordings differ in unit.
    """

    def clean_rows(rows: NDArray) -> CleanedTrials:
        chunk = torch.from_numpy(np.ascontiguousarray(trials.data[rows], np.float64))
        return remedies.apply(chunk, None if gains is None else gains[rows])

    recorder = QualityRecorder(trials)
    data = PatchedArray(trials.data, lambda rows: clean_rows(rows).trials.numpy())
    for rows in (with_context.rows[span] for span in with_context.spans()):
        if not (cleaned := clean_rows(rows)).is_untouched:
            recorder.record(rows, cleaned, remedies)
            changed = recorder.has_changed(rows)
            data.patch(rows[changed], cleaned.trials.numpy()[changed])
    result = replace(trials, marks=Marks(recorder.trust, np.any(recorder.lost, 1)))
    if data.changed.any():
        result = replace(result, data=data, is_slow=data.is_slow)  # type: ignore[arg-type]
    return result, recorder.quality(trials.rows)

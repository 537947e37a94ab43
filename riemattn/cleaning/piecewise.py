"""Clean trials whose length differs from the training trials', in pieces of the training length.

``Cleaner.clean`` calls this module because the learned thresholds and bases hold for one length only.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from riemattn.cleaning.application import apply_remedies
from riemattn.cleaning.quality import Actions, SignalQuality
from riemattn.cleaning.remedies import Remedies
from riemattn.inputs.pieces import Pieces
from riemattn.inputs.trials import Marks, Trials


def apply_in_pieces(remedies: Remedies, trials: Trials, size: int) -> tuple[Trials, SignalQuality]:
    """Clean trials of any length with remedies (cleaning steps) learned on trials of ``size`` samples.

    Returns the cleaned trials and a report on them, as :func:`apply_remedies` does.
    """
    n_times = trials.shape[2]
    pieces = Pieces(n_times, size)
    piece_trials = Trials.from_array(pieces.cut(trials.read()))
    cleaned, quality = apply_remedies(remedies, piece_trials, piece_trials, None)

    def in_any_piece(values: NDArray) -> NDArray:
        """Reduce values (n_trials * n_pieces, ...) to the maximum over each trial's pieces."""
        return values.reshape(len(trials), -1, *values.shape[1:]).max(1)

    def join_trust(trust: NDArray) -> NDArray:
        """Join the pieces' trust (weights from 0 to 1) into windows about as long as in training.

        Each window of the whole trial gets the lowest trust among its samples.
        """
        by_sample = trust[:, None, np.arange(size) * trust.shape[1] // size]
        n_windows = max(1, n_times * trust.shape[1] // size)
        starts = np.ceil(np.arange(n_windows) * n_times / n_windows).astype(int)
        return np.minimum.reduceat(pieces.join(by_sample)[:, 0], starts, 1)

    assert cleaned.marks is not None
    marks = Marks(join_trust(cleaned.marks.trust), in_any_piece(cleaned.marks.repaired))
    result = Trials.from_array(pieces.join(cleaned.read()))
    result = replace(result, ch_names=trials.ch_names, sfreq=trials.sfreq, marks=marks)
    trial_quality = SignalQuality(
        join_trust(quality.trust), in_any_piece(quality.repaired), in_any_piece(quality.doubtful)
    )
    return result, trial_quality.with_actions(Actions(*map(in_any_piece, quality.actions)))

"""Clean trials of another length than those in training, as pieces of that length."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from riemattn.cleaning.application import apply_remedies
from riemattn.cleaning.quality import Actions, SignalQuality
from riemattn.cleaning.remedies import Remedies
from riemattn.inputs.pieces import Pieces
from riemattn.inputs.trials import Marks, Trials


def apply_in_pieces(remedies: Remedies, trials: Trials, size: int) -> tuple[Trials, SignalQuality]:
    """Do what ``apply_remedies`` does, with remedies that were learned on ``size`` samples."""
    n_times = trials.shape[2]
    pieces = Pieces(n_times, size)
    cut = Trials.from_array(pieces.cut(trials.read()))
    cleaned, quality = apply_remedies(remedies, cut, cut, None)

    def in_any_piece(marks: NDArray) -> NDArray:
        return marks.reshape(len(trials), -1, *marks.shape[1:]).max(1)

    def in_windows(trust: NDArray) -> NDArray:
        """Give the trust in windows about as long as those of training."""
        by_sample = trust[:, None, np.arange(size) * trust.shape[1] // size]
        n_windows = max(1, n_times * trust.shape[1] // size)
        starts = np.ceil(np.arange(n_windows) * n_times / n_windows).astype(int)
        return np.minimum.reduceat(pieces.joined(by_sample)[:, 0], starts, 1)

    assert cleaned.marks is not None
    marks = Marks(in_windows(cleaned.marks.trust), in_any_piece(cleaned.marks.repaired))
    joined = Trials.from_array(pieces.joined(cleaned.read()))
    joined = replace(joined, ch_names=trials.ch_names, sfreq=trials.sfreq, marks=marks)
    whole = SignalQuality(
        in_windows(quality.trust), in_any_piece(quality.repaired), in_any_piece(quality.doubtful)
    )
    return joined, whole.with_actions(Actions(*map(in_any_piece, quality.actions)))

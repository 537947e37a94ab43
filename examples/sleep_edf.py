"""
Stage Sleep-EDF
===============

Cross-validate SPDTransNet over the sleepers of Sleep-EDF (Kemp et al., 2000), whose stages were
scored by its technicians. MNE downloads about 50 MB a night on the first run.
"""

import mne
import numpy as np
from sklearn.model_selection import GroupKFold, cross_val_score

from riemattn import EpochSequence, SPDTransNetClassifier

EPOCH_SECONDS = 30
WAKE_MARGIN = 60  # Epochs kept before and after sleep: the files span most of a day.
STAGES = {"W": "W", "1": "N1", "2": "N2", "3": "N3", "4": "N3", "R": "REM"}
UNSCORED = "?"


def read_night(signal_file, hypnogram_file):
    """Cut a night into consecutive epochs, and give each its stage or UNSCORED."""
    raw = mne.io.read_raw_edf(signal_file, include=["EEG Fpz-Cz", "EEG Pz-Oz"], verbose="error")
    epochs = mne.make_fixed_length_epochs(raw, EPOCH_SECONDS, preload=True, verbose="error")
    middles = epochs.events[:, 0] / raw.info["sfreq"] + EPOCH_SECONDS / 2
    stages = np.full(len(epochs), UNSCORED, dtype="U3")
    for scoring in mne.read_annotations(hypnogram_file):
        inside = (middles > scoring["onset"]) & (middles < scoring["onset"] + scoring["duration"])
        stages[inside] = STAGES.get(scoring["description"].removeprefix("Sleep stage "), UNSCORED)
    asleep = np.flatnonzero(~np.isin(stages, ["W", UNSCORED]))
    night = slice(max(0, asleep[0] - WAKE_MARGIN), asleep[-1] + WAKE_MARGIN + 1)
    return epochs[night], stages[night]


def cross_validate(files, **settings):
    """Give the macro-F1 of each fold. Unscored epochs serve as context but not as targets."""
    nights, stages = zip(*(read_night(*pair) for pair in files), strict=True)
    sequence, y = EpochSequence(list(nights)), np.concatenate(stages)
    scored = y != UNSCORED
    return cross_val_score(
        SPDTransNetClassifier(random_state=0, **settings),
        sequence[scored],
        y[scored],
        groups=sequence.recording[scored],  # One night a sleeper; with two, group by sleeper.
        cv=GroupKFold(min(5, len(files))),
        scoring="f1_macro",
    )


if __name__ == "__main__":
    files = mne.datasets.sleep_physionet.age.fetch_data(subjects=range(10), recording=[1])
    print(f"Macro-F1: {cross_validate(files, verbose=1).mean():.2f}")

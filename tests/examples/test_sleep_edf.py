import edfio
import numpy as np
import pytest
from numpy.testing import assert_allclose

from examples import sleep_edf
from riemattn.datasets import make_nights

SCORING = [
    ("W", 4),
    ("1", 2),
    ("2", 2),
    ("Movement time", 1),
    ("3", 1),
    ("4", 1),
    ("R", 2),
    ("W", 4),
    ("?", 1),
]


def write_night(folder, seed):
    """Write a pair of files shaped like Sleep-EDF's, and return their paths and the signal."""
    X = make_nights(1, 18, 2, random_state=seed)[0]
    signals = [
        edfio.EdfSignal(
            1e6 * X[:, index].ravel().astype(float), 100, label=label, physical_dimension="uV"
        )
        for index, label in enumerate(["EEG Fpz-Cz", "EEG Pz-Oz"])
    ]
    edfio.Edf([*signals, edfio.EdfSignal(np.arange(540.0), 1, label="Temp rectal")]).write(
        psg := folder / f"{seed}-PSG.edf"
    )
    onsets = 30 * np.cumsum([0] + [count for _, count in SCORING])
    annotations = [
        edfio.EdfAnnotation(
            float(onset), 30 * count, f"Sleep stage {name}" if len(name) == 1 else name
        )
        for onset, (name, count) in zip(onsets, SCORING, strict=False)
    ]
    edfio.Edf([], annotations=annotations).write(hypnogram := folder / f"{seed}-Hypnogram.edf")
    return (psg, hypnogram), X


def test_reading_and_epoching(tmp_path, monkeypatch):
    monkeypatch.setattr(sleep_edf, "WAKE_MARGIN", 1)
    files, X = write_night(tmp_path, 0)
    epochs, stages = sleep_edf.read_night(*files)
    assert " ".join(stages) == "W N1 N1 N2 N2 ? N3 N3 REM REM W"
    assert_allclose(epochs.get_data(), X[3:14], atol=1e-7)


@pytest.mark.filterwarnings("ignore:Nearly every trial is doubtful")
def test_the_whole_example(tmp_path):
    scores = sleep_edf.cross_validate(
        [write_night(tmp_path, seed)[0] for seed in range(2)], max_epochs=1
    )
    assert scores.shape == (2,)
    assert np.isfinite(scores).all()

"""Each tutorial's line for real EEG, on stand-in files that go through the library's own reader."""

import re
from pathlib import Path

import edfio
import mne
import moabb
import numpy as np
import pytest
from scipy.io import savemat

EXAMPLES = Path(__file__).parents[2] / "examples"
FREQUENCY = 15  # Hz, which every tutorial's filter passes.


def run_until(name, stop):
    """Run the start of a tutorial, with its line for real EEG in place of the simulation."""
    source = (EXAMPLES / f"{name}.py").read_text()
    real = re.search(r"``(raws? = .*?)``", source.replace("\n# ", " "))[1]
    source = re.sub(r"(?m)^raws? = .*make_raw.*$", real, source[: source.index(stop)])
    exec(source, variables := {"moabb": moabb})
    return variables


def rhythm_after(onsets, start, stop, sfreq, n_channels):
    """Give microvolts (n_times, n_channels) with a rhythm only from `start` to `stop` after each onset."""
    times = np.arange(onsets[-1] + int(10 * sfreq)) / sfreq
    since = times[:, None] - onsets / sfreq
    is_on = ((since >= start) & (since < stop)).any(1)
    return np.outer(10 * is_on * np.sin(2 * np.pi * FREQUENCY * times), np.ones(n_channels))


def is_all_rhythm(epochs):
    halves = np.array_split(epochs.get_data(), 2, axis=2)
    return all(half.std(2).min() > 0.8 * epochs.get_data().std(2).max() > 0 for half in halves)


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    path = str(tmp_path / "stand-in.mat")
    monkeypatch.setenv(
        "MOABB_DOWNLOAD_PROVIDER", "upstream"
    )  # Or it would look for a mirror first.
    for reader in ("BNCI2014_004", "BNCI2014_009"):
        module = getattr(moabb.datasets, reader).__module__
        monkeypatch.setattr(f"{module}.data_path", lambda *args, **kwargs: [path])
    monkeypatch.setattr(moabb.datasets.Nakanishi2015, "data_path", lambda *args, **kwargs: path)
    return path


def test_motor_imagery_is_cut_during_the_imagery(stand_in):
    onsets = 2500 * np.arange(1, 5)
    run = {"X": rhythm_after(onsets, 3, 6.2, 250, 6), "fs": 250, "trial": onsets, "y": [1, 2, 1, 2]}
    run |= {"classes": np.array(["left hand", "right hand"], object), "age": 30, "gender": "female"}
    savemat(stand_in, {"data": run | {"artifacts": np.zeros(4)}})
    found = run_until("plot_motor_imagery", "# Split by time")
    assert found["epochs"].ch_names == ["C3", "Cz", "C4"]
    assert found["y"].tolist() == [1, 2, 1, 2]
    assert is_all_rhythm(found["epochs"])


def test_p300_is_cut_after_each_flash(stand_in):
    onsets = 512 * np.arange(1, 7)
    X = rhythm_after(onsets, 0, 0.8, 256, 16)
    labels = np.zeros(len(X))
    labels[onsets] = [1, 1, 2, 1, 1, 2]
    channels = "Fz Cz Pz Oz P3 P4 PO7 PO8 F3 F4 FCz C3 C4 CP3 CPz CP4".split()
    names = {"channels": channels, "classes": ["NonTarget", "Target"], "classes_stim": ["a", "b"]}
    run = {"X": X, "y": labels, "y_stim": np.sign(labels)}
    run |= {name: np.array(values, object) for name, values in names.items()}
    savemat(stand_in, {"data": np.array([run, run], object)})
    found = run_until("plot_p300", "# Compare with xDAWN")
    assert found["y"].tolist() == [False, False, True] * 2
    assert is_all_rhythm(found["epochs"])


def test_ssvep_is_cut_during_the_flicker(stand_in):
    trial = rhythm_after(np.array([38]), 0.135, 1.45, 256, 8)[:1114].T
    savemat(stand_in, {"eeg": np.broadcast_to(trial[None, ..., None], (12, 8, 1114, 15))})
    found = run_until("plot_ssvep", "# Compare with band power")
    assert sorted(found["frequencies"]) == list(np.arange(9.25, 15, 0.5))
    assert len(found["y"]) == 180
    assert is_all_rhythm(found["epochs"])


def test_recordings_leave_the_heart_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).normal(size=2500)
    signals = [edfio.EdfSignal(values, 500, label=name) for name in ("EEG Cz", "ECG ECG")]
    for name in (f"Subject{k:02}_{run}.edf" for k in range(24) for run in (1, 2)):
        edfio.Edf(signals).write(name)
    found = run_until("plot_recordings", "raws = [raw.crop")
    assert len(found["raws"]) == len(found["y"])
    assert all(
        isinstance(raw, mne.io.BaseRaw) and raw.ch_names == ["EEG Cz"] for raw in found["raws"]
    )

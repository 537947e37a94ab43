"""The reproduction script, on MOABB's own dataset classes with stand-ins for their files."""

import importlib
from pathlib import Path

import mne
import moabb.datasets
import numpy as np
import pytest

from riemattn.datasets import make_trials

_2A = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz".split()
# The channels, sampling rate, sessions and runs that MOABB's loaders give.
STRUCTURE = {
    "BNCI2014_001": (_2A, 3, 250, ["0train", "1test"], 2),
    "BNCI2014_004": (
        ["C3", "Cz", "C4"],
        3,
        250,
        ["0train", "1train", "2train", "3test", "4test"],
        1,
    ),
    "Nakanishi2015": ("PO7 PO3 POz PO4 PO8 O1 Oz O2".split(), 0, 256, ["0"], 1),
    "MAMEM2": ([f"E{number}" for number in range(1, 257)], 0, 250, ["0"], 5),
}


def stand_in(dataset, subject):
    names, n_eog, sfreq, sessions, n_runs = STRUCTURE[type(dataset).__name__]
    types = ["eeg"] * len(names) + ["eog"] * n_eog + ["stim"]
    info = mne.create_info([*names, *(f"EOG{i + 1}" for i in range(n_eog)), "stim"], sfreq, types)
    codes, step = list(dataset.event_id.values()), int((dataset.interval[1] + 1.5) * sfreq)
    signals = 1e-5 * np.random.default_rng(subject).normal(
        size=(len(types), step * len(codes) + sfreq)
    )
    signals[-1] = 0
    signals[-1, sfreq::step] = codes
    return {
        session: {str(run): mne.io.RawArray(signals.copy(), info) for run in range(n_runs)}
        for session in sessions
    }


@pytest.fixture
def reproduce(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    monkeypatch.setattr(
        moabb.datasets.base.BaseDataset, "_prefetch_nemar_sourcedata", lambda *a, **k: None
    )
    for name in STRUCTURE:
        monkeypatch.setattr(getattr(moabb.datasets, name), "_get_single_subject_data", stand_in)
    return importlib.import_module("reproduce")


@pytest.mark.parametrize(
    ("name", "shape", "counts"),
    [
        ("MAtt/2a", (22, 438), [8, 0, 8]),
        ("CorAtt-mix/mamem", (8, 125), [60, 20, 20]),
        ("fusion/2a", (22, 1000), [8, 0, 8]),
        ("fusion/2b", (3, 1000), [6, 0, 4]),
        ("BiMA-0.75s/nakanishi", (8, 192), [0, 0, 12]),
        ("BiMA-0.3s/mamem", (8, 75), [0, 0, 100]),
    ],
)
def test_trials_and_splits(reproduce, name, shape, counts):
    X, _, session, _ = reproduce.sources.load(row := reproduce.ROWS[name], 1)
    (parts,) = np.array([*reproduce.folds(reproduce.protocol_of(row).split, session, session > 0)])
    assert (X.shape[1:], parts.sum(1).tolist()) == (shape, counts)
    assert (parts.sum(0) == 1).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .* trials are copies of only")
def test_it_runs_reports_and_resumes(reproduce, tmp_path, capsys, monkeypatch):
    names = ["MAtt/2a", "CorAtt-olm/2a", "CorAtt-mix/mamem", "fusion/2b", "BiMA-0.75s/nakanishi"]
    results = tmp_path / "results.jsonl"
    argv = [
        "--only",
        *names,
        *f"--subjects 1 2 --repeats 1 --max-epochs 1 --results {results}".split(),
    ]
    reproduce.main(argv)
    report = capsys.readouterr().out
    assert all(text in report for text in [*names, "74.71", "MAtt/2a - CorAtt-olm/2a", "trial run"])
    assert all(measure in report for measure in ["kappa", "ITR"])

    results.write_text(results.read_text()[:-9])  # As if killed while writing the last record.
    calls, fit = [], reproduce.fit_and_score
    monkeypatch.setattr(
        reproduce, "fit_and_score", lambda *args, **job: calls.append(job) or fit(*args, **job)
    )
    reproduce.main(argv)
    assert len(calls) == 1
    assert report.endswith(capsys.readouterr().out)


def test_2b_is_cut_from_3_4_seconds(reproduce):
    cut = reproduce.protocol_of(reproduce.ROWS["fusion/2b"]).cut
    assert (moabb.datasets.BNCI2014_004().interval[0] + cut.start, cut.seconds) == (3.4, 4)


def test_downloading_goes_through_moabbs_mirror_alone(reproduce, monkeypatch):
    fetched, dataset = [], moabb.datasets.BNCI2014_004
    monkeypatch.setattr(dataset, "_prefetch_nemar_sourcedata", lambda _, each: fetched.extend(each))
    monkeypatch.setattr(dataset, "data_path", lambda *_: pytest.fail("fetched from upstream"))
    reproduce.sources.download("BNCI2014_004", 2)
    assert set(fetched) == {2}


@pytest.mark.parametrize(
    ("name", "n_sessions", "measure", "least"),
    [
        ("MAtt/ern", 5, "AUC", 80),
        ("fusion-spatial-only/seed", 15, "accuracy", 80),
        ("fusion-spatial-only/seed-vig", 1, "correlation", 0.6),
        ("SPDTransNet/mass", 1, "macro-F1", 70),
    ],
)
@pytest.mark.filterwarnings("ignore:These settings assume")
@pytest.mark.slow
def test_trials_that_the_user_has_cut(reproduce, name, n_sessions, measure, least, tmp_path):
    (folder := tmp_path / (row := reproduce.ROWS[name]).dataset).mkdir()
    X, y = make_trials(120, 2, 150, sfreq=150, snr=3, random_state=0)
    for subject, part in enumerate(np.split(np.arange(120), 2), 1):
        session = np.arange(60) * n_sessions // 60 + 1
        np.savez(folder / f"{subject}.npz", X=X[part], y=y[part], session=session, sfreq=150)
    settings = {"max_epochs": 8, "lr": 3e-3, "batch_size": 8, "n_components": 2}
    if row.model == "SPDTransNet":
        settings |= {"width": 36, "hidden_width": 21, "n_groups": 7, "context": 3}
        settings |= {"epoch_layers": 1, "context_layers": 1, "validation_fraction": 0}
    tested, others = next(reproduce.groups_tested(reproduce.protocol_of(row).split, [1, 2]))
    scores = reproduce.fit_and_score("cpu", name, tested, others, 0, settings, str(tmp_path))
    assert scores[measure] > least


def test_the_ends_of_each_test_night_are_not_scored(reproduce):
    is_scored = reproduce.away_from_ends(np.repeat([7, 3], [50, 51]))
    assert np.flatnonzero(is_scored).tolist() == [24, 25, 74, 75, 76]

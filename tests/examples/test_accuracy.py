"""The accuracy benchmark, on a folder of simulated tasks."""

import importlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_limits

BENCHMARKS = Path(__file__).parents[2] / "examples" / "benchmarks"
TASKS = """
from collections import namedtuple
from types import SimpleNamespace

import numpy as np
from sklearn.metrics import accuracy_score

from riemattn.datasets import make_trials

Part = namedtuple("Part", "X y session subject")
TASKS = {"imagery": SimpleNamespace(sfreq=64, score=accuracy_score)}


def splits(name):
    for subject in range(2):
        X, y = make_trials(140, 4, 96, sfreq=64, snr=2, random_state=subject)
        whole = Part(X, y, np.arange(140) >= 40, np.full(140, subject))
        yield tuple(Part(*(field[whole.session == later] for field in whole)) for later in (0, 1))
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    (tmp_path / "tasks.py").write_text(TASKS)
    monkeypatch.syspath_prepend(BENCHMARKS)
    monkeypatch.chdir(tmp_path)
    accuracy, n_threads = importlib.import_module("accuracy"), torch.get_num_threads()

    def run(*flags):
        settings = "{'max_epochs': 10, 'n_filters': 6, 'device': 'cpu'}"
        common = ["--models", "MAtt", "--seeds", "1", "--set", settings]
        monkeypatch.setattr(sys, "argv", ["accuracy.py", str(tmp_path), *common, *flags])
        accuracy.main()
        return [json.loads(line) for line in Path("accuracy.jsonl").read_text().split("\n")[1:]]

    with threadpool_limits():
        yield run
    torch.set_num_threads(n_threads)
    sys.modules.pop("tasks", None)


@pytest.mark.parametrize(
    ("flags", "low", "high"),
    [
        ([], 0.9, 1),
        (["--shuffled"], 0.2, 0.8),
        (["--recenter", "--pretrain"], 0.8, 1),
        (["--calibrate"], 0.8, 1),
    ],
)
@pytest.mark.slow
def test_scores_are_printed_and_not_computed_twice(run, flags, low, high, capsys):
    records = run(*flags)
    score = np.mean([record["score"] for record in records])
    assert len(records) == 2
    assert low <= score <= high
    assert f"| {score:.3f} |" in capsys.readouterr().out
    assert run(*flags) == records


@pytest.mark.slow
def test_the_script_shares_its_fits_among_processes(tmp_path):
    (tmp_path / "tasks.py").write_text(TASKS)
    flags = ["--models", "Classical", "--n-jobs", "2"]
    subprocess.run(
        [sys.executable, BENCHMARKS / "accuracy.py", ".", *flags], cwd=tmp_path, check=True
    )
    assert (tmp_path / "accuracy.jsonl").read_text().count('"score"') == 2


def test_pretraining_never_sees_the_tested_subject(run, tmp_path):
    regimes = importlib.import_module("regimes")
    splits = importlib.import_module("folders").load(tmp_path, "imagery")[1]
    others = regimes.other_subjects(splits + splits, *splits[0])
    assert others.subject.tolist() == [1] * 40
    with pytest.raises(ValueError, match="No subject is left"):
        regimes.other_subjects(splits, splits[0][0], splits[1][1])

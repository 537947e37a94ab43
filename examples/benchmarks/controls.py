"""Measure what attention and training add to each network, on the paradigms of its paper.

``python examples/benchmarks/controls.py FOLDER``, with the development tasks of ``accuracy.py``. No model
here has classical decoders. Finished fits are kept in a file and not run again. It needs the
``benchmark`` extra.
"""

import argparse
import functools
import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from accuracy import measure
from faults import REMEDIES
from folders import load
from measure import use_threads
from results import run_missing
from sklearn.metrics import r2_score
from tables import TITLES, Table

import riemattn

# The task that stands for each paradigm of a network's paper.
TASKS = {
    "MAtt": ["bcic-iv-2b", "ssvep-exo", "p300-speller"],
    "CorAtt": ["bcic-iv-2b", "ssvep-exo", "p300-speller"],
    "BiMA": ["nakanishi"],
    "SpatioTemporalFusion": ["bcic-iv-2b", "occipital-alpha"],
    "SPDTransNet": ["dreams-sleep"],
}
CONTROLS: dict[str, dict[str, Any]] = {
    "The network": {},
    "Uniform attention": {"uniform_attention": True},
    "One epoch": {"max_epochs": 1},
}
CLEANING = dict.fromkeys(REMEDIES, True)


def fit_and_score(
    folder: Path, model: str, task: str, settings: dict[str, Any], seed: int, split: int
) -> dict[str, float]:
    """Run one fit on one thread."""
    use_threads(1)
    warnings.simplefilter("ignore")  # Of the channels that are repaired.
    definition, splits = load(folder, task)
    kind = "Regressor" if definition.score is r2_score else "Classifier"
    if model == "EEGNet":
        from braindecode.models import EEGNet

        make = functools.partial(getattr(riemattn, f"Network{kind}"), EEGNet, **CLEANING)
    else:
        make = functools.partial(getattr(riemattn, model + kind), linear_share=0)
    estimator = make(sfreq=definition.sfreq, random_state=seed, **settings)
    train, test = splits[split]
    X_train, X_test = (
        riemattn.EpochSequence(part.X, part.subject) if model == "SPDTransNet" else part.X
        for part in (train, test)
    )
    return measure(estimator.fit(X_train, train.y), X_test, test.y, definition.score)


def main() -> None:
    """Run what is missing, and print the mean and the standard deviation over the seeds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tables", type=Path, help="a folder to write the table to, as CSV")
    parser.add_argument("--results", type=Path, default=Path("controls.jsonl"))
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    folder = arguments.folder.resolve()

    def cell(model: str, task: str, settings: dict[str, Any]) -> str:
        runs = itertools.product(range(arguments.seeds), range(len(load(folder, task)[1])))
        jobs = [
            {"model": model, "task": task, "settings": settings, "seed": seed, "split": split}
            for seed, split in runs
        ]
        work = functools.partial(fit_and_score, folder)
        records = run_missing(arguments.results, jobs, work, arguments.n_jobs)
        by_seed = np.reshape([each["score"] for each in records], (arguments.seeds, -1)).mean(1)
        return f"{by_seed.mean():.3f} ± {by_seed.std(ddof=min(1, len(by_seed) - 1)):.3f}"

    rows = [
        [TITLES.get(model, model), task]
        + [cell(model, task, settings) for settings in CONTROLS.values()]
        + [cell("EEGNet", task, {})]
        for model, tasks in TASKS.items()
        for task in tasks
    ]
    Table("controls", ["Network", "Task", *CONTROLS, "EEGNet"], rows).show(arguments.tables)


if __name__ == "__main__":
    main()

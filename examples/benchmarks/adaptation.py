"""Score a model that was trained on other people, before and after ``adapt``.

``python examples/benchmarks/adaptation.py FOLDER``, with the development tasks of ``accuracy.py``.
"""

import argparse
import copy
from pathlib import Path
from typing import Any

import numpy as np
from accuracy import import_tasks, measure
from measure import use_threads
from tables import Table

import riemattn

# How many of a person's first trials of each class to adapt on; None for all but the last run.
CALIBRATION = {"physionet-pooled": None, "nakanishi": 1, "p300-speller": None, "bcic-iv-2b": 10}


def calibration_trials(own: Any, count: int | None) -> np.ndarray:
    """Mark (n_trials,) the trials of one person to adapt on."""
    if count is None:
        return own.session < own.session.max()
    return np.array([np.sum(own.y[:k] == label) < count for k, label in enumerate(own.y)])


def scores(tasks: Any, task: str, model: str) -> np.ndarray:
    """Give the mean scores (3,) unadapted, adapted without labels, and adapted with them."""
    data, definition, rows = tasks.trials(task), tasks.TASKS[task], []
    for tested in np.array_split(np.unique(data.subject), 3):
        train = data.where(~np.isin(data.subject, tested))
        fitted = getattr(riemattn, f"{model}Classifier")(sfreq=definition.sfreq, random_state=0)
        fitted.fit(train.X, train.y)
        for own in (data.where(data.subject == subject) for subject in tested):
            first = calibration_trials(own, CALIBRATION[task])
            adapted = [copy.deepcopy(fitted).adapt(own.X[first], y) for y in (None, own.y[first])]
            test = own.X[~first], own.y[~first], definition.score
            rows.append([measure(each, *test)["score"] for each in (fitted, *adapted)])
    return np.mean(rows, 0)


def main() -> None:
    """Run the tasks."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", default="MAtt")
    parser.add_argument("--tasks", nargs="+", choices=CALIBRATION, default=list(CALIBRATION))
    parser.add_argument("--tables", type=Path, help="a folder to write the table to, as CSV")
    arguments = parser.parse_args()
    use_threads(1)
    tasks = import_tasks(arguments.folder.resolve())
    rows = [
        [task, *(f"{score:.3f}" for score in scores(tasks, task, arguments.model))]
        for task in arguments.tasks
    ]
    header = ["Task", "Unadapted", "Without labels", "With labels"]
    Table("adaptation", header, rows).show(arguments.tables)


if __name__ == "__main__":
    main()

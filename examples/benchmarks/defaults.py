"""Time the default models beside pyriemann's pipeline: fits, and one trial's prediction.

Run it on an idle machine: ``python examples/benchmarks/defaults.py FOLDER``, with the development
tasks of ``accuracy.py``. Every figure is on one thread, and the contenders take turns.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accuracy import MODELS
from folders import load
from measure import race, use_threads
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from tables import TITLES, Table

import riemattn
from riemattn.deployment import export_program

TASKS = ["bcic-iv-2b", "p300-speller", "physionet-few"]
N_CALLS = 200


def contender(name: str, sfreq: float) -> Any:
    """Make a default classifier, or pyriemann's pipeline."""
    if name == "pyriemann":
        return make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())
    if name == "Classical":
        return riemattn.ClassicalClassifier(sfreq=sfreq)
    return getattr(riemattn, f"{name}Classifier")(sfreq=sfreq, device="cpu", random_state=0)


def fit_times(folder: Path, task: str, names: list[str]) -> tuple[list[Any], list[str]]:
    """Fit each model on the first split of a task, and give the models and the seconds."""
    definition, ((train, _), *_) = load(folder, task)
    models = [contender(name, definition.sfreq) for name in names]
    seconds = race(*(partial(model.fit, train.X, train.y) for model in models), repeats=1)
    return models, [f"{each:.2f}" for each in seconds]


def latencies(folder: Path, task: str, models: list[Any], matt: Any) -> list[str]:
    """Give each model's median and 99th percentile, in ms, on one trial; then exported MAtt's."""
    _, ((_, test), *_) = load(folder, task)
    program = export_program(matt).module()
    predictors = [model.predict_proba for model in models]
    predictors.append(lambda trial: program(torch.from_numpy(trial)))
    seconds = np.empty((len(predictors), N_CALLS))
    for calls in np.split(np.arange(N_CALLS), 10):
        for predict, own in zip(predictors, seconds, strict=True):
            for call in calls:
                trial, start = test.X[call % len(test.X)][None], time.perf_counter()
                predict(trial)
                own[call] = time.perf_counter() - start
    return [f"{a:.1f} / {b:.1f}" for a, b in 1e3 * np.percentile(seconds, [50, 99], axis=1).T]


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tables", type=Path, help="a folder to write the tables to, as CSV")
    arguments = parser.parse_args()
    use_threads(1)
    warnings.filterwarnings("ignore", "The channels")
    folder, names = arguments.folder.resolve(), ["pyriemann", "Classical", *MODELS]
    fits, predictions = [], []
    for task in TASKS:
        models, seconds = fit_times(folder, task, names)
        fits.append(seconds)
        predictions.append(latencies(folder, task, models, models[names.index("MAtt")]))
    titles = [TITLES.get(name, name) for name in names]
    for name, corner, labels, columns in [
        ("fits", "Seconds", titles, fits),
        ("latency", "Median / 99th percentile (ms)", [*titles, "MAtt, exported"], predictions),
    ]:
        rows = [list(cells) for cells in zip(labels, *columns, strict=True)]
        Table(name, [corner, *TASKS], rows).show(arguments.tables)


if __name__ == "__main__":
    main()

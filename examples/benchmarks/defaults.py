"""Time the default models beside pyriemann's pipeline: fits, and one trial's prediction.

Run it on an idle machine: ``python examples/benchmarks/defaults.py FOLDER``, with the development
tasks of ``accuracy.py``. Every figure is on one thread, and the contenders take turns.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accuracy import MODELS, load
from measure import race, use_threads
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy.signal import resample_poly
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


def fits(folder: Path) -> Iterator[list[str]]:
    """Compare pairs of fits, on the first split of a task."""

    def fit(name: str, task: str, factor: int = 1) -> partial:
        definition, ((train, _), *_) = load(folder, task)
        X = resample_poly(train.X, factor, 1, axis=-1)
        return partial(contender(name, factor * definition.sfreq).fit, X, train.y)

    def row(title: str, own: partial, other: partial) -> list[str]:
        first, second = race(own, other, repeats=2)
        return [title, f"{first:.2f} s", f"{first / second:.1f} times as long"]

    few, imagery = "physionet-few", "bcic-iv-2b"
    for name in ("Classical", "MAtt", "BiMA"):
        yield row(f"{name} on {few}, against pyriemann", fit(name, few), fit("pyriemann", few))
    many = "physionet-pooled"
    yield row(
        f"Classical on {many}, against pyriemann", fit("Classical", many), fit("pyriemann", many)
    )
    title = f"MAtt on {imagery} at 1,000 Hz, against 125 Hz"
    yield row(title, fit("MAtt", imagery, 8), fit("MAtt", imagery))


def latencies(folder: Path, task: str, names: list[str]) -> list[str]:
    """Give each model's median and 99th percentile, in ms, on one trial; then exported MAtt's."""
    definition, ((train, test), *_) = load(folder, task)
    models = [contender(name, definition.sfreq).fit(train.X, train.y) for name in names]
    program = export_program(models[names.index("MAtt")]).module()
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
    Table("fits", ["Default fit", "Time", "Beside the other"], list(fits(folder))).show(
        arguments.tables
    )
    columns = [latencies(folder, task, names) for task in TASKS]
    titles = [*(TITLES.get(name, name) for name in names), "MAtt, exported"]
    rows = [list(cells) for cells in zip(titles, *columns, strict=True)]
    Table("latency", ["Median / 99th percentile (ms)", *TASKS], rows).show(arguments.tables)


if __name__ == "__main__":
    main()

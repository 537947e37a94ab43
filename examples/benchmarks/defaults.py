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
from accuracy import MODELS, load
from measure import race, use_threads
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy.signal import resample_poly
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from tables import TITLES, Table

import riemattn

TASKS = ["bcic-iv-2b", "p300-speller", "physionet-few"]
N_CALLS = 500


def contender(name: str, sfreq: float) -> Any:
    """Make a default classifier, or pyriemann's pipeline."""
    if name == "pyriemann":
        return make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())
    return getattr(riemattn, f"{name}Classifier")(sfreq=sfreq, device="cpu", random_state=0)


def fits(folder: Path) -> Iterator[list[str]]:
    """Compare pairs of fits, on the first split of a task."""

    def fit(name: str, task: str, factor: int = 1) -> partial:
        definition, ((train, _), *_) = load(folder, task)
        X = resample_poly(train.X, factor, 1, axis=-1)
        return partial(contender(name, factor * definition.sfreq).fit, X, train.y)

    def row(title: str, own: partial, other: partial) -> list[str]:
        first, second = race(own, other, repeats=2)
        return [title, f"{first:.2f} s", f"{first / second:.1f}"]

    few, imagery = "physionet-few", "bcic-iv-2b"
    yield row(f"MAtt on {few}, against pyriemann", fit("MAtt", few), fit("pyriemann", few))
    title = f"MAtt on {imagery} at 1,000 Hz, against 125 Hz"
    yield row(title, fit("MAtt", imagery, 8), fit("MAtt", imagery))
    for task in (imagery, "ssvep-exo", "nakanishi", few):
        yield row(f"BiMA on {task}, against MAtt", fit("BiMA", task), fit("MAtt", task))


def latencies(folder: Path, task: str, names: list[str]) -> list[str]:
    """Give each model's median and 99th percentile, in ms, of ``predict_proba`` on one trial."""
    definition, ((train, test), *_) = load(folder, task)
    models = [contender(name, definition.sfreq).fit(train.X, train.y) for name in names]
    seconds = np.empty((len(models), N_CALLS))
    for calls in np.split(np.arange(N_CALLS), 10):
        for model, own in zip(models, seconds, strict=True):
            for call in calls:
                trial, start = test.X[call % len(test.X)][None], time.perf_counter()
                model.predict_proba(trial)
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
    folder, names = arguments.folder.resolve(), ["pyriemann", *MODELS]
    Table("fits", ["Default fit", "Time", "Ratio"], list(fits(folder))).show(arguments.tables)
    columns = [latencies(folder, task, names) for task in TASKS]
    rows = [[TITLES.get(name, name), *cells] for name, *cells in zip(names, *columns, strict=True)]
    Table("latency", ["Median / 99th percentile (ms)", *TASKS], rows).show(arguments.tables)


if __name__ == "__main__":
    main()

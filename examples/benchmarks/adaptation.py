"""Score a model of other people on a new person, before and after ``adapt``.

``python examples/benchmarks/adaptation.py FOLDER``. The folder has the development tasks of
``accuracy.py``, and a ``transfer.py`` whose ``new_people(task)`` yields the other people's trials
with a list of each new person's calibration and test trials. The regression tasks need no such file.
"""

import argparse
import importlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from accuracy import measure
from folders import import_tasks
from measure import use_threads
from pyriemann.estimation import Covariances, XdawnCovariances
from pyriemann.tangentspace import TangentSpace
from pyriemann.transfer import TLCenter, encode_domains
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from tables import Table

import riemattn

PHASE_LOCKED = ("nakanishi", "p300-speller")  # There pyriemann needs xDAWN's covariances.
REGRESSION_TASKS = ("anaesthesia", "occipital-alpha")
N_CALIBRATION_EPOCHS = 12


def ours(name: str, task: str, sfreq: float, source: Any, people: list) -> Iterator[Iterator]:
    """For each person, yield the model unadapted, adapted without labels, and adapted with them."""
    seed = {} if name == "Classical" else {"random_state": 0}
    model = getattr(riemattn, f"{name}Classifier")(sfreq=sfreq, align=True, **seed)
    model.fit(source.X, source.y, groups=source.subject)

    def stages(own: Any) -> Iterator:
        yield model.reset_adaptation()
        yield model.adapt(own.X)
        yield model.adapt(own.X, own.y)

    return (stages(calibration) for calibration, _ in people)


def pyriemanns(name: str, task: str, sfreq: float, source: Any, people: list) -> Iterator[Iterator]:
    """Do the same with TLCenter, the tangent space and a logistic regression."""
    estimate = XdawnCovariances(2, estimator="oas") if task in PHASE_LOCKED else Covariances("oas")
    matrices = estimate.fit_transform(source.X, source.y)
    domains = source.subject.astype(str)

    def last_steps() -> Any:
        return make_pipeline(TangentSpace(), LogisticRegression(max_iter=1000))

    plain = make_pipeline(estimate, last_steps().fit(matrices, source.y))
    _, coded = encode_domains(matrices, source.y, domains)
    centred = TLCenter("").fit_transform(matrices, coded)
    unlabelled = last_steps().fit(centred, source.y)
    tangent = unlabelled[0]  # Everybody is centred on the identity, so its reference can stay.
    vectors = tangent.transform(centred)

    def stages(own: Any) -> Iterator:
        yield plain
        given, own_coded = encode_domains(estimate.transform(own.X), own.y, ["new"] * len(own.y))
        centre = TLCenter("new").fit(given, own_coded)
        yield make_pipeline(estimate, centre, unlabelled)
        # The person's own trials count as much as all the others together.
        weights = np.r_[np.ones(len(centred)), np.full(len(given), len(centred) / len(given))]
        joined = np.concatenate([vectors, tangent.transform(centre.transform(given))])
        labelled = last_steps()[1].fit(joined, np.r_[source.y, own.y], sample_weight=weights)
        yield make_pipeline(estimate, centre, tangent, labelled)

    return (stages(calibration) for calibration, _ in people)


def scores(tasks: Any, task: str, name: str) -> np.ndarray:
    """Give the mean scores (3,) over the new people."""
    definition, rows = tasks.TASKS[task], []
    adapt = pyriemanns if name == "pyriemann" else ours
    for source, people in importlib.import_module("transfer").new_people(task):
        by_person = adapt(name, task, definition.sfreq, source, people)
        for models, (_, test) in zip(by_person, people, strict=True):
            rows.append(
                [measure(each, test.X, test.y, definition.score)["score"] for each in models]
            )
    return np.mean(rows, 0)


def regression_scores(tasks: Any, task: str, name: str) -> list[float]:
    """Give the R2 over the second halves of all the new people's recordings.

    The model is unadapted, adapted to the first epochs, adapted to epochs from all over the first
    half, and adapted to those with one standard deviation added to each of the person's targets.
    """
    seed = {} if name == "Classical" else {"random_state": 0}
    model = getattr(riemattn, f"{name}Regressor")(sfreq=tasks.TASKS[task].sfreq, **seed)
    truths, predictions = [], []
    for source, others in tasks.splits(task):
        model.fit(source.X, source.y, groups=source.subject)
        for subject in np.unique(others.subject):
            own = others.where(others.subject == subject)
            half, early = len(own.y) // 2, np.arange(N_CALIBRATION_EPOCHS)
            spread = np.linspace(0, half - 1, N_CALIBRATION_EPOCHS).astype(int)
            found = [model.reset_adaptation().predict(own.X[half:])]
            for rows, offset in [(early, 0), (spread, 0), (spread, source.y.std())]:
                model.reset_adaptation().adapt(own.X[rows], own.y[rows] + offset)
                found.append(model.predict(own.X[half:]) - offset)
            truths.append(own.y[half:])
            predictions.append(found)
    return [r2_score(np.concatenate(truths), each) for each in np.concatenate(predictions, 1)]


def classification_table(tasks: Any, names: list[str], models: list[str]) -> Table:
    """Give a row for each task, and one for their mean."""
    found = np.array([[scores(tasks, task, model) for model in models] for task in names])
    rows = [
        [task, *map(cell_of, row)]
        for task, row in zip([*names, "mean"], [*found, found.mean(0)], strict=True)
    ]
    return Table("adaptation", ["Unadapted / without labels / with labels", *models], rows)


def regression_table(tasks: Any, names: list[str], models: list[str]) -> Table:
    """Give a row for each task. pyriemann has no counterpart to `adapt` for a regressor."""
    models = [model for model in models if model != "pyriemann"]
    rows = [
        [task, *(cell_of(regression_scores(tasks, task, model)) for model in models)]
        for task in names
    ]
    header = ["Unadapted / early / spread / spread, with an offset", *models]
    return Table("adaptation-regression", header, rows)


def cell_of(stages: Any) -> str:
    """Join the scores at the stages of adaptation."""
    return " / ".join(f"{score:.3f}" for score in stages)


def main() -> None:
    """Run the tasks."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--models", "--model", nargs="+", default=["Classical", "MAtt", "pyriemann"]
    )
    parser.add_argument("--tasks", nargs="+")
    parser.add_argument("--tables", type=Path, help="a folder to write the table to, as CSV")
    arguments = parser.parse_args()
    use_threads(1)
    warnings.simplefilter("ignore")  # Of the channels that are repaired.
    tasks = import_tasks(arguments.folder.resolve())
    every = [*importlib.import_module("transfer").CALIBRATION, *REGRESSION_TASKS]
    names = arguments.tasks or every
    if classified := [name for name in names if name not in REGRESSION_TASKS]:
        classification_table(tasks, classified, arguments.models).show(arguments.tables)
    if regressed := [name for name in names if name in REGRESSION_TASKS]:
        regression_table(tasks, regressed, arguments.models).show(arguments.tables)


if __name__ == "__main__":
    main()

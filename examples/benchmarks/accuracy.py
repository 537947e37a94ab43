"""Score every model, and the usual classical methods as peers, on a folder of fixed tasks.

``python examples/benchmarks/accuracy.py`` downloads public datasets through MOABB. For other tasks
name a folder. Its ``tasks.py`` gives ``TASKS``, a
dictionary of objects with ``sfreq`` and ``score``, and ``splits(name)``, which yields training and
test parts: named tuples of ``X``, ``y``, ``session`` and ``subject``. Finished fits are kept in a
file and not run again; delete it after changing the code.
"""

import argparse
import ast
import functools
import itertools
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import faults
import numpy as np
import regimes
from baselines import PEERS
from folders import import_tasks, load
from measure import use_threads
from results import read_results, run_missing
from sklearn.calibration import CalibratedClassifierCV
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.pipeline import make_pipeline
from skorch.callbacks import Freezer
from tables import accuracy_tables

import riemattn
from riemattn.inspection import attention_over_time

MODELS = ["MAtt", "CorAtt", "BiMA", "SpatioTemporalFusion", "SPDTransNet"]
# The presets that fit a task's paradigm and sampling rate.
COVARIANCE_PRESETS = {
    "bcic-iv-2a": "bcic-iv-2a",
    "bcic-iv-2b": "bcic-iv-2a",
    "p300-speller": "bci-ern",
    "p300-bnci": "bci-ern",
}
PRESETS = {
    "MAtt paper": COVARIANCE_PRESETS,
    "CorAtt paper": COVARIANCE_PRESETS,
    "BiMA paper": {"nakanishi": "nakanishi"},
}
REGIMES = {
    "shuffled": "train on shuffled labels",
    "recenter": "apply Recenter to each session, which uses the unlabelled test trials",
    "pretrain": "fit a network on the other subjects first, and go on with warm_start",
    "calibrate": "wrap a classifier in CalibratedClassifierCV, with three folds",
    "uniform": "keep the weights of attention pooling equal",
}


def fit_and_score(
    folder: Path,
    model: str,
    task: str,
    seed: int,
    split: int,
    settings: dict,
    shuffled: bool,
    recenter: bool = False,
    pretrain: bool = False,
    calibrate: bool = False,
    uniform: bool = False,
    fault: str | None = None,
) -> dict:
    """Run one fit on one thread."""
    use_threads(1)
    definition, splits = load(folder, task)
    train, test = splits[split]
    if model.startswith("peer"):
        estimator = PEERS[task](definition.sfreq)
        if model == "peer cleaned":
            estimator = make_pipeline(riemattn.Cleaner(definition.sfreq), estimator)
    else:
        cls = getattr(
            riemattn,
            model.split()[0] + ("Regressor" if definition.score is r2_score else "Classifier"),
        )
        make = functools.partial(cls.from_paper, PRESETS[model][task]) if model in PRESETS else cls
        seeded = {} if model == "Classical" else {"random_state": seed}
        estimator = make(sfreq=definition.sfreq, **seeded, **settings)
    if uniform:
        estimator.set_params(callbacks=[Freezer("pooling.score")])
    if calibrate:
        estimator = CalibratedClassifierCV(estimator, cv=3)
    rng = np.random.default_rng(split)
    if fault:
        spoil = faults.THROUGHOUT[fault]
        train, test = (
            part._replace(X=spoil(part.X, definition.sfreq, rng)) for part in (train, test)
        )
    if shuffled:
        train = regimes.shuffled(train, seed)
    stages = [regimes.other_subjects(splits, train, test), train] if pretrain else [train]
    if recenter:
        stages, test = list(map(regimes.recentred, stages)), regimes.recentred(test)
    is_sequence = model == "SPDTransNet" and "sleep" in task
    *inputs, X_test = (
        riemattn.EpochSequence(part.X, part.subject) if is_sequence else part.X
        for part in (*stages, test)
    )
    started = time.process_time()
    estimator.fit(inputs[0], stages[0].y)
    if pretrain:
        estimator.set_params(warm_start=True).fit(inputs[1], stages[1].y)
    record = {"seconds": time.process_time() - started, "n_splits": len(splits)}
    record |= measure(estimator, X_test, test.y, definition.score)
    if getattr(estimator, "pooling_", None) and (folder / task).is_dir():
        record |= located(estimator, test, folder / task)
    if fault or shuffled or recenter or pretrain or calibrate:
        return record
    with warnings.catch_warnings(action="ignore"):  # Of the channels that are repaired.
        for name, spoil in faults.AT_PREDICTION.items() if task in faults.TASKS else []:
            spoilt = spoil(test.X, definition.sfreq, rng)
            record[name] = measure(estimator, spoilt, test.y, definition.score)["score"]
        if getattr(estimator, "linear_share_", 0):
            for name, share in {"network": 0, "path": 1}.items():
                part = estimator.with_share(share)
                record[name] = measure(part, X_test, test.y, definition.score)["score"]
    return record


def measure(estimator: Any, X: Any, y: np.ndarray, score: Callable) -> dict[str, float]:
    """Score a fitted estimator and, if it has probabilities, see how far they exceed its accuracy."""
    if not hasattr(estimator, "predict_proba"):
        return {"score": score(y, estimator.predict(X))}
    probabilities = estimator.predict_proba(X)
    predicted = estimator.classes_[probabilities.argmax(1)]
    return {
        "score": score(y, probabilities[:, 1] if score is roc_auc_score else predicted),
        "overconfidence": probabilities.max(1).mean() - np.mean(predicted == y),
    }


def located(estimator: Any, test: Any, folder: Path) -> dict[str, float]:
    """See how often the strongest weight lies in an event, if the tested subject's file marks any."""
    files = [np.load(path) for path in folder.glob(f"{test.subject[0]:02}.npz")]
    if not files or "marks" not in files[0] or len(files[0]["marks"]) != len(test.X):
        return {}
    marks = files[0]["marks"]  # (n_trials, n_times)
    times, weights = attention_over_time(estimator, test.X)
    strongest = np.round(times[weights.argmax(1)] * estimator.sfreq_).astype(int)
    return {"located": marks[np.arange(len(marks)), strongest][marks.any(1)].mean()}


def applies(model: str, task: str, seed: int, arguments: argparse.Namespace) -> bool:
    """Tell whether a combination makes sense. A classical method has no seed and no warm start."""
    if model.startswith(("peer", "Classical")) and (seed or arguments.pretrain):
        return False
    if model.startswith("peer") and task not in PEERS:
        return False
    if arguments.calibrate and import_tasks(arguments.folder).TASKS[task].score is r2_score:
        return False
    return model not in PRESETS or task in PRESETS[model]


def main() -> None:
    """Run what is missing, and print all that the file holds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path(__file__).parent / "public")
    parser.add_argument(
        "--models",
        nargs="+",
        choices=(every := ["peer", "peer cleaned", "Classical", *MODELS, *PRESETS]),
        default=every,
    )
    parser.add_argument("--tasks", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--splits", type=int, help="run only so many, which is enough for timing")
    parser.add_argument(
        "--set", type=ast.literal_eval, default={}, help="settings, as in \"{'mask': False}\""
    )
    for name, description in REGIMES.items():
        parser.add_argument(f"--{name}", action="store_true", help=description)
    parser.add_argument("--fault", choices=faults.THROUGHOUT, help="spoil training and test trials")
    parser.add_argument("--tables", type=Path, help="a folder to write the tables to, as CSV")
    parser.add_argument(
        "--peers", type=Path, help="a CSV of others' scores on this very folder, as doc/peers.csv"
    )
    parser.add_argument("--results", type=Path, default=Path("accuracy.jsonl"))
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.pretrain and arguments.calibrate:
        parser.error("--calibrate fits fresh clones, so it cannot follow --pretrain.")
    tasks = list(import_tasks(folder := arguments.folder.resolve()).TASKS)
    jobs = [
        {
            "model": model,
            "task": task,
            "seed": seed,
            "split": split,
            "settings": arguments.set,
            "shuffled": arguments.shuffled,
            # Only if set, so that the jobs in a file from before these flags still count as done.
            **{name: True for name in REGIMES if getattr(arguments, name)},
            **({"fault": arguments.fault} if arguments.fault else {}),
        }
        for task in (tasks if arguments.tasks is None else arguments.tasks)
        for model, seed in itertools.product(arguments.models, range(arguments.seeds))
        if applies(model, task, seed, arguments)
        for split in range(len(load(folder, task)[1][: arguments.splits]))
    ]
    run_missing(arguments.results, jobs, functools.partial(fit_and_score, folder), arguments.n_jobs)
    for table in accuracy_tables(read_results(arguments.results), tasks, arguments.peers):
        table.show(arguments.tables)


if __name__ == "__main__":
    main()

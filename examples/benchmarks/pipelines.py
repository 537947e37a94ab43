"""Score MAtt and CorAtt behind transformers, beside the tangent space behind the same ones.

``python examples/benchmarks/pipelines.py FOLDER``, with a folder of tasks as for ``accuracy.py``.
"""

import argparse
import ast
import functools
from pathlib import Path

import numpy as np
from folders import load
from measure import use_threads
from pyriemann.estimation import ERPCovariances, XdawnCovariances
from results import run_missing
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from tables import Table

import riemattn
from riemattn import CorrelationMatrices, Covariances, FilterBank, PCARankReducer, Recenter

BANDS = {
    "physionet-motor": [(8, 13), (13, 30)],
    "ssvep-exo": [(12, 14), (16, 18), (20, 22)],
    "p300-speller": [(1, 4), (4, 8), (8, 20)],
}
CASES = [
    *(
        (front, "MAtt")
        for front in ("covariances", "reduced", "recentred", "segments", "xdawn", "erp")
    ),
    *((front, model) for front in ("bands", "band correlations") for model in ("MAtt", "CorAtt")),
]


def front_of(name: str, task: str, sfreq: float) -> list:
    """Make the transformers."""
    bank, shrunk = FilterBank(BANDS[task], sfreq=sfreq), Covariances("oas")
    return {
        "covariances": [shrunk],
        "reduced": [Covariances(), PCARankReducer()],
        "recentred": [shrunk, Recenter()],
        "segments": [Covariances("oas", n_segments=3)],
        "xdawn": [XdawnCovariances(4, estimator="oas")],
        "erp": [ERPCovariances(estimator="oas", svd=4)],
        "bands": [bank, shrunk],
        "band correlations": [bank, CorrelationMatrices(0.05)],
    }[name]


def score(folder: Path, settings: dict, task: str, front: str, model: str, split: int) -> dict:
    """Fit the transformers once, and both decoders behind them."""
    use_threads(1)
    definition, splits = load(folder, task)
    train, test = splits[split]
    steps = clone(make_pipeline(*front_of(front, task, definition.sfreq)))
    X, X_test, scores = steps.fit_transform(train.X, train.y), steps.transform(test.X), {}
    for name, decoder in {
        "ours": getattr(riemattn, f"{model}Classifier")(random_state=0, **settings),
        "tangent": make_pipeline(riemattn.TangentSpace(), LogisticRegression(max_iter=1000)),
    }.items():
        answer = decoder.fit(X, train.y).predict
        answer = decoder.decision_function if definition.score is roc_auc_score else answer
        scores[name] = definition.score(test.y, answer(X_test))
    return scores


def main() -> None:
    """Run what is missing, and print our score beside the tangent space's."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tasks", nargs="+", default=list(BANDS))
    parser.add_argument("--set", type=ast.literal_eval, default={})
    parser.add_argument("--results", type=Path, default=Path("pipelines.jsonl"))
    parser.add_argument("--tables", type=Path, help="a folder to write the table to, as CSV")
    arguments = parser.parse_args()
    folder = arguments.folder.resolve()
    rows = []
    for front, model in CASES:
        cells = []
        for task in arguments.tasks:
            case = {"settings": arguments.set, "task": task, "front": front, "model": model}
            jobs = [case | {"split": split} for split in range(len(load(folder, task)[1]))]
            runs = run_missing(arguments.results, jobs, functools.partial(score, folder), 1)
            cells.append(
                " / ".join(f"{np.mean([r[k] for r in runs]):.3f}" for k in ("ours", "tangent"))
            )
        rows.append([front, model, *cells])
    Table("pipelines", ["In front", "Network", *arguments.tasks], rows).show(arguments.tables)


if __name__ == "__main__":
    main()

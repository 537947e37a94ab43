import os
import subprocess
import sys

import pytest
from moabb.evaluations import (
    CrossSessionEvaluation,
    CrossSubjectEvaluation,
    WithinSessionEvaluation,
)
from moabb.paradigms import LeftRightImagery
from sklearn.pipeline import make_pipeline

import riemattn
from tests.estimators.zoo import CLASSIFIERS, every_classifier, make
from tests.moabb_data import dataset, evaluate


@every_classifier
@pytest.mark.parametrize(
    ("evaluation", "options"),
    [
        (WithinSessionEvaluation, {"n_splits": 2}),
        (CrossSessionEvaluation, {"return_epochs": True, "mne_labels": True}),
        (CrossSubjectEvaluation, {"cs_mode": "train_trialwise"}),
    ],
)
def test_evaluations(name, evaluation, options, tmp_path):
    results = evaluate(
        evaluation, make_pipeline(make(name, max_epochs=5, batch_size=8)), tmp_path, **options
    )
    assert len(results) == 4
    assert results["score"].mean() > 0.75


def test_parallel_evaluation_with_a_grid(tmp_path):
    grid = {"model": {"mattclassifier__n_segments": [1, 2]}}
    results = evaluate(
        CrossSessionEvaluation, make_pipeline(make("MAttClassifier")), tmp_path, grid, n_jobs=2
    )
    assert results["score"].mean() > 0.75


@every_classifier
def test_saved_models_predict(name, tmp_path):
    evaluate(CrossSessionEvaluation, make_pipeline(make(name)), tmp_path, save_model=True)
    loaded = getattr(riemattn, name)().load_params(min(tmp_path.rglob("*_model.pkl")))
    X, _, _ = LeftRightImagery(fmax=25).get_data(dataset(), [1])
    assert loaded.predict_proba(X).shape == (len(X), 2)


def test_the_cache_key_is_the_same_in_another_process():
    code = (
        "import riemattn; from moabb.analysis.results import get_digest;"
        "from sklearn.pipeline import make_pipeline;"
        f"digests = [get_digest(make_pipeline(getattr(riemattn, name)(lr=lr, optimizer__eps=1e-6,"
        f"optimizer__amsgrad=True))) for name in {CLASSIFIERS} for lr in (0.1, 0.2)]"
    )
    exec(code, here := {})
    there = subprocess.check_output(
        [sys.executable, "-c", code + "; print(digests)"],
        env=os.environ | {"PYTHONHASHSEED": "7"},
        text=True,
    )
    assert there.splitlines()[-1] == str(here["digests"])
    assert len(set(here["digests"])) == 2 * len(CLASSIFIERS)

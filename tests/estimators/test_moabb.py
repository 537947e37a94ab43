import numpy as np
import pytest
import torch
from joblib import Parallel, delayed
from moabb.analysis.results import get_digest
from moabb.evaluations import (
    CrossSessionEvaluation,
    CrossSubjectEvaluation,
    CrossSubjectMode,
    WithinSessionEvaluation,
)
from moabb.paradigms import FilterBankLeftRightImagery, LeftRightImagery
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from skorch.callbacks import EarlyStopping, Freezer, LRScheduler
from skorch.dataset import Dataset, ValidSplit
from skorch.helper import predefined_split

from riemattn import ClassicalClassifier, Covariances, Recenter, TangentSpace
from tests.estimators.zoo import (
    CLASSIFIERS,
    as_epochs,
    class_of,
    data,
    make,
)
from tests.moabb_data import dataset, evaluate

with_workers = pytest.mark.xdist_group("workers")  # Together, so that joblib starts them once.
EVALUATIONS = [
    (WithinSessionEvaluation, {"n_splits": 2}),
    (CrossSessionEvaluation, {"return_epochs": True, "mne_labels": True}),
    (CrossSubjectEvaluation, {"cs_mode": "train_trialwise"}),
]


@pytest.mark.parametrize(("name", "kind"), list(zip(CLASSIFIERS[::2], EVALUATIONS, strict=True)))
def test_evaluations(name, kind, tmp_path):
    evaluation, options = kind
    results = evaluate(
        evaluation, make_pipeline(make(name, max_epochs=5, batch_size=8)), tmp_path, **options
    )
    assert len(results) == 4
    assert results["score"].mean() > 0.75


@pytest.mark.parametrize("mode", CrossSubjectMode, ids=lambda mode: mode.value)
def test_a_bare_estimator_is_calibrated_as_the_mode_says(mode, tmp_path, monkeypatch):
    counts, predict = set(), ClassicalClassifier._outputs

    def noting(estimator, X):
        calibration = estimator.model_.calibration
        counts.add(calibration.counts if calibration else (0, 0))
        return predict(estimator, X)

    monkeypatch.setattr(ClassicalClassifier, "_outputs", noting)
    model = ClassicalClassifier(sfreq=64, align=True)
    results = evaluate(CrossSubjectEvaluation, model, tmp_path, cs_mode=mode)
    assert results["score"].mean() > 0.75
    ((labelled, unlabelled),) = counts
    assert (unlabelled if mode.calibration_labeled else labelled) == 0
    assert labelled + unlabelled == pytest.approx(52 * mode.calibration_size, abs=2)


@pytest.mark.slow
def test_evaluation_with_a_grid(tmp_path):  # test_dask.py has one in other processes.
    grid = {"model": {"mattclassifier__n_segments": [1, 2]}}
    results = evaluate(
        CrossSessionEvaluation, make_pipeline(make("MAttClassifier")), tmp_path, grid
    )
    assert results["score"].mean() > 0.75


def test_saved_models_predict(tmp_path):
    name = "SpatioTemporalFusionClassifier"
    evaluate(CrossSessionEvaluation, make_pipeline(make(name)), tmp_path, save_model=True)
    loaded = class_of(name)().load_params(min(tmp_path.rglob("*_model.pkl")))
    X, labels, _ = LeftRightImagery(fmax=25).get_data(dataset(), [1])
    assert loaded.score(X, labels == "right_hand") > 0.8


@with_workers
@pytest.mark.slow
def test_parallel_search_on_arrays_and_epochs():
    name, (X, y) = "CorAttClassifier", data()
    search = GridSearchCV(
        make(name), {"lr": [1e-3, 1e-2]}, cv=2, scoring="neg_log_loss", error_score="raise"
    )
    serial = search.fit(X, y).cv_results_["mean_test_score"]
    assert serial[0] != serial[1]
    for trials in (X, as_epochs(X)):
        parallel = search.set_params(n_jobs=2).fit(trials, y).cv_results_["mean_test_score"]
        assert_allclose(parallel, serial, atol=1e-5)


def variants():
    yield from ({"lr": lr, "optimizer__eps": 1e-6} for lr in (0.1, 0.2))
    for n in (2, 3):
        yield {"callbacks": [EarlyStopping(patience=n)]}
        yield {"callbacks": [("rate", LRScheduler("StepLR", step_size=n))]}
        yield {"callbacks": [Freezer("*", at=n)]}
        yield {"train_split": ValidSplit(n)}
        yield {"train_split": predefined_split(Dataset(np.full((999, 2, 9), n)))}
        yield {"criterion": torch.nn.CrossEntropyLoss(torch.tensor([1.0, n]))}
    yield {"callbacks": [Freezer(lambda name: "front" in name)]}
    yield {"callbacks": [Freezer(lambda name: "output" in name)]}


def cache_keys():
    models = [make("MAttClassifier", **settings) for settings in variants()]
    return [get_digest(each) for model in models for each in (model, make_pipeline(model))]


@pytest.mark.filterwarnings("ignore:You are probably using a classifier with a lambda")
@with_workers
def test_the_cache_key_tells_settings_apart_and_is_the_same_in_another_process():
    keys = cache_keys()
    assert len(set(keys)) == len(keys)
    assert Parallel(2)([delayed(cache_keys)()]) == [keys]  # A worker has its own seed of hashes.


def test_the_description_of_objects_can_be_passed_back():
    model = make("MAttClassifier", callbacks=[EarlyStopping(patience=7)])
    assert "patience=7" in model.get_params()["described_objects"]
    twin = type(model)(**model.get_params()).set_params(**model.get_params())
    assert twin.get_params(deep=False) == model.get_params(deep=False)


def test_moabb_routes_subjects_and_the_target(tmp_path, monkeypatch):
    received, fit = [], Recenter.fit_transform

    def spy(self, X, y=None, **metadata):
        received.append(set(metadata))
        return fit(self, X, y, **metadata)

    monkeypatch.setattr(Recenter, "fit_transform", spy)
    pipeline = make_pipeline(Covariances(), Recenter(), TangentSpace(), LogisticRegression())
    results = evaluate(
        CrossSubjectEvaluation, pipeline, tmp_path, cv_kwargs={"calibration_size": 0.4}
    )
    assert received == [{"subjects", "X_target_unlabeled"}] * 2
    assert results["score"].mean() > 0.8


@pytest.mark.filterwarnings("ignore:The channels .* are flat")
def test_moabbs_filter_bank_paradigm(tmp_path):
    paradigm = FilterBankLeftRightImagery(filters=[[8, 11.5], [11.5, 15]])
    pipelines = {
        "bands": make_pipeline(make("CorAttClassifier")),
        "matrices": make_pipeline(Covariances(), make("MAttClassifier")),
    }
    results = CrossSessionEvaluation(paradigm, [dataset()], hdf5_path=str(tmp_path)).process(
        pipelines
    )
    assert results.groupby("pipeline")["score"].mean().min() > 0.9

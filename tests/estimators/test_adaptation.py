import copy
import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn import config_context
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from riemattn import Covariances
from riemattn.classical import correction
from riemattn.inputs.totals import RunningTotals
from tests.estimators.zoo import class_of, data, each_task, every_estimator, make, output

X, y = data(160)
OLD, CALIBRATION, TEST = slice(40), slice(40, 100), slice(100, None)
NEW = X[:, [2, 1, 0, 3]] * np.array([1, 2, 1, 1])[:, None]  # One rhythm has moved, one has grown.


def error(estimator, trials):
    result = output(estimator, trials[TEST])
    return log_loss(y[TEST], result) if result.ndim == 2 else np.mean((result - y[TEST]) ** 2)


@every_estimator
def test_it_helps_a_new_person_harms_no_old_one_and_is_saved(name, tmp_path):
    model = make(name, max_epochs=6).fit(X[OLD], y[OLD])
    same = copy.deepcopy(model).adapt(X[CALIBRATION], y[CALIBRATION])
    assert error(same, X) < error(model, X) + 0.01
    before = error(model, NEW)
    assert model.adapt(NEW[CALIBRATION], y[CALIBRATION]) is model
    assert error(model, NEW) < 0.9 * before
    model.save_params(tmp_path / "model.pt")
    loaded = class_of(name)(device="cpu").load_params(tmp_path / "model.pt")
    for twin in (loaded, pickle.loads(pickle.dumps(model))):
        assert_allclose(output(twin, NEW), output(model, NEW), atol=1e-5)
        assert_allclose(twin.mean_design_, model.mean_design_)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("MAttClassifier", {"linear_share": 0.6}),
        ("MAttClassifier", {"linear_share": 1}),
        ("BiMARegressor", {"linear_share": 0, "fusion": "decisions"}),
    ],
)
def test_the_outputs_move_by_the_correction_that_was_solved(name, settings, monkeypatch):
    model, solve, expected = (
        make(name, **settings).fit(X[OLD], y[OLD]),
        correction.solve_correction,
        [],
    )

    def spy(kinds, *others):
        found = solve(kinds, *others)
        expected.append(found.bias + sum(map(np.matmul, kinds, found.weights)))
        return found

    monkeypatch.setattr("riemattn.estimators.adaptation.solve_correction", spy)
    before = model.forward(NEW[CALIBRATION])
    after = model.adapt(NEW[CALIBRATION], y[CALIBRATION]).forward(NEW[CALIBRATION])
    assert_allclose(after - before, expected[0], atol=5e-3)


def test_the_correction_of_logits_is_the_penalised_optimum():
    rng = np.random.default_rng(0)
    features, logits = rng.normal(size=(30, 5)), 3 * rng.normal(size=(30, 3))
    features, labels = features - features.mean(0), np.eye(3)[np.arange(30) % 3]
    (weight,), bias = correction.solve_correction([features], logits, labels, True)
    errors = labels - softmax(logits + features @ weight + bias, 1)
    variance = correction.FEATURE_VARIANCE / np.square(features).sum(1).mean()
    assert_allclose(weight, variance * features.T @ errors, atol=2e-3)
    assert_allclose(bias, correction.BIAS_VARIANCE * errors.sum(0), atol=2e-3)


@each_task
def test_without_labels_an_offset_is_removed(name):
    model = make(name).fit(X[OLD], y[OLD])
    model.model_.decoders.ensemble.bias[-1] += 5

    def mean(trials):
        return output(model, trials).reshape(len(trials), -1)[:, -1].mean()

    assert mean(X[TEST]) > 0.75
    model.adapt(X[CALIBRATION])
    assert mean(X[CALIBRATION]) == pytest.approx(y[OLD].mean(), abs=0.06)


def test_trials_of_one_class_do_not_teach_that_it_is_the_only_one():
    model, rest = make("MAttClassifier").fit(X[OLD], y[OLD]), y[CALIBRATION] == 0
    before = model.predict_proba(X[TEST])
    model.adapt(X[CALIBRATION][rest], y[CALIBRATION][rest])
    assert abs(model.predict_proba(X[TEST]) - before).mean() < 0.05


def test_a_refusal_changes_nothing():
    model = make("MAttClassifier").fit(X[OLD], y[OLD])
    before = model.predict_proba(X)
    with pytest.raises(ValueError, match="the model's classes"):
        model.adapt(X, y + 1)
    model.model_ = dataclasses.replace(model.model_, totals=RunningTotals())  # As in format 2.
    with pytest.raises(ValueError, match="Pass `y`"):
        model.adapt(X)
    assert_allclose(model.predict_proba(X), before)


@pytest.mark.parametrize("step", [Covariances(), FunctionTransformer(lambda X: 1e6 * X)])
@config_context(enable_metadata_routing=True)
def test_a_target_that_skipped_the_transformers_is_not_used(step):
    target = {"X_target_labeled": NEW[CALIBRATION], "y_target_labeled": y[CALIBRATION]}
    pipeline = make_pipeline(step, make("MAttClassifier"))
    plain = pipeline.fit(X[OLD], y[OLD]).predict_proba(NEW)
    with pytest.warns(UserWarning, match="not adapted.*transform_input"):
        assert_allclose(pipeline.fit(X[OLD], y[OLD], **target).predict_proba(NEW), plain)
    pipeline.set_params(transform_input=["X_target_labeled"]).fit(X[OLD], y[OLD], **target)
    assert abs(pipeline.predict_proba(NEW) - plain).max() > 0.05

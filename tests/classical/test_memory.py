"""The decoders learn from every trial, however the trials arrive."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from riemattn import ClassicalClassifier, ClassicalRegressor
from riemattn.classical import memory, ridge
from riemattn.classical.fold_statistics import FoldStatistics
from riemattn.classical.problem import RegressionProblem
from riemattn.classical.ridge import BandedFeatures, solve_ridge, updated_ridge_statistics
from riemattn.datasets import make_trials
from tests.estimators.zoo import make

RAW = dict.fromkeys(["remove_drift", "remove_hum", "repair_channels", "mute_bursts"], False)


def streamed(model, X, y, parts):
    for rows in parts:
        model.partial_fit(X[rows], y[rows], classes=np.unique(y))
    return model


@pytest.fixture
def small_memory(monkeypatch):
    monkeypatch.setattr(memory, "MAX_KEPT_TRIALS", 96)


def test_the_triangle_gives_the_solution_of_the_trials_themselves(monkeypatch):
    monkeypatch.setattr(ridge, "PENALTIES", np.array([2.0]))
    rng = np.random.default_rng(0)
    X, y, weights = rng.normal(size=(200, 6)) + 3, rng.normal(size=(200, 2)), rng.uniform(1, 5, 200)
    problem, sums = RegressionProblem(y, weights, np.arange(200) % 4, False), FoldStatistics()
    for rows in np.array_split(np.arange(200), 9):
        sums = updated_ridge_statistics(
            sums, [BandedFeatures(torch.from_numpy(X[rows, None]))], problem.select(rows)
        )
    assert {each.shape for each in sums.arrays.values()} == {(9, 9)}
    centred = X - np.average(X, 0, weights)
    gram = centred.T @ (weights[:, None] * centred)
    expected = np.linalg.solve(gram + 2 * gram.trace() / 200 * np.eye(6), centred.T * weights @ y)
    sample = [BandedFeatures(torch.from_numpy(X[:8, None]))], problem.select(np.arange(8))
    assert_allclose(solve_ridge(*sample, sums).weight, expected)


def test_a_few_trials_one_at_a_time_give_the_model_of_one_fit():
    X, y = make_trials(40, 1, 64, random_state=0)
    whole = ClassicalClassifier(sfreq=64, **RAW).fit(X[:12], y[:12])
    singly = streamed(ClassicalClassifier(sfreq=64, **RAW), X, y, np.arange(12)[:, None])
    assert np.ptp(whole.predict_proba(X)[:, 0]) > 0.1
    assert_allclose(singly.predict_proba(X), whole.predict_proba(X), atol=0.01)
    assert singly.patterns_.shape == whole.patterns_.shape


@pytest.mark.usefixtures("small_memory")
@pytest.mark.parametrize("order", ["in blocks", "by class"])
def test_more_trials_than_are_kept_all_count(order):
    X, y = make_trials(2500, 4, 64, n_classes=3, snr=0.25, random_state=0)
    train, test = slice(900), slice(900, None)
    parts = np.array_split(np.arange(900), 12)
    if order == "by class":
        parts = [np.flatnonzero(y[train] == label) for label in range(3)]
    model = ClassicalClassifier(sfreq=128, decoders="power")
    few, whole = (
        model.fit(X[rows], y[rows]).score(X[test], y[test]) for rows in (slice(96), train)
    )
    model = streamed(ClassicalClassifier(sfreq=128, decoders="power"), X, y, parts)
    assert whole > few + 0.04
    assert model.score(X[test], y[test]) == pytest.approx(whole, abs=0.02)


@pytest.mark.usefixtures("small_memory")
def test_the_sample_weighs_early_and_late_trials_alike():
    X, y = make_trials(600, 2, 32, random_state=0)
    model = streamed(ClassicalClassifier(), X, y, np.array_split(np.arange(600), 6))
    table = model.model_.decoders.memory.kept[0].table
    assert_allclose(table.weights, 600 / 96, rtol=0.05)
    assert np.mean(table.numbers >= 150) == pytest.approx(0.5, abs=0.05)


@pytest.mark.usefixtures("small_memory")
def test_a_late_class_gets_its_own_band(monkeypatch):
    monkeypatch.setattr(ridge, "MAX_FEATURES", 12)
    rng, y = np.random.default_rng(0), np.tile(np.repeat([0, 1, 2], 100), 2)
    waves = np.sin(
        2 * np.pi * (np.array([0, 9, 37])[y, None] * np.arange(128) / 128 + rng.random((600, 1)))
    )
    X = rng.normal(size=(600, 2, 128)) + (y > 0)[:, None, None] * waves[:, None]
    model = ClassicalClassifier(sfreq=128, decoders="power")
    assert (
        streamed(model, X, y, [np.arange(200), np.arange(200, 300)]).score(X[300:], y[300:]) > 0.95
    )


def test_a_rate_that_the_first_trials_chose_is_chosen_again():
    rng, y = np.random.default_rng(0), np.arange(120) % 2
    X = rng.normal(size=(120, 2, 500))
    X[:, 1] += y[:, None] * np.sin(2 * np.pi * (300 * np.arange(500) / 1000 + rng.random((120, 1))))
    model = streamed(ClassicalClassifier(sfreq=1000, **RAW), X, y, [np.array([0, 2])])
    assert model.model_.decoders.scaling.downsampling == 8
    assert model.partial_fit(X[2:60], y[2:60]).score(X[60:], y[60:]) > 0.9


@pytest.mark.usefixtures("small_memory")
def test_what_is_kept_is_bounded_is_saved_and_can_be_trimmed():
    X, y = make_trials(4100, 2, 32, random_state=0)
    small, large = (ClassicalClassifier().fit(X[:count], y[:count]) for count in (2000, 4000))
    sizes = [len(pickle.dumps(each)) for each in (small, large)]
    assert sizes[1] - sizes[0] < 2000 * 10  # A fingerprint a trial.
    twin = pickle.loads(pickle.dumps(small.partial_fit(X[4000:4010], y[4000:4010])))
    for each in (small, twin):
        each.partial_fit(X[4010:], y[4010:])
    assert_allclose(expected := twin.predict_proba(X[:50]), small.predict_proba(X[:50]), atol=1e-4)
    twin.trim_for_prediction()
    assert len(pickle.dumps(twin)) < sizes[0] / 5
    assert_array_equal(twin.predict_proba(X[:50]), expected)


def test_a_model_without_its_trials_keeps_what_it_knew_and_learns_more():
    X, y = make_trials(300, 4, 64, snr=2, random_state=0)
    model = ClassicalClassifier().fit(X[:40], y[:40])
    model.trim_for_prediction()
    assert model.partial_fit(X[40:44], 1 - y[40:44]).score(X[200:], y[200:]) > 0.9
    model = pickle.loads(pickle.dumps(model))
    assert model.partial_fit(X[44:200], 1 - y[44:200]).score(X[200:], y[200:]) < 0.2


def test_more_common_trials_do_not_erase_a_clear_rare_class():
    X, y = make_trials(6600, 4, 64, n_classes=3, snr=2, random_state=0)
    common, rare = np.flatnonzero(y < 2), np.flatnonzero(y == 2)
    rows = np.sort(np.r_[common[:4000], rare[:4]])
    model = ClassicalClassifier(sfreq=128, decoders="power").fit(X[rows], y[rows])
    assert np.mean(model.predict(X[rare[-200:]]) == 2) > 0.7
    assert model.score(X[common[4000:]], y[common[4000:]]) > 0.97


def test_probabilities_stay_calibrated_with_many_classes_and_trials():
    rng, y = np.random.default_rng(0), np.tile(np.arange(40), 125)
    codes = rng.normal(size=(40, 1, 64)) * np.array([1, 0.5, -0.5, 0])[:, None]
    X = rng.normal(size=(len(y), 4, 64)) + 0.25 * codes[y]
    model = ClassicalClassifier(sfreq=128, decoders="templates").fit(X[:4000], y[:4000])
    p = model.predict_proba(X[4000:])
    assert p.max(1).mean() == pytest.approx(np.mean(p.argmax(1) == y[4000:]), abs=0.05)


def test_trial_numbers_are_no_classes():
    with pytest.raises(ValueError, match="3,000 classes.*2,000"):
        ClassicalClassifier().fit(
            np.random.default_rng(0).normal(size=(3000, 1, 8)), np.arange(3000)
        )


@pytest.mark.parametrize(
    "model", [ClassicalRegressor(sfreq=64), make("MAttRegressor", max_epochs=1)]
)
def test_people_with_one_target_each_may_come_one_at_a_time(model):
    rng = np.random.default_rng(0)
    ages, X = rng.uniform(20, 80, 16), rng.normal(size=(16, 10, 2, 128))
    X[:, :, 0] *= (ages / 40)[:, None, None]
    for trials, age in zip(X[:8], ages, strict=False):
        model.partial_fit(trials, np.full(10, age))
    assert model.score(np.concatenate(X[8:]), ages[8:].repeat(10)) > 0.7


def test_balancing_a_call_of_one_class_is_mentioned():
    X, y = make_trials(12, 2, 32, random_state=0)
    model = ClassicalClassifier(class_weight="balanced").fit(X[:10], y[:10])
    with pytest.warns(UserWarning, match="only one class"):
        model.partial_fit(X[10:11], y[10:11])


def test_one_trial_a_class_is_no_surer_for_having_unequal_weights():
    X, y = make_trials(60, 4, 64, n_classes=12, random_state=0)
    first, rng = np.unique(y, return_index=True)[1], np.random.default_rng(0)
    for weights in rng.uniform(0.5, 1, (6, 12)):
        model = ClassicalClassifier(**RAW).fit(X[first], y[first], weights)
        assert sum(model.decoder_weights_.values()) == pytest.approx(1)
        assert model.predict_proba(np.delete(X, first, 0)).max(1).mean() < 0.5

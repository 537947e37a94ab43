import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.linear_model import Ridge

from riemattn import EpochSequence
from riemattn.classical import memory, ridge
from riemattn.classical.problem import RegressionProblem
from riemattn.classical.ridge import BandedFeatures, solve_ridge
from tests.estimators.zoo import data, make

CLASSIFIER, REGRESSOR = "SpatioTemporalFusionClassifier", "SpatioTemporalFusionRegressor"


def layer(features, design, weights=None, as_logits=False, gains=None):
    weights = np.ones(len(design)) if weights is None else weights
    problem = RegressionProblem(
        design, weights, np.arange(len(design)) * 4 // len(design), as_logits
    )
    if len(design) == 2:
        problem = problem._replace(folds=np.full(2, -1))
    return solve_ridge([BandedFeatures(torch.from_numpy(features), 1, gains)], problem)


def solve(*arguments, **options):
    weight, bias, _ = layer(*arguments, **options)
    return lambda new: new.reshape(len(new), -1) @ weight + bias


def two_classes(n_trials, distance, seed):
    y = np.arange(n_trials) % 2
    features = np.random.default_rng(seed).normal(size=(n_trials, 5, 40))
    features[:, 0] += distance * (y - 0.5)[:, None] / 40**0.5
    return features, y


def test_one_band_and_one_penalty_give_scikit_learns_ridge(monkeypatch):
    monkeypatch.setattr(ridge, "PENALTIES", np.array([2.0]))
    rng = np.random.default_rng(0)
    X, y, weights = rng.normal(size=(30, 7)) + 3, rng.normal(size=(30, 2)), rng.uniform(1, 5, 30)
    mean_eigenvalue = weights @ np.square(X - np.average(X, 0, weights)).sum(1) / len(X)
    expected = Ridge(2 * mean_eigenvalue).fit(X, y, weights).predict(X)
    assert_allclose(solve(X[:, None], y, weights)(X), expected)


def test_the_band_that_predicts_outweighs_the_others():
    features, y = two_classes(200, 3, seed=0)
    weight, *_ = layer(features, np.eye(2)[y], as_logits=True)
    sizes = np.linalg.norm(weight.reshape(5, -1), axis=1)
    assert sizes[0] > 5 * sizes[1:].max()


@pytest.mark.parametrize("distance", [0, 1.5, 3])
def test_probabilities_are_calibrated_though_the_training_trials_separate(distance):
    (features, y), (new, truth) = two_classes(160, distance, 0), two_classes(4000, distance, 1)
    probabilities = softmax(solve(features, np.eye(2)[y], as_logits=True)(new), 1)
    accuracy = np.mean(probabilities.argmax(1) == truth)
    assert probabilities.max(1).mean() == pytest.approx(accuracy, abs=0.07)


def test_what_only_tells_sessions_apart_earns_no_confidence():
    rng, session = np.random.default_rng(0), np.arange(160) // 10
    features = rng.normal(size=(16, 5, 40))[session] + 0.3 * rng.normal(size=(160, 5, 40))
    model = solve(features, np.eye(2)[session % 2], as_logits=True)
    assert softmax(model(rng.normal(size=(500, 5, 40))), 1).max(1).mean() < 0.65


def test_gains_that_the_features_carry_change_nothing():
    features, y = two_classes(40, 3, seed=0)
    gains = np.random.default_rng(1).uniform(0.01, 10, 200)
    scaled = features.reshape(40, -1) * gains
    weight, bias, _ = layer(scaled.reshape(features.shape), y[:, None], gains=gains)
    assert_allclose(scaled @ weight + bias, solve(features, y[:, None])(features))


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        *(("SpatioTemporalFusion", {"streams": each}) for each in ("both", "temporal", "spatial")),
        ("SPDTransNet", {}),
    ],
)
def test_it_decodes_without_the_network(model, changes):
    X, y = data(60)
    for task, least in {"Classifier": 0.9, "Regressor": 0.7}.items():
        estimator = make(model + task, linear_share=1, max_epochs=0, **changes)
        assert estimator.fit(X[:40], y[:40]).score(X[40:], y[40:]) > least


def test_it_reads_an_epochs_neighbours():
    X, y = data(120)
    sequence, around = EpochSequence(X), np.roll(y, 1) + np.roll(y, -1)
    regressor = make("SPDTransNetRegressor", context=3, linear_share=1, max_epochs=0)
    assert regressor.fit(sequence[1:80], around[1:80]).score(sequence[82:-1], around[82:-1]) > 0.6


def test_a_warm_fit_is_averaged_in():
    X, y = data()
    regressor = make(REGRESSOR, linear_share=1).fit(X, y)
    first = regressor.predict(X)
    assert_allclose(regressor.partial_fit(X, y).predict(X), first, atol=1e-5)
    assert_allclose(regressor.partial_fit(X, 1 - y).predict(X), 0.5, atol=1e-4)


def test_many_trials_are_solved_from_sums(monkeypatch):
    monkeypatch.setattr(memory, "MAX_KEPT_TRIALS", 20)
    X, y = data(80)
    classifier = make(CLASSIFIER, linear_share=1).fit(X[:60], y[:60])
    assert classifier.score(X[60:], y[60:]) > 0.9


def test_a_target_that_drifts_is_not_shrunk():
    rng, y = np.random.default_rng(0), np.linspace(-1, 1, 80)
    features = y[:, None, None] + 0.1 * rng.normal(size=(80, 1, 300))
    slope = np.polyfit(y, solve(features, y[:, None])(y[:, None] * np.ones(300))[:, 0], 1)[0]
    assert slope == pytest.approx(1, abs=0.02)


def test_one_trial_a_class_gives_a_guess_and_no_certainty():
    features, y = two_classes(2, 3, seed=0)
    probabilities = softmax(solve(features, np.eye(2)[y], as_logits=True)(features), 1)
    assert 0.6 < probabilities[0, 0] < 0.9

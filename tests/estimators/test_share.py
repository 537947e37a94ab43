"""A model is the sum of two parts, each fitted as if the other did not exist."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skorch.dataset import Dataset
from skorch.helper import predefined_split

from riemattn import ClassicalClassifier, ClassicalRegressor, Covariances
from riemattn.datasets import make_trials
from riemattn.model.recipe import TrainingBudget
from tests.estimators.zoo import SFREQ, data, every_estimator, every_model, make

X, y = data()
NEW_X, NEW_Y = data(random_state=1)
# The other two lend the decoders the features of their networks.
LENDING_NO_FEATURES = [
    f"{model}{kind}"
    for model in ("MAtt", "CorAtt", "BiMA", "Sixth")
    for kind in ("Classifier", "Regressor")
]


def classical(name, **settings):
    cls = ClassicalClassifier if name.endswith("Classifier") else ClassicalRegressor
    return cls(**{"sfreq": SFREQ} | settings)


def assert_same_outputs(first, second, trials=NEW_X):
    assert first.forward(trials).std() > 1e-3, "a constant output would pass any comparison"
    assert_allclose(first.forward(trials), second.forward(trials), atol=1e-6)


@every_estimator
def test_the_network_in_a_default_model_is_the_network_alone(name):
    whole, alone = (make(name, linear_share=share).fit(X, y) for share in ("auto", 0))
    assert_same_outputs(whole.with_share(0), alone)
    parts = [whole.with_share(share).forward(NEW_X) for share in (0, 1)]
    assert abs(parts[0] - parts[1]).max() > 0.1
    assert_allclose(whole.forward(NEW_X), parts[0].lerp(parts[1], whole.linear_share_), atol=1e-5)


@pytest.mark.parametrize("name", ["MAttClassifier", "BiMARegressor"])
def test_the_length_of_training_does_not_depend_on_the_share(name, monkeypatch):
    monkeypatch.setattr(
        TrainingBudget, "scaled", lambda budget, n_trials: TrainingBudget(steps=30, min_epochs=1)
    )
    trials = data(n_trials=260, n_channels=2, n_times=32)
    whole, alone = (
        make(name, linear_share=share, max_epochs="auto", batch_size=32).fit(*trials)
        for share in ("auto", 0)
    )
    assert_same_outputs(whole.with_share(0), alone, trials[0])


@pytest.mark.parametrize("name", LENDING_NO_FEATURES)
def test_the_decoders_in_a_default_model_are_the_classical_estimator(name):
    whole, alone = make(name).fit(X, y), classical(name).fit(X, y)
    assert_same_outputs(whole.with_share(1), alone)
    assert_same_outputs(
        whole.partial_fit(NEW_X, NEW_Y).with_share(1), alone.partial_fit(NEW_X, NEW_Y)
    )


@pytest.mark.parametrize("settings", [{}, {"downsampling": 4}, {"kernel_size": 9}])
def test_the_decoders_choose_their_own_sampling_rate(settings):
    fast, labels = make_trials(40, 3, 256, sfreq=256, random_state=0)
    whole = make("MAttClassifier", sfreq=256, **settings).fit(fast[:20], labels[:20])
    alone = ClassicalClassifier(sfreq=256).fit(fast[:20], labels[:20])
    for estimator in (whole, alone):
        estimator.partial_fit(fast[20:30], labels[20:30])
    assert_same_outputs(whole.with_share(1), alone, fast[30:])


def test_the_decoders_of_matrices_are_the_classical_estimator_too():
    matrices = Covariances().fit_transform(X)
    whole = make("MAttClassifier").fit(matrices, y)
    with pytest.warns(UserWarning, match="`patterns_`.*of the old one"):
        decoders = whole.with_share(1)
    assert_same_outputs(decoders, classical("Classifier").fit(matrices, y), matrices)


@every_model
def test_the_default_share_does_not_depend_on_the_amount_of_data(name):
    few, many = (make(name, max_epochs=0).fit(*data(n_trials=n)) for n in (12, 120))
    assert 0 < few.linear_share_ == many.linear_share_ < 1


def test_validation_scores_the_sum():
    split = predefined_split(Dataset(NEW_X, NEW_Y))
    model = make("MAttRegressor", train_split=split, restore_best=False).fit(X, y)
    errors = [
        np.mean(np.square(each.predict(NEW_X) - NEW_Y)) / y.var()
        for each in (model, model.with_share(0))
    ]
    assert model.history[-1, "valid_loss"] == pytest.approx(errors[0], rel=1e-4)
    assert errors[0] != pytest.approx(errors[1], rel=0.01)


def test_the_patterns_follow_the_share():
    whole = make("MAttClassifier").fit(X, y)
    network, decoders = (make("MAttClassifier", linear_share=share).fit(X, y) for share in (0, 1))
    tolerance = 1e-4 * np.abs(whole.patterns_).max()
    assert_allclose(whole.with_share(0).patterns_, network.patterns_, atol=tolerance)
    assert_allclose(whole.with_share(1).patterns_, decoders.patterns_, atol=tolerance)
    assert not np.allclose(network.patterns_, decoders.patterns_, atol=10 * tolerance)


@pytest.mark.parametrize("is_trimmed", [False, True])
@pytest.mark.filterwarnings("ignore:The copy predicts with the new share")
@pytest.mark.filterwarnings("ignore:Without the subject's own decoders")
def test_a_share_of_zero_leaves_out_an_adapted_subjects_decoders_too(is_trimmed):
    model = make("MAttClassifier").fit(X, y)
    before = model.with_share(0).decision_function(X)
    model.adapt(NEW_X, NEW_Y)
    if is_trimmed:
        model.trim_for_prediction()
    network = pickle.loads(pickle.dumps(model.with_share(0)))
    assert np.ptp(network.decision_function(X) - before) < 1e-5  # Only an offset may differ.


@pytest.mark.parametrize("name", ["MAttClassifier", "BiMARegressor"])
@pytest.mark.parametrize("labels", [NEW_Y, None])
@pytest.mark.filterwarnings("ignore:The predictions for the unlabelled trials were lopsided")
def test_a_calibration_follows_the_share(name, labels):
    model = make(name).fit(X, y).adapt(NEW_X, labels)
    before = model.forward(X)
    assert_same_outputs(model.with_share(1), classical(name).fit(X, y).adapt(NEW_X, labels))
    assert_array_equal(model.forward(X), before)

"""More correct data never makes a model much worse: the cases in which it easily could."""

import copy
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from riemattn import ClassicalClassifier, ClassicalRegressor, Covariances
from riemattn.model import calibration
from tests.estimators.zoo import SFREQ, data, make, output


def graded(targets, slope=0.1, seed=0):
    """The first channel's amplitude follows the target. At the default slope, R2 is about 0.55."""
    X = np.random.default_rng(seed).normal(size=(len(targets), 4, 64))
    X[:, 0] *= np.exp(slope * targets)[:, None]
    return X, targets


def uniform(low, high, n_trials, seed=0):
    return np.random.default_rng(seed).uniform(low, high, n_trials)


def louder_in_class_1(n_trials, seed=0):
    return graded(np.arange(n_trials) % 2, slope=0.5, seed=seed)


TEST = graded(uniform(-2, 2, 400, seed=1), seed=1)


@pytest.fixture(scope="module")
def fitted_regressor():
    return ClassicalRegressor(sfreq=SFREQ).fit(*graded(uniform(-2, 2, 300)))


@pytest.fixture
def regressor(fitted_regressor):
    return copy.deepcopy(fitted_regressor)


@pytest.mark.parametrize("n_trials", [1, 12, 200])
@pytest.mark.parametrize("centre", [-1.8, 0, 1.8])
def test_a_narrow_range_of_targets_changes_neither_slope_nor_level(regressor, centre, n_trials):
    before = regressor.score(*TEST)
    regressor.adapt(*graded(centre + uniform(-0.2, 0.2, n_trials), seed=2))
    assert regressor.score(*TEST) > before - 0.04


@pytest.mark.parametrize("offset", [-3, 1.5])
def test_an_offset_in_a_subjects_targets_is_recovered(regressor, offset):
    before = regressor.predict(TEST[0]).mean()
    X, y = graded(uniform(-2, 2, 60, seed=2), seed=2)
    after = regressor.adapt(X, y + offset).predict(TEST[0]).mean()
    assert after - before == pytest.approx(offset, rel=0.15)


def test_an_accurate_model_recovers_an_offset_from_a_narrow_range_in_each_target():
    X, y = graded(uniform(-2, 2, 200), slope=0.6)
    model = ClassicalRegressor(sfreq=SFREQ).fit(X, np.c_[y, 100 - 20 * y])
    X, y = graded(uniform(0.9, 1.1, 12), slope=0.6, seed=2)
    model.adapt(X, np.c_[y + 2, 100 - 20 * y])
    X, y = graded(uniform(-2, 2, 100), slope=0.6, seed=3)
    errors = model.predict(X) - np.c_[y + 2, 100 - 20 * y]
    assert_allclose(errors.mean(0) / [1, 20], 0, atol=0.25)


def test_a_long_steady_stretch_does_not_erase_a_regressors_calibration(monkeypatch):
    monkeypatch.setattr(calibration, "MAX_CALIBRATION_TRIALS", 128)
    model = ClassicalRegressor(sfreq=SFREQ).fit(*graded(uniform(-2, 2, 100), slope=0.4))
    test = graded(uniform(-2, 2, 100, seed=1), slope=-0.4, seed=1)
    assert model.adapt(*graded(uniform(-2, 2, 60), slope=-0.4, seed=2)).score(*test) > 0.85
    for seed in range(3, 6):
        model.adapt(*graded(uniform(1.4, 1.6, 100, seed), slope=-0.4, seed=seed))
    assert model.score(*test) > 0.8


@pytest.mark.parametrize("align", [False, True])
def test_a_common_class_does_not_push_the_others_out(align, monkeypatch):
    monkeypatch.setattr(calibration, "MAX_CALIBRATION_TRIALS", 64)
    model = ClassicalClassifier(sfreq=SFREQ, align=align).fit(*data(60, n_classes=3))
    X, y = data(600, n_classes=3, random_state=1)
    y = (y + 1) % 3
    assert model.adapt(X[:30], y[:30]).score(X[-90:], y[-90:]) > 0.9
    for rows in np.array_split(30 + np.flatnonzero(y[30:-90] == 0), 3):
        model.adapt(X[rows], y[rows])
    kept = model.model_.calibration.kept.design.sum(0)
    assert kept.sum() == 64
    assert kept[1:].tolist() == np.bincount(y[:30])[1:].tolist()
    assert model.score(X[-90:], y[-90:]) > 0.9


@pytest.mark.parametrize(("name", "align"), [("MAttClassifier", True), ("MAttRegressor", False)])
def test_a_trimmed_calibration_is_built_upon(name, align):
    warnings.filterwarnings("ignore", "A group or a calibration is left unaligned")
    X, y = data(200)
    model = make(name, align=align).fit(X[:60], y[:60])
    X, y = X[60:] * np.c_[[1, 2, 1, 1]], 1 - y[60:]
    before = model.adapt(X[:60], y[:60]).score(X[80:], y[80:])
    assert before > 0.7
    model.trim_for_prediction()
    together = copy.deepcopy(model).adapt(X[60:70], y[60:70])
    for row in range(60, 70):
        model = pickle.loads(pickle.dumps(model.adapt(X[[row]], y[[row]])))
        assert model.score(X[80:], y[80:]) > before - 0.1
    assert_allclose(output(model, X), output(together, X), atol=1e-3)
    assert model.model_.calibration.counts == (70, 0)
    with pytest.warns(UserWarning, match="loses what `adapt` learned|patterns_") as caught:
        model.with_share(0)
    assert any("Call `adapt` on them again" in str(each.message) for each in caught)


@pytest.fixture
def aligning():
    return ClassicalClassifier(sfreq=SFREQ, align=True, repair_channels=False).fit(
        *louder_in_class_1(80), groups=np.arange(80) // 20
    )


@pytest.mark.parametrize("rows", [slice(0, 60, 2), slice(1, 60, 2), slice(2)])
@pytest.mark.parametrize("method", ["adapt", "partial_fit", "fit"])
def test_one_class_or_too_few_trials_are_not_aligned(aligning, method, rows):
    X, y = (each[rows] for each in louder_in_class_1(60, seed=1))
    options = {} if method == "adapt" else {"groups": np.full(len(y), 9)}
    if method == "fit":
        first, labels = louder_in_class_1(80)
        X, y = np.concatenate([first, X]), np.append(labels, y)
        options = {"groups": np.append(np.arange(80) // 20, options["groups"])}
    with pytest.warns(UserWarning, match="left unaligned"):
        getattr(aligning, method)(X, y, **options)
    assert aligning.score(*louder_in_class_1(200, seed=2)) > 0.95


@pytest.mark.parametrize("align", [False, True])
def test_unlabelled_trials_of_one_class_are_not_centred_away(aligning, align):
    model = aligning.set_params(align=align).fit(*louder_in_class_1(80))
    X, y = louder_in_class_1(200, seed=2)
    with pytest.warns(UserWarning, match="one class|left unaligned"):
        model.adapt(X[1:80:2])
    assert model.score(X[80:], y[80:]) > 0.95


def test_centring_lopsided_predictions_says_what_it_assumes(regressor):
    with pytest.warns(UserWarning, match="adapts on the assumption"):
        regressor.adapt(graded(uniform(-1, 3, 60), seed=2)[0])
    regressor.reset_adaptation().adapt(graded(uniform(-2, 2, 60), seed=2)[0])


def test_the_proportions_of_a_calibration_do_not_move_the_alignment(aligning):
    X, y = louder_in_class_1(400, seed=1)
    X *= np.c_[[3, 1, 0.5, 1]]
    rows = np.flatnonzero((y == 0) | (np.arange(400) < 40))
    lopsided = aligning.adapt(X[rows], y[rows]).model_.calibration.map
    balanced = aligning.reset_adaptation().adapt(X, y).model_.calibration.map
    assert_allclose(np.diag(lopsided[0]), np.diag(balanced[0]), rtol=0.04)


@pytest.mark.parametrize("n_flat", [20, 60])
def test_a_flat_channel_is_not_magnified(aligning, n_flat):
    X, y = louder_in_class_1(60, seed=1)
    X[:n_flat, 2] = 0
    with pytest.warns(UserWarning, match=r"channels \[2\] are flat"):
        aligning.adapt(X, y)
    assert_allclose(aligning.model_.calibration.map[0], np.eye(4), atol=0.08)


def test_further_trials_that_lack_a_channel_are_mentioned():
    X, y = louder_in_class_1(80)
    X[60:, 0] = 0
    model = ClassicalClassifier(sfreq=SFREQ).fit(X[:60], y[:60])
    with pytest.warns(UserWarning, match=r"channels \[0\] are flat, wild or marked bad in most"):
        model.partial_fit(X[60:], y[60:])


def test_a_network_that_shrinks_its_outputs_is_not_taken_for_biased():
    test = graded(uniform(-2, 2, 100, seed=1), slope=0.5, seed=1)
    model = make("MAttRegressor").fit(*graded(uniform(-2, 2, 60), slope=0.5))
    before = model.score(*test)
    model.adapt(*graded(uniform(1.7, 1.9, 12), slope=0.5, seed=2))
    assert model.score(*test) > before - 0.03


def test_a_flat_channel_of_matrices_is_not_magnified():
    X, y = louder_in_class_1(120)
    X[60:, 2] = 0
    matrices = Covariances("scm").fit(X).transform(X)
    model = ClassicalClassifier(align=True).fit(matrices[:60], y[:60]).adapt(matrices[60:], y[60:])
    assert_allclose(model.model_.calibration.map[0], np.eye(4), atol=0.08)


@pytest.mark.parametrize("has_network", [False, True])
def test_a_channel_that_is_flat_in_the_first_call_comes_to_life(has_network):
    X, y = louder_in_class_1(200)
    X[:4, 0] = 0
    model = make("MAttClassifier") if has_network else ClassicalClassifier(sfreq=SFREQ)
    model.partial_fit(X[:4], y[:4])
    with pytest.warns(UserWarning, match=r"channels \[0\] were flat.*start afresh") as caught:
        model.partial_fit(X[4:100], y[4:100])
    assert ("network goes on ignoring" in str(caught[0].message)) == has_network
    assert model.partial_fit(X[100:110], y[100:110]).score(X[110:], y[110:]) > 0.9


def test_a_few_trials_with_a_new_channel_do_not_replace_many_without():
    X, y = louder_in_class_1(200)
    X[:100, 3] = 0
    model = ClassicalClassifier(sfreq=SFREQ).fit(X[:100], y[:100])
    with pytest.warns(UserWarning, match=r"channels \[3\] were flat.*goes on ignoring"):
        model.partial_fit(X[100:104], y[100:104])
    assert model.score(X[110:], y[110:]) > 0.95
    with pytest.warns(UserWarning, match=r"indices \[3\] are flat in most"):
        model.fit(X[:110], y[:110])

"""The classical decoders as estimators of their own."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from riemattn import (
    ClassicalClassifier,
    ClassicalRegressor,
    Covariances,
    FilterBank,
    WindowedClassifier,
    inspection,
)
from riemattn.datasets.signals import rhythm
from tests.estimators.test_classical_path import flicker, slow_wave
from tests.estimators.zoo import SFREQ, data, make, output
from tests.planted import CHANNEL, EPOCHS, planted

X, y = data(60)
both = pytest.mark.parametrize("cls", [ClassicalClassifier, ClassicalRegressor])


@both
def test_it_is_the_part_that_a_network_holds_and_is_deterministic(cls):
    model = cls(sfreq=SFREQ).fit(X[:40], y[:40])
    network = make(cls.__name__.replace("Classical", "MAtt"), linear_share=1, max_epochs=0)
    assert model.score(X[40:], y[40:]) > 0.7
    assert_allclose(output(model, X), output(network.fit(X[:40], y[:40]), X), atol=1e-5)
    for twin in (clone(model).fit(X[:40], y[:40]), pickle.loads(pickle.dumps(model))):
        assert_array_equal(output(twin, X), output(model, X))
        assert_array_equal(twin.patterns_, model.patterns_)


@pytest.mark.parametrize(
    ("trials", "decoder", "other"),
    [
        (flicker(96, True), "templates", "power"),
        (flicker(96, False), "power", "waveform"),
        (slow_wave(96), "waveform", "power"),
    ],
)
def test_the_attributes_name_the_decoder_that_works(trials, decoder, other):
    X, y = trials
    model = ClassicalClassifier(sfreq=SFREQ, decoders=[decoder, other]).fit(X[:48], y[:48])
    assert model.score(X[48:], y[48:]) > 0.85
    assert model.decoder_weights_[decoder] > 0.8
    assert sum(model.decoder_weights_.values()) == pytest.approx(1)
    assert model.decoder_scores_[decoder] > 0.85 > 0.7 > model.decoder_scores_[other]
    assert model.set_params(decoders=other).fit(X[:48], y[:48]).score(X[48:], y[48:]) < 0.7


def test_bands_and_saliency_find_a_planted_rhythm():
    model = ClassicalClassifier().fit(*planted(0, 80))
    low, high = model.bands_[0]
    assert low <= 13.5 <= high < low + 9
    for occlude in (False, True):
        values = inspection.saliency(model, EPOCHS, occlude=occlude, n_intervals=2)
        assert values.mean((0, 2)).argmax() == CHANNEL
    with pytest.raises(TypeError, match="has no network"):
        inspection.attention_weights(model, EPOCHS)


def test_a_class_between_two_others_is_found():
    rng, y = np.random.default_rng(0), np.arange(400) % 4
    sizes = np.array([0.5, 1.5, 1.5, 4.5])[y, None, None]
    X = sizes * rhythm(rng, (400, 1, 256), SFREQ, 10) + 0.3 * rng.normal(size=(400, 1, 256))
    is_middle = sizes.ravel() == 1.5
    model = ClassicalClassifier(sfreq=SFREQ).fit(X[:300], is_middle[:300])
    assert model.score(X[300:], is_middle[300:]) > 0.9


def test_a_level_can_be_the_signal_and_a_common_offset_changes_nothing():
    rng, y = np.random.default_rng(0), np.arange(160) % 2
    X = rng.normal(size=(160, 3, 96)) + 2 * y[:, None, None]
    model = ClassicalClassifier(sfreq=SFREQ).fit(X[:80], y[:80])
    assert model.score(X[80:], y[80:]) > 0.95
    shifted = clone(model).fit(X[:80] + 100, y[:80])
    assert_allclose(shifted.predict_proba(X[80:] + 100), model.predict_proba(X[80:]), atol=0.02)


def test_weights_are_repeats_and_class_weights():
    counts = 1 + 2 * y
    weighted = ClassicalClassifier(sfreq=SFREQ).fit(X, y, counts).predict_proba(X)
    repeated = ClassicalClassifier(sfreq=SFREQ).fit(X.repeat(counts, 0), y.repeat(counts))
    by_class = ClassicalClassifier(sfreq=SFREQ, class_weight={0: 1, 1: 3}).fit(X, y)
    assert_allclose(repeated.predict_proba(X), weighted, atol=1e-5)
    assert_allclose(by_class.predict_proba(X), weighted, atol=1e-5)
    noise = np.random.default_rng(0).normal(size=X.shape)
    assert by_class.fit(noise, y).predict_proba(noise[::-1])[:, 1].mean() == pytest.approx(
        0.75, abs=0.05
    )


@pytest.mark.parametrize("n_steps", [1, 2])
def test_bands_and_matrices_in_a_search(n_steps):
    steps = [FilterBank([[8, 11], [12, 15]], sfreq=SFREQ), Covariances()][:n_steps]
    grid = {"classicalclassifier__decoders": ["auto", "power"]}
    search = GridSearchCV(make_pipeline(*steps, ClassicalClassifier()), grid, cv=2).fit(X, y)
    assert search.best_score_ > 0.85


def test_whole_recordings():
    recordings = [np.hstack(part) for k in (0, 1) for part in np.array_split(X[y == k], 3)]
    windowed = WindowedClassifier(ClassicalClassifier(), 1.5, sfreq=SFREQ)
    windowed.fit(recordings[1:-1], [0, 0, 1, 1])
    assert windowed.predict(recordings[::5]).tolist() == [0, 1]


def test_adapting_removes_a_new_persons_bias():
    model = ClassicalRegressor(sfreq=SFREQ).fit(X[:30], y[:30])
    assert model.score(X[45:], y[45:] + 2) < 0
    assert model.adapt(X[30:45], y[30:45] + 2).score(X[45:], y[45:] + 2) > 0.5


@pytest.mark.parametrize(
    ("settings", "trials", "message"),
    [
        ({"decoders": "powers"}, X, "`decoders`"),
        ({"decoders": []}, X, "`decoders`"),
        ({"decoders": "templates"}, X, "averages of classes"),
        ({"decoders": "waveform"}, X @ X.mT, 'only "power"'),
        ({}, np.where(X.std() < X, np.nan, X), "NaN in trial 0"),
        ({}, X[:, 0], "Reshape your data"),
    ],
)
def test_bad_input_is_refused_and_loses_nothing(settings, trials, message):
    model = ClassicalRegressor(sfreq=SFREQ)
    with pytest.raises(NotFittedError):
        model.predict(X)
    before = model.fit(X[:12], y[:12]).predict(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(**settings).fit(trials, y)
    assert_array_equal(model.predict(X), before)

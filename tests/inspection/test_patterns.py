import pickle

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline

from riemattn import ClassicalClassifier, Covariances, FilterBank, inspection, plotting
from riemattn.datasets.signals import rhythm
from tests.estimators.zoo import SFREQ, data, make

INFO = mne.create_info(["C3", "Cz", "C4", "Fz", "Pz"], SFREQ, "eeg").set_montage("easycap-M1")
SOURCE, NOISE = np.array([1.0, 0.6, 0, 0, 0.1]), np.array([1.0, 1, 1, 1, 1])
UNITS = np.array([1, 1, 5, 1, 1])


def planted():
    """A strong distractor in the source's band forces the filter to differ from the pattern."""
    rng, y = np.random.default_rng(0), np.arange(120) % 2
    source, noise = rhythm(rng, (2, 120, 1, 128), SFREQ, 14)
    X = SOURCE[:, None] * source * (0.5 + y[:, None, None]) + 2 * NOISE[:, None] * noise
    return (X + 0.5 * rng.normal(size=X.shape)) * UNITS[:, None], y


def cosine(a, b):
    return a @ b / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.mark.parametrize("name", ["MAttClassifier", "CorAttRegressor", "BiMAClassifier"])
def test_a_planted_source_is_recovered_and_saved(name):
    model = pickle.loads(pickle.dumps(make(name, max_epochs=4).fit(*planted())))
    assert cosine(model.patterns_[0], SOURCE * UNITS) > 0.92
    assert cosine(model.filters_[0], SOURCE * UNITS) < 0.85
    assert model.frequencies_[model.frequency_responses_[0].argmax()] == pytest.approx(14, abs=1.5)
    assert_allclose((model.filters_ * model.patterns_).sum(1), 1)


@pytest.mark.parametrize(("share", "is_found"), [(0, False), (1, True)])
def test_the_patterns_follow_the_whole_decision_and_not_the_labels(share, is_found):
    model = make("MAttClassifier", filter_init="random", max_epochs=0, linear_share=share)
    assert (abs(cosine(model.fit(*planted()).patterns_[0], SOURCE * UNITS)) > 0.92) == is_found


def test_the_source_of_an_evoked_response_is_recovered():
    rng, y = np.random.default_rng(0), np.arange(120) % 2
    X = rng.normal(size=(120, 5, 128)) + 3 * NOISE[:, None] * rng.normal(size=(120, 1, 128))
    X += y[:, None, None] * np.outer(SOURCE, np.sin(np.arange(128) / 6))
    assert abs(cosine(ClassicalClassifier(sfreq=SFREQ).fit(X, y).patterns_[0], SOURCE)) > 0.9


def test_the_figure_shows_the_chosen_responses_and_only_the_measured_scalp():
    model = make("MAttClassifier").fit(*planted())
    axes = plotting.plot_patterns(model, INFO, components=[3, 1], cmap="PiYG").axes
    assert [panel.get_title() for panel in axes[:2]] == ["Pattern 3", "Pattern 1"]
    assert_allclose(axes[3].lines[0].get_ydata(), model.frequency_responses_[1])
    assert axes[0].images[0].get_cmap().name == "PiYG"
    assert axes[4].get_ylabel() == "Relative field"
    whole = plotting.plot_patterns(model, INFO, components=[3, 1], extrapolate="head").axes
    own, head = (
        each[0].images[0].get_clip_path()._patch.get_window_extent() for each in (axes, whole)
    )
    assert own.width < 0.9 * head.width
    with pytest.raises(ValueError, match="between 0 and 5"):
        plotting.plot_patterns(model, INFO, components=6)
    untrained = make("MAttClassifier", max_epochs=0, linear_share=0).fit(*planted())
    with pytest.raises(ValueError, match="no `patterns_`"):
        plotting.plot_patterns(untrained, INFO)


def test_inspection_reaches_into_calibrations_and_pipelines():
    X, y = data(40)
    model = make("MAttClassifier").fit(X[:20], y[:20])
    frozen = CalibratedClassifierCV(FrozenEstimator(model)).fit(X[20:], y[20:])
    assert_allclose(inspection.saliency(frozen, X), inspection.saliency(model, X))
    steps = FilterBank([[8, 11], [12, 15]], sfreq=SFREQ), Covariances(), make("MAttClassifier")
    folds = CalibratedClassifierCV(make_pipeline(*steps), cv=2).fit(X, y)
    first = folds.calibrated_classifiers_[0].estimator
    assert_allclose(
        inspection.embed(folds, X), inspection.embed(first[-1], first[:-1].transform(X))
    )
    assert inspection.attention_weights(folds, X)["attention"].shape == (40, 2, 2)

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from riemattn import EpochSequence
from riemattn.inspection import saliency, saliency_spectrogram
from tests.estimators.zoo import (
    data,
    every_regressor,
    make,
    published_classifiers,
)
from tests.planted import CHANNEL, EPOCHS, FREQUENCY, INTERVAL, LABELS, N_TIMES, fitted

pytestmark = pytest.mark.xdist_group("planted")  # So that those models are fitted once.


def prominence(values, row):
    """How far the planted cell stands above the strongest of the others, by thirds of the trial."""
    cells = values.mean(0).reshape(-1, 3, N_TIMES // 3).mean(-1)
    elsewhere = np.ones(cells.shape, bool)
    elsewhere[row, INTERVAL.start // 64] = False
    return cells[~elsewhere].max() / cells[elsewhere].max()


@published_classifiers
@pytest.mark.parametrize("shuffled", [False, True])
def test_occlusion_finds_the_planted_rhythm_only_with_its_labels(name, shuffled):
    estimator = fitted(name, shuffled)
    in_space = saliency(estimator, EPOCHS, occlude=True, n_intervals=3)
    in_frequency, frequencies = saliency_spectrogram(estimator, EPOCHS, occlude=True, n_intervals=3)
    assert in_space.shape == (2, 5, N_TIMES)
    found = (
        prominence(in_space, CHANNEL),
        prominence(in_frequency, np.abs(frequencies - FREQUENCY) < 3),
    )
    assert (max(found) < 1.5) if shuffled else (min(found) > 1.5), found


@pytest.mark.parametrize("name", ["MAttClassifier", "CorAttClassifier", "BiMAClassifier"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_the_gradient_finds_the_channel_and_band_only_with_their_labels(name, shuffled):
    in_space = saliency(fitted(name, shuffled), EPOCHS)
    in_frequency, frequencies = saliency_spectrogram(fitted(name, shuffled), EPOCHS)
    channel, frequency = (
        in_space.mean((0, 2)).argmax(),
        frequencies[in_frequency.mean((0, 2)).argmax()],
    )
    assert (channel == CHANNEL and abs(frequency - FREQUENCY) <= 1) != shuffled
    if (
        name == "BiMAClassifier"
    ):  # The others mix all segments, so only occlusion finds the interval.
        assert (prominence(in_space, CHANNEL) > 1.1) != shuffled


def test_it_is_the_gradient_of_the_prediction():
    X, y = data(8)
    regressor = make("MAttRegressor", filter_init="random").fit(X, 100.0 * y)
    step = np.zeros_like(X[:1])
    step[0, 1, 40] = 0.05 / regressor.preparation_.state.gains[1]
    slope = (regressor.predict(X[:1] + step) - regressor.predict(X[:1] - step)) / 0.1
    assert saliency(regressor, X[:1])[0, 1, 40] == pytest.approx(abs(slope[0]), rel=0.05)


@every_regressor
def test_targets_and_flat_channels(name):
    X, y = data(8)
    X[:, 3] = 0
    values = saliency(make(name).fit(X, np.column_stack([y, -y, 1 - y])), X, n_intervals=2)
    assert values.shape == (3, 4, 96)
    assert values[:, :3].all()
    assert not values[:, 3].any()


def test_labels_average_each_class_over_its_trials():
    estimator = fitted("MAttClassifier")
    own = saliency(estimator, EPOCHS, LABELS)
    np.testing.assert_allclose(own[1], saliency(estimator, EPOCHS[LABELS == 1])[1], atol=1e-6)
    with pytest.raises(ValueError, match="no trial of"):
        saliency(estimator, EPOCHS, 0 * LABELS)


@pytest.mark.filterwarnings("ignore:With fewer than 4 groups")
def test_searches_pipelines_and_sequences():
    X, y = data(12)
    search = GridSearchCV(make_pipeline(make("MAttClassifier")), {}, cv=2).fit(X, y)
    np.testing.assert_array_equal(saliency(search, X), saliency(search.best_estimator_[0], X))
    sequence = EpochSequence(X, np.arange(12) // 4)
    assert saliency(
        make("SPDTransNetClassifier").fit(sequence, y), sequence[5:7], n_intervals=1
    ).all()
    with pytest.raises(TypeError, match="Ridge"):
        saliency(Ridge().fit(X[:, 0], y), X)

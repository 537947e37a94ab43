import numpy as np
import pytest
from numpy.testing import assert_allclose

from riemattn import SpatioTemporalFusionClassifier, SpatioTemporalFusionRegressor
from riemattn.preparation import band_features
from tests.estimators.zoo import (
    SFREQ,
    data,
    make,
)
from tests.plain import fusion as plain

NAME = "SpatioTemporalFusionClassifier"
X, y = data(48)


def test_features_equal_the_plain_equations():
    bands, estimator = [(4, 8), (8, 14)], make(NAME)
    estimator.set_params(bands=bands, n_components=3, shrinkage=0, weight_features=False).fit(X, y)
    ours = estimator._prepare(X).inputs.tensors
    scaled = (X - X.mean(-1, keepdims=True)) * estimator.preparation_.state.gains[:, None]
    temporal, spatial = plain.Features(SFREQ, bands, 3)(scaled)
    assert_allclose(
        ours["temporal"], (temporal - temporal.mean((0, 1))) / temporal.std((0, 1)), atol=1e-5
    )
    assert_allclose(
        ours["spatial"].abs(), np.abs(spatial), atol=1e-5
    )  # An eigenvector's sign is free.


def test_each_trial_is_filtered_once_a_fit(monkeypatch):
    counts, filter_into = [], band_features.filter_into
    monkeypatch.setattr(
        band_features,
        "filter_into",
        lambda X, *rest: counts.append(len(X)) or filter_into(X, *rest),
    )
    make(NAME, max_epochs=3, validation_fraction=0.25).fit(X, y)
    assert sum(counts) == len(X)


@pytest.mark.parametrize(
    "switch",
    [
        {"streams": "temporal", "lstm_layers": 1},
        {"streams": "spatial"},
        {"bidirectional": True, "lstm_regularizer": "batch_norm"},
    ],
)
def test_switches(switch):
    assert (
        make(NAME, max_epochs=40, linear_share=0, **switch)
        .fit(X[:32], y[:32])
        .score(X[32:], y[32:])
        > 0.8
    )


def test_the_test_batch_reference_is_opt_in():
    classifier = make(NAME, tsupdate=True, linear_share=0, max_epochs=20).fit(X, y)
    assert (
        np.abs(classifier.predict_proba(X[y == 0]) - classifier.predict_proba(X)[y == 0]).max()
        > 1e-3
    )


def test_a_lone_trial_of_one_window_trains():
    classifier = make(NAME, batch_size=1, lstm_regularizer="batch_norm").fit(
        X[:4, :, :32], [0, 1, 0, 1]
    )
    assert np.isfinite(classifier.predict_proba(X[:1, :, :32])).all()


@pytest.mark.parametrize(
    ("dataset", "n_channels", "n_bands", "rank"),
    [
        ("seed", 62, 5, 48),
        ("seed-vig", 17, 25, 11),
        ("bcic-iv-2a", 22, 25, 18),
        ("bcic-iv-2b", 3, 25, 3),
    ],
)
@pytest.mark.filterwarnings("ignore:These settings assume a sampling rate")
def test_published_models(dataset, n_channels, n_bands, rank):
    classifier = SpatioTemporalFusionClassifier.from_paper(dataset, sfreq=200, max_epochs=1)
    streams = classifier.fit(*data(4, n_channels, 300)).module_.streams
    assert streams.spatial[0].in_features == n_bands * rank * (rank + 1) // 2
    assert streams.temporal.lstms[0].input_size == 2 * n_bands * n_channels
    with pytest.raises(ValueError, match="above 140 Hz"):
        classifier.set_params(sfreq=128).fit(X, y)


def test_the_papers_preprocessing_removes_the_mains():
    features = make(NAME, sfreq=250, preprocess=True).fit(*data(4, 3)).preparation_
    features.state.peak = 1
    tones = np.sin(2 * np.pi * np.array([20, 50, 110])[:, None] * np.arange(2500) / 250)
    assert_allclose(features._clean(tones[None])[0, :, 1000:1500].std(-1), [0.707, 0, 0], atol=0.01)


def test_the_published_regressor_spans_the_targets():
    regressor = SpatioTemporalFusionRegressor.from_paper(
        "seed-vig",
        sfreq=200,
        bands="rhythms",
        n_components=2,
        lstm_size=4,
        max_epochs=20,
        random_state=0,
    )
    predicted = regressor.fit(X, 50.0 + 10 * y).predict(X)
    assert 50 <= predicted.min() < 53 < 57 < predicted.max() <= 60

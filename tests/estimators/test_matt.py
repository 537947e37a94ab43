import numpy as np
import pytest

from riemattn import MAttClassifier
from tests.estimators.zoo import (
    SFREQ,
    data,
    make,
    network_alone,
)


@pytest.mark.parametrize(
    ("dataset", "shape", "n_features"),
    [("bcic-iv-2a", (22, 438), 513), ("mamem-ii", (8, 125), 546), ("bci-ern", (56, 160), 108)],
)
def test_published_models(dataset, shape, n_features):
    classifier = MAttClassifier.from_paper(dataset, max_epochs=1).fit(*data(16, *shape))
    assert classifier.module_.output.in_features == n_features
    assert "valid_loss" in classifier.history[0]
    assert "auto" not in [
        value
        for name, value in classifier.get_params().items()
        if name not in ("device", "input_type")
    ]


@pytest.mark.parametrize(
    "setting", [{"n_segments": 60}, {"kernel_size": 200}, {"n_components": 7}, {"pool_size": 200}]
)
def test_sizes_that_cannot_work_are_refused_by_name(setting):
    with pytest.raises(ValueError, match=f"`{next(iter(setting))}`"):
        make("MAttClassifier", **setting).fit(*data())


def test_an_evoked_response_is_noticed_and_decoded():
    rng, y = np.random.default_rng(0), np.arange(120) % 2
    X = rng.normal(size=(120, 4, 64))
    X[:, 1, 20:30] += np.outer(2 * y - 1, np.hanning(10))  # Only the sign differs: no power does.
    classifier = network_alone("MAttClassifier", max_epochs=15).fit(X[:80], y[:80])
    assert classifier.phase_locked_
    assert classifier.criterion_.label_smoothing == classifier.label_smoothing_ == 0
    assert classifier.score(X[80:], y[80:]) > 0.85
    induced = make("MAttClassifier").fit(*data())
    assert (induced.phase_locked_, induced.criterion_.label_smoothing) == (False, 0.05)


def test_supervised_filters_start_at_the_rhythms():
    kernels = (
        make("MAttClassifier", n_filters=2, max_epochs=0)
        .fit(*data(80))
        .module_.front_end.temporal.weight
    )
    response = np.abs(np.fft.rfft(kernels.detach().numpy(), int(SFREQ))).sum(1)
    assert np.sort(response.argmax(1)) == pytest.approx([10, 13], abs=1)


def test_without_a_front_end():
    X, y = data(72)
    classifier = network_alone("MAttClassifier", front_end=False, max_epochs=10, lr=0.03).fit(
        X[:48], y[:48]
    )
    assert classifier.n_components_ == 4
    assert classifier.score(X[48:], y[48:]) > 0.8


@pytest.mark.parametrize("name", ["MAttClassifier", "CorAttClassifier"])
def test_classes_that_differ_only_in_when_a_rhythm_comes(name):
    rng, y = np.random.default_rng(0), np.arange(160) % 2
    X = rng.normal(size=(160, 4, 192))
    rhythm = np.sin(2 * np.pi * 10 * np.arange(192) / SFREQ + rng.uniform(0, 7, (160, 1)))
    X[:, :2] += (1.5 * rhythm * (np.arange(192) // 48 == 1 + y[:, None]))[:, None]
    default, without = (
        make(name, front_end=False, max_epochs=20, lr=0.05, linear_share=0, **changes)
        .fit(X[:100], y[:100])
        .predict_proba(X[100:])[np.arange(60), y[100:]]
        .mean()
        for changes in ({}, {"residual": 0})
    )
    assert default > 0.75 > 0.6 > without
    # The classical decoders see the whole trial and so nothing, which must not drown the network.
    mixed = make(name, front_end=False, max_epochs=20, lr=0.05).fit(X[:100], y[:100])
    assert mixed.score(X[100:], y[100:]) > 0.9


def test_the_front_end_starts_by_decorrelating_the_channels():
    X, y = data()
    X[:, 1] += X[:, 0]
    fitted = make("MAttClassifier", max_epochs=0).fit(X, y)
    signals = fitted.module_.front_end.whitening @ fitted.get_dataset(X).X.inputs.held
    assert np.abs(np.corrcoef(np.hstack(signals.numpy())) - np.eye(4)).max() < 0.2


@pytest.mark.parametrize("name", ["MAttClassifier", "CorAttClassifier"])
def test_the_network_starts_from_the_weighted_shares_of_the_classes(name):
    X, y = data(40)
    model = network_alone(name, max_epochs=0, class_weight={0: 1, 1: 3}).fit(X, y)
    assert model.predict_proba(X)[:, 1] == pytest.approx(0.75, abs=0.02)


def test_it_follows_the_shares_through_later_calls():
    X, y = data(80)
    model = network_alone("MAttClassifier", max_epochs=0)
    model.partial_fit(X[y == 0], y[y == 0], classes=[0, 1]).partial_fit(X[y == 1], y[y == 1])
    assert model.predict_proba(X)[:, 1] == pytest.approx(0.5, abs=1e-4)

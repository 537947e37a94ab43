"""The short way for one trial gives what the long way does."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from riemattn import MAttClassifier
from riemattn.datasets import make_trials
from riemattn.estimators.one_trial import quick_outputs
from tests.estimators.zoo import data, make

X, y = data(32)


def assert_same(model, trials):
    quick = np.vstack([quick_outputs(model, trial[None]) for trial in trials])
    assert_allclose(quick, model.forward(trials), atol=2e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"phase_locked": True, "kernel_size": 8, "n_segments": 5},
        {"downsampling": 2, "linear_share": 0, "center_features": False},
        {"n_components": 4, "ridge": 1e-5, "normalize_trace": True, "kernel_size": 2},
    ],
)
def test_it_equals_the_network(settings):
    model = make("MAttClassifier", **settings).fit(X, y)
    assert_same(model.adapt(X, y), X[:4])  # Adapted, so that every decoder is in use.


def test_with_many_channels():
    trials, labels = data(12, 50, 64)
    assert_same(make("MAttRegressor").fit(trials, labels), trials[:2])


def test_it_follows_every_change_of_the_network():
    model = make("MAttClassifier", linear_share=0.5).fit(X, y)
    network = model.module_
    for change in [
        lambda: model.partial_fit(X, 1 - y),
        lambda: network.front_end.temporal.weight.data.mul_(2),
        lambda: network.output.bias.data.add_(1),
        lambda: setattr(network.output.weight, "data", torch.randn_like(network.output.weight)),
        lambda: setattr(network, "output", torch.nn.Linear(network.output.in_features, 2)),
        lambda: setattr(network.linear, "share", 0.1),
        lambda: model.fit(X[8:], y[8:]),
    ]:
        before = quick_outputs(model, X[:1])
        change()
        assert abs(quick_outputs(model, X[:1]) - before).max() > 1e-3
        assert_same(model, X[:2])
    model.module_.register_forward_hook(lambda layer, inputs, output: 0 * output)
    assert_allclose(model.predict_proba(X[:1]), 0.5)


def test_bad_input_takes_the_long_way():
    model = make("MAttClassifier").fit(X, y)
    with pytest.raises(ValueError, match="NaN"):
        model.predict(X[:1] * np.nan)
    with pytest.warns(UserWarning, match="times the amplitude"):
        model.predict(X[:1] * 1e-6)


@pytest.mark.parametrize("fault", ["drift", "hum", "flat", "wild", "burst", "loud"])
def test_the_screen_passes_just_what_the_remedies_leave_alone(fault):
    trials, labels = make_trials(60, 6, 128, random_state=0)
    cleaner = MAttClassifier(sfreq=128, max_epochs=0, device="cpu").fit(trials, labels).cleaner_
    sizes, times = np.geomspace(0.3, 100, 60)[:, None], np.arange(128) / 128
    if fault in ("drift", "hum"):
        trials += 1e-5 * sizes[..., None] * (times if fault == "drift" else np.sin(314 * times))
    elif fault in ("flat", "wild"):
        trials[:, 2] = 1e-5 * np.random.default_rng(0).normal(size=(60, 128))
        trials[:, 2] *= sizes if fault == "wild" else 1 / sizes
    else:
        trials[..., slice(40, 50) if fault == "burst" else slice(None)] *= 1 + sizes[..., None]
    treated = cleaner.remedies.apply(torch.tensor(trials))
    untouched = (~treated.changed & (treated.overall == 1)).numpy()
    passed = np.array([cleaner.passes(each - each.mean(1, keepdims=True)) for each in trials])
    assert not (passed & ~untouched).any()
    assert 0 < 0.7 * untouched.sum() < passed.sum() < 55

"""Held-out trials check the share of the classical decoders, within one training."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from skorch.callbacks import Callback, Checkpoint, LoadInitState

from riemattn.inspection import describe
from tests.estimators.test_classical_path import slow_wave
from tests.estimators.zoo import SFREQ, data, make
from tests.saved.pin import Stop


def when_loud(n_trials, seed=0):
    """Only the time of a rhythm tells the class, which no classical decoder reads."""
    rng, y = np.random.default_rng(seed), np.arange(n_trials) % 2
    X, times = rng.normal(size=(n_trials, 8, 64)), np.arange(64) / SFREQ
    waves = np.sin(2 * np.pi * (12 * times + rng.random((n_trials, 1))))
    X[:, 0] += 3 * waves * ((times < 0.5) == y[:, None])
    return X, y


def evoked(n_trials):
    """Only the sign of a slow wave tells the class, so its power does not."""
    return slow_wave(n_trials, n_channels=2)


def rhythmic(n_trials):
    return data(n_trials, n_channels=2)


class Seen(Callback):
    def on_epoch_begin(self, net, **kwargs):
        net.history.record("rows", set())

    def on_batch_begin(self, net, batch, **kwargs):
        net.history[-1]["rows"].update(batch[0].inputs.rows.tolist())


def fitted(n_trials=256, **settings):
    common = {"max_epochs": 6, "lr": 0.03, "n_segments": 2, "output_gain": 1}
    return make("MAttClassifier", **common | settings).fit(*when_loud(n_trials))


def test_a_network_that_knows_more_takes_over_and_no_trial_is_lost():
    model = fitted(callbacks=[Seen()])
    assert describe(model).decoders.prior_share > 0.5 > 0.35 > model.linear_share_
    assert model.score(*when_loud(100, seed=1)) > 0.95
    early, *_, late = rows = model.history[:, "rows"]
    assert [len(each) for each in rows] == [192] * 3 + [256] * 3
    assert late - early == set(range(192, 256))


@pytest.mark.parametrize("settings", [{"n_trials": 128}, {"linear_share": 0.6}])
def test_few_trials_or_a_given_share_are_left_alone(settings):
    model = fitted(callbacks=[Seen()], max_epochs=2, **settings)
    assert model.linear_share_ > 0.5
    assert len(model.history[0, "rows"]) == settings.get("n_trials", 256)


@pytest.mark.parametrize(
    ("model", "readable", "unreadable"),
    [
        ("BiMA", evoked, rhythmic),
        ("SpatioTemporalFusion", rhythmic, evoked),
        ("SPDTransNet", rhythmic, evoked),
    ],
)
def test_a_signal_that_the_network_cannot_read_is_left_to_the_decoders(model, readable, unreadable):
    classifier = make(f"{model}Classifier", max_epochs=0)
    assert classifier.fit(*readable(200)).linear_share_ < 0.6
    assert classifier.fit(*unreadable(200)).linear_share_ > 0.9


def test_a_resumed_run_keeps_the_share_that_was_found(tmp_path):
    whole = fitted(callbacks=[Stop(monitor=None, dirname=tmp_path)])
    checkpoint = Checkpoint(monitor=None, dirname=tmp_path)
    resumed, X = fitted(callbacks=[checkpoint, LoadInitState(checkpoint)]), when_loud(20, 1)[0]
    assert resumed.linear_share_ == whole.linear_share_ < 0.35
    assert describe(resumed).network.training["epochs_trained"] == 6
    assert_allclose(resumed.predict_proba(X), whole.predict_proba(X), atol=1e-5)

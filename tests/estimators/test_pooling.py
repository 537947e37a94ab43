"""Attention pooling finds a brief event, at any time and in trials of any length."""

import functools
import io
import json
import pickle

import mne
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import roc_auc_score

from riemattn import Covariances, WindowedClassifier, WindowedRegressor, inspection, plotting
from riemattn.deployment import export_program
from riemattn.inputs.pieces import Pieces
from tests.estimators.zoo import ONLY_BURSTS, SFREQ, as_epochs, data, make, network_alone, output
from tests.second_device import second_device


def events(seed, n_trials=40, n_times=256, size=4):
    """Half of the trials have half a second of 12 Hz, somewhere."""
    rng, y = np.random.default_rng(seed), np.arange(n_trials) % 2
    X, starts = rng.normal(size=(n_trials, 3, n_times)), rng.integers(0, n_times - 32, n_trials)
    wave = size * np.hanning(32) * np.sin(2 * np.pi * 12 * np.arange(32) / SFREQ)
    for trial in np.flatnonzero(y):
        X[trial, 1, starts[trial] : starts[trial] + 32] += rng.choice([-1, 1]) * wave
    return X, y, (starts + 16) / SFREQ


@functools.cache
def fitted(name="MAttClassifier"):
    return make(name, max_epochs=12, linear_share=0.2).fit(*events(0, 96)[:2])


def share_located(model, X, y, centres):
    times, weights = inspection.attention_over_time(model, X)
    assert_allclose(weights.sum(1), 1, atol=1e-5)
    return np.mean(np.abs(times[weights.argmax(1)] - centres)[y == 1] < 0.3)


@pytest.mark.parametrize("name", ["MAttClassifier", "CorAttClassifier", "MAttRegressor"])
@pytest.mark.parametrize("n_times", [256, 100, 700])
@pytest.mark.filterwarnings("ignore:X has .* samples a trial")
def test_the_event_is_found_and_located_at_any_length(name, n_times):
    model, (X, y, centres) = fitted(name), events(1, n_times=n_times)
    assert model.pooling_ == "attention"
    assert roc_auc_score(y, output(model, X).reshape(len(y), -1)[:, -1]) > 0.9
    assert share_located(model, X, y, centres) > 0.85


def test_cued_trials_and_presets_keep_their_segments():
    model = make("MAttClassifier").fit(*data(40, n_times=192))
    assert model.pooling_ is None
    assert type(model).from_paper("bcic-iv-2a").pooling is None
    assert make("MAttClassifier", n_segments=3).fit(*events(0, 96)[:2]).pooling_ is None
    with pytest.raises(ValueError, match="does not pool"):
        inspection.attention_over_time(model, data(n_times=192)[0])
    with pytest.raises(ValueError, match="96 samples a trial"):
        model.predict(data()[0])


@pytest.mark.parametrize("n_times", [256, 600])
@pytest.mark.filterwarnings("ignore:X has .* samples a trial")
def test_a_burst_loses_its_weight_and_a_huge_event_does_not(n_times):
    X, y, centres = events(1, n_times=n_times, size=40)
    assert share_located(fitted(), X, y, centres) > 0.9
    assert fitted().predict(X)[y == 1].all()
    X = events(2, n_times=n_times, size=0)[0]
    X[..., 160:192] *= 20
    times, weights = inspection.attention_over_time(fitted(), X)
    assert np.median(weights[:, times == 2.75]) < 0.1 / len(times)
    assert inspection.signal_quality(fitted(), X).actions.bursts_muted.mean() > 0.9


@pytest.mark.parametrize("n_times", [3, 10, 11, 37])
def test_pieces_join_to_what_was_cut(n_times):
    X, pieces = np.arange(4.0 * n_times).reshape(2, 2, -1), Pieces(n_times, 10)
    assert np.abs(np.diff(pieces.cut(X))).max() == 1
    assert_array_equal(pieces.join(pieces.cut(X)), X)


def test_times_are_those_of_the_epochs_also_at_a_lower_rate():
    X, y, centres = events(0, 96)
    model = network_alone("MAttClassifier", downsampling=2, max_epochs=12, n_filters=4).fit(X, y)
    epochs = mne.EpochsArray(X, as_epochs(X).info, tmin=-1)
    assert share_located(model, epochs, y, centres - 1) > 0.85
    panel = plotting.plot_attention_over_time(model, epochs, trials=3).axes[0]
    weights = inspection.attention_over_time(model, epochs).weights
    assert_allclose(panel.images[0].get_array()[0], weights[3])
    assert panel.images[0].get_extent()[:2] == [-0.875, 2.875]


def test_a_fitted_model_slides_over_a_recording():
    X, y, centres = events(3, n_trials=6)
    windowed = WindowedClassifier.from_fitted(fitted())
    (course,) = windowed.predict_windows(np.hstack(X))
    assert_allclose(course.outputs, fitted().predict_proba(X))
    assert_allclose(course.times, 2 + 4 * np.arange(6))
    overlapping = WindowedClassifier.from_fitted(fitted(), stride=1)
    ((times, weights),) = inspection.attention_over_time(overlapping, [np.hstack(X)])
    assert_allclose(np.diff(times), 0.25)
    for trial in np.flatnonzero(y):
        own = times // 4 == trial
        assert times[own][weights[own].argmax()] == pytest.approx(
            4 * trial + centres[trial], abs=0.3
        )
    with pytest.raises(TypeError, match="A classifier slides"):
        WindowedRegressor.from_fitted(fitted())


@pytest.mark.slow
def test_saved_and_exported_with_what_a_user_needs():
    model, X = make("MAttClassifier", pooling="attention", **ONLY_BURSTS), events(1, 6)[0]
    loaded = pickle.loads(pickle.dumps(model.fit(*events(0, 32)[:2])))
    X[0, :, 100:120] *= 30
    torch.export.save(export_program(loaded), file := io.BytesIO())
    program = torch.export.load(io.BytesIO(file.getvalue()))
    predict = program.module()
    for dtype in (torch.float32, torch.float64):
        exported = predict(torch.tensor(X, dtype=dtype))
        assert_allclose(exported, model.predict_proba(X), atol=1e-4)
    metadata = json.loads(bytes(program.state_dict["metadata"]))
    assert (metadata["classes"], metadata["sfreq"]) == ([0, 1], SFREQ)


def test_on_a_second_device():
    (X, y, _), quiet = events(0, 8, 64), {"max_shift": 0, "gain_jitter": 0, "pooling": "attention"}
    longer = events(1, 4, 100)[0]
    longer[0, :, 20:30] *= 30
    expected = network_alone("MAttClassifier", **quiet).fit(X, y).predict_proba(longer)
    with second_device():
        model = network_alone("MAttClassifier", device="meta", **quiet).fit(X, y)
        assert_allclose(model.predict_proba(longer), expected, atol=5e-3)


def test_what_cannot_be_pooled_is_refused():
    X, y = data()
    with pytest.raises(ValueError, match=r"\['split'\]"):
        make("MAttClassifier", pooling="attention", split="filters").fit(X, y)
    with pytest.raises(ValueError, match="bands or matrices"):
        make("MAttClassifier", pooling="attention").fit(Covariances().fit_transform(X), y)
    with pytest.raises(ValueError, match="too short for one segment"):
        fitted().predict(events(0)[0][..., :20])
    with pytest.raises(ValueError, match="100 samples a trial"):
        pickle.loads(pickle.dumps(fitted())).partial_fit(*events(0, n_times=100)[:2])


def test_pooling_that_was_not_asked_for_warns_of_an_array_of_another_length():
    rng, y = np.random.default_rng(0), np.arange(120) % 2
    X = rng.normal(size=(120, 2, 1000))
    model = make("MAttClassifier", sfreq=100, max_epochs=0).fit(X, y)
    assert model.pooling_ == "attention"
    with pytest.warns(UserWarning, match="2000 samples.*sampling rate"):
        model.predict(np.repeat(X[:4], 2, axis=2))

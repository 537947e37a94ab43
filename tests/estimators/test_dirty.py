import functools
import pickle
import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import riemattn
from riemattn import EpochSequence
from riemattn.datasets import make_trials
from riemattn.geometry.trust import segment_weights
from riemattn.inspection import attention_weights, signal_quality
from riemattn.nn.attention import FlatAttention
from tests.estimators.zoo import (
    as_epochs,
    data,
    each_preparation,
    make,
    output,
    published_classifiers,
)

SFREQ, OFF = 128.0, ("remove_drift", "remove_hum", "repair_channels", "mute_bursts")
X, y = make_trials(80, 6, 256, sfreq=SFREQ, snr=2, random_state=0)
X = np.random.default_rng(0).normal(size=(10, 6)) @ X
X += 0.02 * X.std() * np.random.default_rng(1).normal(size=X.shape)
TRAIN, TEST, TIMES = X[:60], X[60:], np.arange(256) / SFREQ


def spoil(X, fault):
    rng, X, size = np.random.default_rng(2), X.copy(), X.std()
    if fault == "remove_drift":
        X += 20 * size * np.sin(0.8 * TIMES + rng.uniform(0, 7, (*X.shape[:2], 1)))
    if fault == "remove_hum":
        X += 10 * size * np.sin(2 * np.pi * 50.2 * TIMES + rng.uniform(0, 7, (*X.shape[:2], 1)))
    if fault == "repair_channels":
        X[:, 2] += 20 * size * rng.normal(size=X[:, 2].shape)
    if fault == "mute_bursts":
        X[:, :, 8:40] += 20 * size * rng.normal(size=X[:, :, 8:40].shape)
    return X


@functools.cache
def fitted(name, **settings):
    return make(name, sfreq=SFREQ, max_epochs=6, **settings).fit(as_epochs(TRAIN, SFREQ), y[:60])


@pytest.mark.filterwarnings("ignore:The channels")
@each_preparation
def test_each_remedy_brings_the_output_back(name):
    model, plain = fitted(name), fitted(name, **dict.fromkeys(OFF, False))
    for fault in OFF:
        moved = [
            np.abs(output(m, spoil(TEST, fault)) - output(m, TEST)).mean() for m in (model, plain)
        ]
        assert moved[0] < 0.7 * moved[1], fault


@pytest.mark.filterwarnings("ignore:The channels")
@each_preparation
def test_a_dirty_trial_is_predicted_by_itself_and_after_saving(name):
    mixed = np.concatenate([TEST[:1], *(spoil(TEST[:2], fault) for fault in OFF)])
    model = pickle.loads(pickle.dumps(fitted(name)))
    alone = np.concatenate([output(model, trial[None]) for trial in mixed])
    assert_allclose(alone, output(fitted(name), mixed), atol=2e-4)


@published_classifiers
@pytest.mark.filterwarnings("ignore:The channels .* are marked bad")
@pytest.mark.filterwarnings("ignore:The data lack the channels")
def test_a_bad_channel_is_named_once_and_repaired(name):
    epochs, flat = as_epochs(TEST, SFREQ), TEST.copy()
    epochs.info["bads"], epochs._data[:, 2], flat[:, 2] = ["E2"], np.nan, 0
    for given in (epochs, flat, EpochSequence(epochs)):
        with pytest.warns(UserWarning, match=r"\['E2'\].*were repaired") as caught:
            found = output(fitted(name), given)
        # A sequence has left the channel out, and its absence is told too.
        assert len(caught) == 1 + isinstance(given, EpochSequence)
        assert_allclose(found, output(fitted(name), TEST), atol=0.15)
    assert_array_equal(signal_quality(fitted(name), epochs).repaired.mean(0), np.arange(10) == 2)


def test_one_of_three_channels_cannot_be_repaired():
    model = make("MAttClassifier", sfreq=SFREQ).fit(TRAIN[:, :3], y[:60])
    with pytest.warns(UserWarning, match=r"\[2\].*doubtful"):
        model.predict(lost := TEST[:, :3] * [[1], [1], [0]])
    assert signal_quality(model, lost).doubtful.all()


@pytest.mark.parametrize("model", ["MAtt", "CorAtt", "SpatioTemporalFusion", "SPDTransNet"])
def test_attention_avoids_the_burst(model):
    def first_share(X):
        weights = next(iter(attention_weights(fitted(f"{model}Classifier"), X).values()))
        if model == "SPDTransNet":  # Two windows in each band.
            return weights[..., ::2].sum(-1).mean()
        return weights[..., 0].mean()

    assert first_share(spoil(TEST, "mute_bursts")) < 0.6 * first_share(TEST)


def test_trusting_attention_is_its_equation():
    logs = torch.randn(3, 2, 3, 4, 4, dtype=torch.float64, requires_grad=True)
    (queries, keys, values), trust = logs + logs.mT, torch.rand(2, 3, dtype=torch.float64)
    distances = torch.linalg.matrix_norm(queries[:, :, None] - keys[:, None])
    weights = (1 / (1 + distances.log1p())).exp() * trust[:, None]
    means = torch.einsum("tij,tjab->tiab", weights / weights.sum(-1, keepdim=True), values)
    expected = torch.lerp(means, values, 0.5 * trust[..., None, None])
    found = FlatAttention(0.5)(queries, keys, values, trust)
    torch.testing.assert_close(found, expected)
    gradients = [
        torch.autograd.grad(v.square().sum(), logs, retain_graph=True) for v in (found, expected)
    ]
    torch.testing.assert_close(*gradients)


def test_stretches_take_the_trust_of_their_windows():
    trust = torch.tensor([[0.0, 1, 1, 1, 1, 1]])
    torch.testing.assert_close(segment_weights(trust, 3), torch.tensor([[0.125, 1, 1]]))
    torch.testing.assert_close(
        segment_weights(trust, 2, overlap=True), torch.tensor([[0.75**3, 1]])
    )


def test_spoilt_training_trials_count_for_less():
    seen = {}

    def split(model):
        original = model.get_split_datasets
        model.get_split_datasets = lambda *args: seen.setdefault("sets", original(*args))
        return model

    spoilt = TRAIN.copy()
    spoilt[:6] *= 50
    split(make("MAttClassifier", sfreq=SFREQ)).fit(spoilt, y[:60])
    weights = seen["sets"][0].loss_tensors.tensors["weight"]
    assert weights[:6].max() < 0.05 * weights[6:].min()


def test_presets_have_no_remedies_and_clean_trials_no_warning():
    preset = riemattn.MAttClassifier.from_paper("bcic-iv-2a", max_epochs=1)
    assert not any(preset.get_params()[name] for name in OFF)
    with pytest.raises(ValueError, match="`mute_bursts`"):
        signal_quality(preset.fit(TRAIN, y[:60]), TEST)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fitted("MAttClassifier").score(TEST, y[60:]) > 0.8


def test_a_small_class_that_is_mostly_spoilt_by_chance_does_not_excuse_bursts():
    trials, labels = data(32, 4, 128, n_classes=4)
    counts = [7, 3, 3, 3]
    spoilt = np.concatenate([np.flatnonzero(labels == k)[:n] for k, n in enumerate(counts)])
    trials[spoilt, :, 40:56] += (
        12 * trials.std() * np.random.default_rng(0).normal(size=(16, 4, 16))
    )
    quality = signal_quality(make("MAttClassifier", max_epochs=0).fit(trials, labels), trials)
    assert np.flatnonzero(quality.trust.min(1) < 0.5).tolist() == sorted(spoilt)


class OwnLoss(torch.nn.Module):
    def __init__(self, per_trial=True):
        super().__init__()
        self.kind = "none" if per_trial else "mean"

    def forward(self, outputs, target):
        return torch.nn.functional.mse_loss(outputs, target, reduction=self.kind)


def test_a_loss_of_the_users_own_weighs_spoilt_trials_too_or_warns():
    spoilt = TRAIN.copy()
    spoilt[:6] *= 50

    def predicted(**settings):
        regressor = make("MAttRegressor", sfreq=SFREQ, linear_share=0, **settings)
        return regressor.fit(spoilt, y[:60]).predict(TEST)

    assert_allclose(predicted(criterion=OwnLoss), predicted(), atol=1e-5)
    with pytest.warns(UserWarning, match="as if all trials counted the same"):
        predicted(criterion=OwnLoss(per_trial=False))
    with pytest.raises(ValueError, match="one loss a trial"):
        make("MAttRegressor", criterion=OwnLoss(False)).fit(TRAIN, y[:60], np.arange(60))

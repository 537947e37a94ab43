import functools
import pickle

import mne
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from pyriemann.geometry.base import invsqrtm, logm
from pyriemann.geometry.mean import mean_riemann
from scipy.signal import butter, periodogram, sosfiltfilt
from sklearn.metrics import f1_score
from sklearn.model_selection import GridSearchCV, GroupKFold

from riemattn import EpochSequence
from riemattn.datasets import make_nights
from riemattn.inspection import signal_quality
from riemattn.nn import SPDTransNet
from riemattn.preparation import sleep_tokens
from tests.estimators.zoo import (
    SFREQ,
    as_epochs,
    make,
)
from tests.plain import spdtransnet as plain

X, y, recording = make_nights(3, 40, 2, sfreq=SFREQ, duration=4, random_state=0)
SEQUENCE = EpochSequence(X, recording)


def classifier(**settings):
    return make("SPDTransNetClassifier", **settings)


@functools.cache
def fitted():
    return classifier().fit(SEQUENCE, y)


def tokens(estimator, given):
    return estimator._prepare(given).inputs.epochs.tensors["tokens"].numpy()


def test_tokens_equal_the_plain_equations(monkeypatch):
    monkeypatch.setattr(sleep_tokens, "TOKEN_RIDGE", 0)
    night = X[:40].astype(float)
    estimator = classifier(bands=[(4, 13)], augmentation=20).fit(EpochSequence(night), y[:40])
    signals = (night - night.mean(-1, keepdims=True)) / np.median(night.std(-1), 0)[:, None]
    filtered = sosfiltfilt(butter(4, [4, 13], "bandpass", fs=SFREQ, output="sos"), signals)
    windows = filtered.reshape(40, 2, 4, 64).swapaxes(1, 2).reshape(-1, 2, 64)
    P = np.array([np.cov(window, bias=True) for window in windows])
    v = 20 * periodogram(windows, SFREQ)[1][..., 1:].mean(-1)

    def augment(P, v):
        return np.block([[P + np.outer(v, v), v[:, None]], [v, 1]])

    W = invsqrtm(augment(mean_riemann(P), v.mean(0)))
    whitened = np.array([W @ augment(*pair) @ W for pair in zip(P, v, strict=True)])
    assert np.linalg.eigvalsh(whitened).min() > estimator.floor
    expected = logm(whitened)[:, *np.triu_indices(3)].reshape(40, 4, 6)
    assert_allclose(tokens(estimator, EpochSequence(night))[:, 4:], expected, atol=1e-4)


def test_without_augmentation_each_band_averages_to_zero():
    estimator = classifier(augmentation=0, floor=1e-9).fit(SEQUENCE, y)
    assert_allclose(tokens(estimator, SEQUENCE).reshape(3, 40, -1, 4, 3).mean((1, 3)), 0, atol=1e-4)


def test_each_night_may_have_its_own_unit():
    rescaled = EpochSequence(X * np.array([1, 1e6, 1e-3])[recording, None, None], recording)
    assert_allclose(tokens(fitted(), rescaled), tokens(fitted(), SEQUENCE), atol=1e-4)


def test_context_is_used_and_never_crosses_a_recording():
    together = fitted().predict_proba(SEQUENCE)
    assert_allclose(fitted().predict_proba(EpochSequence(X[40:80])), together[40:80], atol=1e-5)
    rows = [119, 3, 40, 0]
    assert_allclose(fitted().predict_proba(SEQUENCE[rows]), together[rows], atol=1e-5)
    swapped = fitted().predict_proba(EpochSequence(X[[30, *range(1, 30), 0, *range(31, 40)]]))
    changed = np.abs(swapped - together[:40]).max(1) > 1e-5
    assert np.flatnonzero(changed).tolist() == [0, 1, 2, 28, 29, 30, 31, 32]


@pytest.mark.filterwarnings("ignore:The copy predicts with the new share")
def test_prediction_equals_the_literal_windows():
    inputs = fitted()._prepare(SEQUENCE).inputs
    expected = plain.spdtransnet(
        fitted().module_, inputs.epochs.tensors["tokens"], torch.tensor(inputs.windows)
    )
    mixed = expected.detach().lerp(fitted().with_share(1).forward(SEQUENCE), fitted().linear_share_)
    assert_allclose(fitted().predict_proba(SEQUENCE), mixed.softmax(1), atol=1e-5)
    assert_allclose(
        fitted().module_(**inputs.batch(np.arange(120))).detach(), expected.detach(), atol=1e-4
    )


@pytest.mark.filterwarnings("ignore:With fewer than 4 groups")
def test_epochs_are_tokenised_and_encoded_once(monkeypatch):
    encoded, tokenised = [], []
    encode, covariances = SPDTransNet.encode, sleep_tokens.Tokenizer.covariances
    monkeypatch.setattr(
        SPDTransNet,
        "encode",
        lambda net, tokens, trust=None: encoded.append(len(tokens)) or encode(net, tokens, trust),
    )
    monkeypatch.setattr(
        sleep_tokens.Tokenizer,
        "covariances",
        lambda self, X, *rest: tokenised.append(len(X)) or covariances(self, X, *rest),
    )
    estimator = classifier(context=21, max_epochs=1, validation_fraction=0.3).fit(SEQUENCE, y)
    assert tokenised == [40] * 3
    # Once to train and once for the patterns. Only where a batch ends is an epoch encoded again.
    assert sum(encoded) < 2.5 * len(X)
    encoded.clear()
    estimator.predict(SEQUENCE)
    assert sum(encoded) == len(X)


@pytest.mark.filterwarnings("ignore:The electrodes seem to be off")
def test_validation_goes_by_recording_and_selects_on_macro_f1():
    estimator = classifier(max_epochs=6).fit(EpochSequence(X, np.arange(120) // 15), y)
    held = np.arange(120) // 15 == np.random.default_rng(estimator.seed_).choice(8, 1, False)
    assert estimator.history[0, "batches", :, "valid_batch_size"] == [15]
    score = f1_score(y[held], estimator.predict(EpochSequence(X[held])), average="macro")
    assert score == pytest.approx(max(estimator.history[:, "valid_f1"]))


@pytest.mark.filterwarnings("ignore:With fewer than 4 groups")
def test_search_by_recording():
    search = GridSearchCV(
        classifier(),
        {"context": [1, 3]},
        cv=GroupKFold(3),
        scoring="f1_macro",
        error_score="raise",
    )
    assert search.fit(SEQUENCE, y, groups=SEQUENCE.recording).predict(SEQUENCE).shape == y.shape


def test_unscored_epochs_are_context_but_no_targets():
    scored, labels = np.arange(120) % 3 > 0, np.where(np.arange(120) % 3 > 0, y, "?")
    estimator = classifier().fit(SEQUENCE[scored], labels[scored])
    assert "?" not in estimator.classes_
    assert sum(estimator.history[0, "batches", :, "train_batch_size"]) == 80
    assert_array_equal(estimator._prepare(SEQUENCE[scored]).inputs.windows[1], [0, 1, 2, 3, 4])


@pytest.mark.filterwarnings("ignore:The channels")
@pytest.mark.parametrize("fault", [0, 1e3])
def test_a_lost_electrode_does_not_distort_the_rest_of_the_night(fault):
    night = X[:40].copy()
    night[30:36, 1] *= fault
    intact = np.r_[:30, 36:40]
    faulty = tokens(fitted(), EpochSequence(night))
    assert np.isfinite(faulty).all()
    assert np.abs(faulty[intact] - tokens(fitted(), EpochSequence(night[intact]))).mean() < 0.02


@pytest.mark.filterwarnings("ignore:A recording of")
def test_short_nights_one_channel_and_epochs():
    nights = [as_epochs(X[:30, :1]).drop([4]), as_epochs(X[40:42, :1]), as_epochs(X[80:81, :1])]
    estimator = make("SPDTransNetRegressor", sfreq=None, context=9).fit(
        EpochSequence(nights), np.arange(32)
    )
    assert np.isfinite(estimator.predict(EpochSequence(nights))).all()
    assert estimator.bands_[-1] == [22, 30]


def test_a_saved_model_stages_sequences_and_plain_trials():
    loaded = pickle.loads(pickle.dumps(fitted()))
    assert_array_equal(loaded.predict_proba(SEQUENCE), fitted().predict_proba(SEQUENCE))
    with pytest.warns(UserWarning, match="Pass `EpochSequence"):
        assert_allclose(loaded.predict_proba(X[:2]), fitted().predict_proba(X)[:2], atol=1e-5)


def test_a_short_sequence_gets_the_whitening_of_training():
    with pytest.warns(UserWarning, match="3 epochs is too short"):
        short = tokens(fitted(), EpochSequence(X[:3]))
    with pytest.warns(UserWarning, match="plain epochs"):
        assert_allclose(short, tokens(fitted(), X[:3]))


def test_without_whitening_a_night_keeps_its_own_correlations():
    leaky = EpochSequence(np.array([[1, 0.9], [0.9, 1]]) @ X[:40])
    for whiten in (True, False):
        mean = tokens(classifier(whiten=whiten, max_epochs=0).fit(SEQUENCE, y), leaky).mean((0, 1))
        assert (np.abs(mean).max() < 0.1) == whiten


def test_nights_that_mne_joined_are_pointed_out():
    raws = [mne.io.RawArray(np.hstack(X[recording == k]), as_epochs(X).info) for k in (0, 1)]
    joined = mne.concatenate_epochs([mne.make_fixed_length_epochs(raw, 4) for raw in raws])
    EpochSequence(joined, recording[:80])
    with pytest.warns(UserWarning, match=r"epochs \[40\].*one Epochs a night"):
        EpochSequence(joined)


def test_the_eyes_and_the_chin_are_kept_unless_others_are_picked():
    info = mne.create_info(["C3", "eye", "chin", "mark"], SFREQ, ["eeg", "eog", "emg", "stim"])
    night = mne.EpochsArray(np.concatenate([X, X[::-1]], 1)[:40], info)
    for picks, names in {
        None: ["C3", "eye", "chin"],
        "eeg": ["C3"],
        ("C3", "chin"): ["C3", "chin"],
    }.items():
        sequence = EpochSequence(night, picks=picks)
        assert classifier(max_epochs=0).fit(sequence, y[:40]).ch_names_ == names
    on_array = classifier().fit(eeg := EpochSequence(X[:40, :1]), y[:40])
    assert_allclose(on_array.predict_proba(EpochSequence(night)), on_array.predict_proba(eeg))


@pytest.mark.parametrize(("size", "n_epochs"), [(10, 20), (0.01, 20), (0, 3), (0.05, 100)])
@pytest.mark.parametrize("is_before", [True, False])
def test_electrodes_that_are_off_change_no_other_epoch_and_are_flagged(size, n_epochs, is_before):
    night = X[:40]
    noise = size * night.std() * np.random.default_rng(0).normal(size=(n_epochs, *X.shape[1:]))
    parts = [noise, night] if is_before else [night, noise]
    is_off = np.concatenate([np.full(len(part), part is noise) for part in parts])
    sequence = EpochSequence(np.concatenate(parts))
    with pytest.warns(UserWarning, match="electrodes") as caught:
        found = fitted().predict_proba(sequence)
    assert any("seem to be off" in str(each.message) for each in caught)
    assert_allclose(found[~is_off], fitted().predict_proba(EpochSequence(night)), atol=1e-4)
    assert signal_quality(fitted(), sequence).doubtful[is_off].all()


def test_a_faint_stretch_within_the_night_is_left_out_as_a_gap_is():
    night = X[:40].copy()
    night[5:12] *= 0.01
    assert_array_equal(np.flatnonzero(EpochSequence(night)._trials.is_off), np.arange(5, 12))
    night[7:12] = X[7:12]
    assert not EpochSequence(night)._trials.is_off.any()


def test_a_loud_stretch_in_the_middle_does_not_set_the_nights_usual_amplitude():
    night = np.concatenate([X[:20], 20 * X[:12], X[20:40]])
    assert_array_equal(np.flatnonzero(EpochSequence(night)._trials.is_off), np.arange(20, 32))


def test_a_second_night_says_that_it_replaces_the_calibration():
    model = pickle.loads(pickle.dumps(fitted())).adapt(EpochSequence(X[:40]))
    with pytest.warns(UserWarning, match="replaces the earlier one"):
        model.adapt(EpochSequence(X[40:80]))


def test_a_sequence_that_was_pickled_without_the_marks_gets_them():
    sequence = EpochSequence(np.concatenate([X[:40], 0 * X[:5]]))
    expected = vars(sequence._trials).pop("is_off")
    assert_array_equal(pickle.loads(pickle.dumps(sequence))._trials.is_off, expected)


@pytest.mark.filterwarnings("ignore:The model has learned from all these trials")
def test_no_step_encodes_more_epochs_than_a_training_step(monkeypatch):
    encoded, encode = {True: [], False: []}, SPDTransNet.encode

    def counting(network, tokens, trust=None):
        encoded[network.training].append(len(tokens))
        return encode(network, tokens, trust)

    monkeypatch.setattr(SPDTransNet, "encode", counting)
    estimator = classifier(context=5, max_epochs=1, batch_size=8).fit(SEQUENCE, y)
    estimator.adapt(SEQUENCE[:40], y[:40]).predict(SEQUENCE)
    assert max(encoded[False]) <= max(encoded[True]) < 24


def test_running_out_of_memory_for_the_patterns_keeps_the_network(monkeypatch):
    def fail(*arguments):
        raise torch.OutOfMemoryError("out of memory")

    expected = classifier(max_epochs=1).fit(SEQUENCE, y).predict_proba(SEQUENCE)
    monkeypatch.setattr("riemattn.model.patterns.compute_components", fail)
    with pytest.warns(UserWarning, match="`patterns_` could not"):
        estimator = classifier(max_epochs=1).fit(SEQUENCE, y)
    assert_array_equal(estimator.predict_proba(SEQUENCE), expected)

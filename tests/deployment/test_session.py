"""A running stream: its clock, its reasons for giving no answer, and its commands."""

import copy
import pickle

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from riemattn import ClassicalClassifier, ClassicalRegressor
from riemattn.datasets import make_trials
from riemattn.deployment import OnlineDecoder
from riemattn.deployment.evidence import Evidence
from tests.deployment.test_online import SETTINGS, SFREQ, SIGNAL, probabilities, session

START = 5e4  # As a computer's time since it was switched on.
STAMPS = START + np.arange(SIGNAL.shape[1]) / SFREQ


@pytest.fixture(scope="module")
def fitted():
    return OnlineDecoder(ClassicalClassifier(decoders="power"), **SETTINGS).fit(session(0))


@pytest.fixture
def decoder(fitted):
    return copy.deepcopy(fitted)


def pushed(decoder, signal, stamps, size=8):
    starts = range(0, len(stamps), size)
    chunks = ((signal[:, k : k + size], stamps[k : k + size]) for k in starts)
    return [each for chunk, own in chunks for each in decoder.push(chunk, timestamps=own)]


@pytest.mark.parametrize(("start", "stop"), [(256, 300), (259, 266), (900, 901)])
def test_timestamps_show_the_lost_samples(decoder, start, stop):
    spoilt, is_kept = SIGNAL.copy(), np.full(len(STAMPS), True)
    spoilt[:, start:stop], is_kept[start:stop] = np.nan, False
    expected, found = decoder.replay(spoilt), pushed(decoder, SIGNAL[:, is_kept], STAMPS[is_kept])
    assert_array_equal(probabilities(found), probabilities(expected))
    assert_allclose([each.time - START for each in found], [each.time for each in expected])


@pytest.mark.parametrize("per", [1, 8], ids=["sample", "packet"])
def test_jitter_and_drift_are_no_gaps(decoder, per):
    jitter = np.random.default_rng(0).uniform(-0.015, 0.015, len(STAMPS) // per).repeat(per)
    stamps = START + (STAMPS - START) * 1.0009 + jitter
    found = pushed(decoder, SIGNAL, stamps)
    assert_array_equal(probabilities(found), probabilities(decoder.replay(SIGNAL)))
    later = pushed(decoder, SIGNAL, stamps + 18 * 1.0009 + 0.5)
    assert {each.reason for each in later} == {None, "missing samples"}


def test_marks_and_feedback_follow_a_clock_that_drifts(decoder):
    signal = np.tile(SIGNAL, 3)
    stamps = START + np.arange(signal.shape[1]) / SFREQ * 1.0009  # Three samples in all.
    plain = copy.deepcopy(decoder)
    plain.push(signal)
    pushed(decoder, signal, stamps)
    decoder = pickle.loads(pickle.dumps(decoder))
    assert decoder.time == pytest.approx(stamps[-1] + 1 / SFREQ, abs=0.004)
    decoder.mark(stamps[3 * SFREQ])
    plain.mark(3)
    (found,), (expected,) = (each.push(signal[:, :0]) for each in (decoder, plain))
    assert_array_equal(found.probabilities, expected.probabilities)
    assert found.onset == pytest.approx(stamps[3 * SFREQ], abs=0.004)
    decoder.feedback(stamps[3 * SFREQ], stamps[6 * SFREQ], "right")
    plain.feedback(3, 6, "right")
    assert_array_equal(probabilities(decoder.replay(SIGNAL)), probabilities(plain.replay(SIGNAL)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gap": 10**11}, "beyond the limit"),
        ({"timestamps": 1.7e9 + STAMPS[64:128]}, "beyond the limit"),
        ({"timestamps": STAMPS[64:128] - 100}, "go back"),
        ({"timestamps": STAMPS[64:127]}, "one finite time for each"),
        ({"timestamps": STAMPS[64:128], "gap": 1}, "`gap` or `timestamps`"),
    ],
)
def test_absurd_times_are_refused_and_lose_nothing(decoder, arguments, message):
    decisions = decoder.push(SIGNAL[:, :64], timestamps=STAMPS[:64])
    with pytest.raises(ValueError, match=message):
        decoder.push(SIGNAL[:, 64:128], **arguments)
    decisions += decoder.push(SIGNAL[:, 64:], timestamps=STAMPS[64:])
    assert_array_equal(probabilities(decisions), probabilities(decoder.replay(SIGNAL)))


def test_a_mark_on_another_clock_is_refused_or_pointed_out(decoder):
    with pytest.raises(ValueError, match="ahead of the stream"):
        decoder.mark(1.7e9)
    with pytest.warns(UserWarning, match="ahead of the stream"):
        decoder.mark(1000)
    decoder.push(SIGNAL, timestamps=STAMPS)
    with pytest.raises(ValueError, match="check the clock"):
        decoder.mark(3)


def flat(signal):
    return np.where(np.c_[[False, True, True, False]], 0.01, signal)


@pytest.mark.parametrize(
    ("spoil", "reason", "message"),
    [
        (lambda signal: 1e6 * signal, "jump", "another unit"),
        (lambda signal: 1e-6 * signal, "other unit", "another unit"),
        (lambda signal: np.nan * signal, "missing samples", "are missing"),
        (flat, "flat channel", r"channels \['1', '2'\] are flat"),
    ],
)
def test_an_unusable_stream_gives_reasons_and_one_warning(decoder, spoil, reason, message):
    with pytest.warns(UserWarning, match=message) as caught:
        decisions = decoder.push(spoil(SIGNAL))
    assert len(caught) == 1
    assert {(each.reason, each.command) for each in decisions} == {(reason, None)}
    _, _, _, _, _ = last = pickle.loads(pickle.dumps(decisions[-1]))
    assert last.reason == reason


def test_a_regressor_gives_reasons_too_and_a_brief_fault_no_warning():
    decoder = OnlineDecoder(ClassicalRegressor(), 1, 0.5).fit(session(0, names=["0", "1", "-1"]))
    decisions = decoder.push(SIGNAL[:, :256]) + decoder.push(SIGNAL[:, 288:], gap=32)
    assert [each.time for each in decisions if each.reason == "missing samples"] == [4.5, 5]
    assert all((each.command is None) == bool(each.reason) for each in decisions)


def test_a_tables_channels_are_found_by_name(decoder):
    expected = probabilities(decoder.replay(SIGNAL))
    table = pd.DataFrame(SIGNAL, index=decoder.ch_names_)[::-1]
    for given in (table, table.T.assign(time=STAMPS), pd.DataFrame(SIGNAL)):
        assert_array_equal(probabilities(decoder.reset().push(given)), expected)
        assert_array_equal(probabilities(decoder.replay(given)), expected)
    with pytest.raises(ValueError, match=r"lack the channels \['3'\]"):
        decoder.push(table[1:])
    with pytest.warns(UserWarning, match="taken in their order"):
        decoder.push(pd.DataFrame(SIGNAL, index=list("abcd")))


@pytest.mark.parametrize("n_classes", [2, 7, 40, 2000])
@pytest.mark.parametrize("certainty", [0.5, 0.95, 1 - 1e-9])
def test_any_threshold_can_be_reached_soon_after_another_class_was_sure(n_classes, certainty):
    evidence, (first, second) = Evidence(n_classes), np.eye(2, n_classes)
    for sure in [first] * 20 + [second] * 3:
        levels = evidence.add(sure, 0.25, certainty)
    assert levels[1] >= certainty


@pytest.mark.parametrize("n_targets", [12, 40])
def test_a_speller_of_many_targets_gives_commands(n_targets):
    rng, times = np.random.default_rng(0), np.arange(2 * SFREQ) / SFREQ
    maps, frequencies = rng.normal(size=(n_targets, 8, 1)), np.linspace(6, 28, n_targets)

    def speller(n_blocks):
        targets = np.tile(np.arange(n_targets), n_blocks)
        waves = np.sin(2 * np.pi * frequencies[targets, None, None] * times)
        signal = np.hstack(maps[targets] * waves + 0.5 * rng.normal(size=(len(targets), 8, 128)))
        raw = mne.io.RawArray(1e-5 * signal, mne.create_info(8, SFREQ, "eeg"))
        notes = mne.Annotations(2 * np.arange(len(targets)), 2, targets.astype(str))
        return raw.set_annotations(notes)

    decoder = OnlineDecoder(ClassicalClassifier(decoders="power"), 1, 0.5, idle="0", certainty=0.95)
    decisions = decoder.fit(speller(4)).replay(speller(1))
    commands = [each.command for each in decisions if each.time % 2 == 0]
    assert np.mean(np.equal(commands, [None, *map(str, range(1, n_targets))])) > 0.9


@pytest.mark.parametrize("tmin", [-0.25, 0.5])
def test_a_model_of_epochs_reads_its_own_window_around_each_mark(tmin):
    X, y = make_trials(30, 4, 128, sfreq=SFREQ, snr=2, random_state=0)
    raw = mne.io.RawArray(np.hstack(X), mne.create_info(4, SFREQ, "eeg"))
    raw.set_annotations(mne.Annotations(2 * np.arange(30), 0, y.astype(str)))
    epochs = mne.Epochs(raw, tmin=tmin, tmax=1.25, baseline=None, preload=True)
    model = ClassicalClassifier().fit(epochs)
    with pytest.warns(UserWarning, match=f"`tmin`={tmin}"):
        decoder = OnlineDecoder.from_fitted(model, stride=None, band=(None, None))
    decisions = decoder.replay(raw)
    assert [each.onset for each in decisions] == raw.annotations.onset.tolist()
    assert decisions[0].reason == ("missing samples" if tmin < 0 else None)
    assert_allclose(probabilities(decisions)[epochs.selection], model.predict_proba(epochs), 1e-4)
    decoder.mark(4)
    (live,) = decoder.push(raw.get_data())
    assert_array_equal(live.probabilities, decisions[2].probabilities)

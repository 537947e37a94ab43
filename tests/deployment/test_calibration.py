"""What the live decoder learns from annotated recordings, and what it says of the rest."""

import tracemalloc
import warnings

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from skorch.callbacks import Checkpoint, LoadInitState

from riemattn import (
    ClassicalClassifier,
    ClassicalRegressor,
    Cleaner,
    Covariances,
    PCARankReducer,
    TangentSpace,
)
from riemattn.deployment import OnlineDecoder
from tests.deployment.test_online import (
    LABELS,
    SECONDS,
    SETTINGS,
    SFREQ,
    SIGNAL,
    Spy,
    commands_at_ends_of_cues,
    probabilities,
    session,
)
from tests.estimators.zoo import make

MEANT = [None, "left", "right"] * 2


def spy(raw, **settings):
    return OnlineDecoder(Spy(), **SETTINGS | settings).fit(raw)


def power():
    return ClassicalClassifier(decoders="power")


def tangent():
    return make_pipeline(Covariances(), PCARankReducer(), TangentSpace(), LogisticRegression())


@pytest.mark.parametrize("stride", [0.5, None])
def test_a_trial_start_code_is_pointed_out_and_labels_leave_it_out(stride):
    raw = session(0, 3)
    raw.annotations.append(raw.annotations.onset, SECONDS, "768")
    with pytest.warns(UserWarning, match="'768'.*overlap.*`labels`"):
        spy(raw, stride=stride)
    decoder = spy(raw, stride=stride, labels=np.array(LABELS))
    assert decoder.classes_.tolist() == sorted(LABELS)
    assert len(decoder.replay(raw)) == (17 if stride else 3)


def test_cues_that_follow_each_other_faster_than_they_last_are_no_overlap():
    raw = session(0, 3).set_annotations(mne.Annotations(np.arange(9) / 4, 1, LABELS * 3))
    assert spy(raw, stride=None).window_counts_["left"] == {"used": 3}


def test_labels_map_descriptions_to_classes_or_targets():
    merged = spy(session(0, 3), labels={"rest": 0, "left": 1, "right": 1}, idle=0)
    assert merged.window_counts_ == {0: {"used": 5}, 1: {"used": 10}}
    targets = {"rest": 0, "left": 1, "right": -1}
    decoder = OnlineDecoder(ClassicalRegressor(), 1, 0.5, labels=targets).fit(session(0))
    assert_allclose(commands_at_ends_of_cues(decoder.replay(SIGNAL)), [0, 1, -1] * 2, atol=0.4)
    with pytest.warns(UserWarning, match=r"`labels` names \['Left'\]"):
        spy(session(0, 3), labels=["rest", "Left", "right"])
    with pytest.raises(ValueError, match="`labels`"):
        spy(session(0, 3), labels="rest")


@pytest.mark.parametrize("name", ["boundary", "EDGE boundary", "BAD boundary", "New Segment/"])
def test_a_boundary_is_no_class_and_no_window_crosses_it(name):
    raw = session(0, 3)
    raw._data[:, 4 * SFREQ :] += 1e-4  # The offsets of another run, which must not ring.
    raw.annotations.append(4, 0, name)
    decoder = spy(raw)
    assert decoder.classes_.tolist() == sorted(LABELS)
    assert decoder.window_counts_["left"] == {"used": 4, "boundary": 1}
    assert np.abs(decoder.estimator_.trained_).max() < 7e-5


def test_a_cued_regressor_calibrates_on_concatenated_runs():
    raw = mne.concatenate_raws([session(seed, 6, names=["0", "1", "-1"]) for seed in (0, 1)])
    counts = OnlineDecoder(ClassicalRegressor(), 2, None).fit(raw).window_counts_
    assert counts == {target: {"used": 4} for target in (-1, 0, 1)}


@pytest.mark.parametrize(("channel", "n_dropped"), [("3", 0), ("2", 1)])
def test_a_bad_annotation_costs_only_if_it_names_a_channel_in_use(channel, n_dropped):
    raw = session(0, 3).set_channel_types({"3": "eog"})
    raw.annotations.append(3, 0.2, "BAD_blink", ch_names=[[channel]])
    assert spy(raw).window_counts_["left"].get("bad annotation", 0) == n_dropped


def test_a_class_or_a_recording_that_is_lost_is_named_with_the_cause():
    raw = session(0, 3)
    raw.annotations.duration[1] = 0.5
    with pytest.warns(UserWarning, match="all windows of class 'left'.*shorter than the window"):
        counts = spy(raw).window_counts_
    assert counts["left"] == {"used": 0, "annotation shorter than the window": 1}
    raws = [session(0, 6), session(1, 3), session(2, 3).set_annotations(None)]
    raws[1]._data[0, 200:] = np.nan
    with (
        pytest.warns(UserWarning, match=r"10 of 15 windows of recording 1 \(missing samples: 10\)"),
        pytest.warns(UserWarning, match="5 of 15 windows of class 'left'"),
        pytest.warns(UserWarning, match=r"recordings \[2\] have no annotation"),
    ):
        spy(raws)


def test_a_recording_with_a_smaller_cap_is_used_as_its_epochs_would_be():
    raws = [session(0, 6), session(1, 6).pick(["0", "2"])]
    with pytest.warns(UserWarning, match="lack the channels|flat, wild or marked bad"):
        decoder = OnlineDecoder(power(), **SETTINGS).fit(raws)
    assert decoder.estimator_.model_.totals.n_trials == 60
    with pytest.warns(UserWarning, match="lack the channels|flat, wild or marked bad"):
        assert np.isfinite(probabilities(decoder.replay(raws[1]))).all()


def test_a_channel_that_is_always_flat_is_named_and_ignored():
    raw, signal = session(0), SIGNAL.copy()
    raw._data[1], signal[1] = 0, 0
    with pytest.warns(UserWarning, match=r"\['1'\] are flat or missing throughout"):
        decoder = OnlineDecoder(tangent(), certainty=0.7, **SETTINGS).fit(raw)
    assert commands_at_ends_of_cues(decoder.replay(signal)) == MEANT
    assert_array_equal(probabilities(decoder.replay(SIGNAL)), probabilities(decoder.replay(signal)))


def test_the_channel_that_spoils_every_window_is_named():
    raw = session(0, 3)
    raw._data[2] = np.arange(raw.n_times) // 40 % 2
    with pytest.raises(ValueError, match=r"channels \['2'\] are flat"):
        spy(raw)


def test_a_filtered_calibration_or_session_is_pointed_out():
    filtered = session(0, 3).filter(8, 20)
    with pytest.warns(UserWarning, match="filtered already"):
        decoder = spy(filtered)
    decoder.replay(filtered)
    with pytest.warns(UserWarning, match="filtered to 1-32 Hz, but those in fit to 8-20"):
        decoder.replay(session(1, 3))


def test_a_replay_is_projected_as_the_calibration_was():
    decoder, later = OnlineDecoder(power(), **SETTINGS).fit(session(0)), session(1, 6)
    found = decoder.replay(later.set_eeg_reference(projection=True))
    assert_array_equal(probabilities(found), probabilities(decoder.push(SIGNAL)))


def test_rates_from_timestamps_count_as_equal():
    def at(rate, raw):
        info = mne.create_info(4, rate, "eeg")
        return mne.io.RawArray(raw.get_data(), info).set_annotations(raw.annotations[:-1])

    decoder = OnlineDecoder(power(), **SETTINGS).fit([session(0), at(64.002, session(2))])
    assert commands_at_ends_of_cues(decoder.replay(at(63.97, session(1, 6)))) == MEANT
    with pytest.raises(ValueError, match="several sampling rates"):
        decoder.replay(at(64.1, session(1, 6)))


def test_a_pipeline_that_aligns_gets_the_recordings_as_groups():
    pipeline = make_pipeline(Cleaner(), power().set_params(align=True))
    decoder = OnlineDecoder(pipeline, **SETTINGS).fit(session(0))
    assert commands_at_ends_of_cues(decoder.replay(SIGNAL)) == MEANT


def test_the_windows_of_a_calibration_are_not_held(monkeypatch):
    monkeypatch.setattr("riemattn.inputs.recordings.CHUNK_VALUES", 2**12)
    monkeypatch.setattr(ClassicalClassifier, "fit", lambda self, X, y, groups=None: self)
    monkeypatch.setattr(ClassicalClassifier, "classes_", np.array(LABELS))
    monkeypatch.setattr("riemattn.deployment.online.warn_if_out_of_reach", lambda *_: None)
    monkeypatch.setattr("riemattn.inputs.trials.CHUNK_VALUES", 2**12)
    raw = session(0, 6).set_annotations(mne.Annotations([0], 18, "rest"))
    raw = mne.concatenate_raws([raw.copy() for _ in range(20)])
    tracemalloc.start()
    OnlineDecoder(power(), idle="rest").fit(raw)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * raw.get_data().nbytes  # The windows are 3.7 times as large.


@pytest.mark.parametrize("estimator", [power(), tangent()])
def test_a_user_who_cannot_reach_the_threshold_is_told(estimator):
    raw = session(0, 24)
    raw._data[:] = 1e-5 * np.random.default_rng(0).normal(size=raw._data.shape)
    with pytest.warns(UserWarning, match="hardly ever reach the `certainty` of 0.9"):
        OnlineDecoder(estimator, **SETTINGS).fit(raw)


def test_that_check_leaves_a_users_checkpoints_alone(tmp_path):
    callbacks = [
        checkpoint := Checkpoint(monitor=None, dirname=tmp_path),
        LoadInitState(checkpoint),
    ]
    decoder = OnlineDecoder(make("MAttClassifier", callbacks=callbacks), **SETTINGS).fit(session(0))
    assert len(decoder.estimator_.history) == 2


@pytest.mark.parametrize("wrap", [lambda last: last, lambda last: make_pipeline(Cleaner(), last)])
def test_one_call_adapts_to_a_new_user(wrap):
    swapped = ["rest", "right", "left"]
    decoder = OnlineDecoder(wrap(power()), **SETTINGS).fit(session(0))
    decoder.push(SIGNAL)
    decoder.adapt(session(2, 18, swapped))
    assert decoder.time == 18
    assert commands_at_ends_of_cues(decoder.replay(SIGNAL)) == [None, "right", "left"] * 2
    in_microvolts = session(2).apply_function(lambda signal: 1e6 * signal)
    with pytest.raises(ValueError, match="another unit"):
        decoder.adapt(in_microvolts)


def test_adapting_on_a_recording_equals_feedback_on_its_stream():
    raw = session(2, 6)
    first, second = (OnlineDecoder(power(), **SETTINGS).fit(session(0)) for _ in range(2))
    second.push(raw.get_data())
    with warnings.catch_warnings(action="ignore"):  # Of the first calls, which lack some classes.
        for note in raw.annotations:
            second.feedback(note["onset"], note["onset"] + SECONDS, note["description"])
    expected = probabilities(second.replay(SIGNAL))
    assert_allclose(probabilities(first.adapt(raw).replay(SIGNAL)), expected, atol=1e-5)

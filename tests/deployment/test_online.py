"""A live decoder: causal, blind to chunks, and proof against the amplifier."""

import copy
import pickle

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import butter, sosfilt, sosfilt_zi
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from riemattn import ClassicalClassifier, ClassicalRegressor, Covariances, TangentSpace
from riemattn.deployment import OnlineDecoder
from riemattn.deployment.evidence import Evidence

SFREQ, SECONDS = 64, 3
LABELS = ["rest", "left", "right"]


def session(seed, n_cues=12, names=LABELS):
    """Each command is a rhythm in two of four channels, on top of an amplifier's offsets."""
    rng, classes = np.random.default_rng(seed), np.arange(n_cues) % 3
    signal = rng.normal(size=(4, n_cues * SECONDS * SFREQ))
    wave = 2 * np.sin(2 * np.pi * 11 * np.arange(signal.shape[1]) / SFREQ)
    for index in (1, 2):
        signal[2 * index - 2 : 2 * index] += wave * (classes.repeat(SECONDS * SFREQ) == index)
    raw = mne.io.RawArray(
        1e-5 * signal + 1e-2 * np.c_[[1, -2, 3, 4]], mne.create_info(4, SFREQ, "eeg")
    )
    return raw.set_annotations(
        mne.Annotations(SECONDS * np.arange(n_cues), SECONDS, np.array(names)[classes])
    )


SIGNAL = session(1, 6).get_data()
SETTINGS = {"window": 1, "stride": 0.5, "idle": "rest"}


@pytest.fixture(scope="module")
def fitted():
    return OnlineDecoder(ClassicalClassifier(decoders="power", align=True), **SETTINGS).fit(
        session(0)
    )


@pytest.fixture
def decoder(fitted):
    return copy.deepcopy(fitted)


def probabilities(decisions):
    return np.array([each.probabilities for each in decisions])


def commands_at_ends_of_cues(decisions):
    return [each.command for each in decisions if each.time % SECONDS == 0]


def test_it_commands_what_is_meant_and_nothing_at_rest(decoder):
    decisions = decoder.push(SIGNAL)
    assert [each.time for each in decisions] == np.arange(1, 18.5, 0.5).tolist()
    assert commands_at_ends_of_cues(decisions) == [None, "left", "right"] * 2
    stricter = decoder.set_params(certainty=0.9999).replay(SIGNAL)
    n_commands = [sum(bool(each.command) for each in found) for found in (stricter, decisions)]
    assert n_commands[0] < n_commands[1]


@pytest.mark.filterwarnings("ignore:The channels .* are flat")
@pytest.mark.filterwarnings("ignore:The stream has been unusable")
def test_chunks_later_samples_and_pickling_change_no_decision(decoder):
    spoilt = SIGNAL.copy()
    spoilt[:, 300:310], spoilt[0, 500:560] = np.nan, 1.0
    whole, decisions = decoder.replay(spoilt), []
    spoilt[:, 900:] = 0
    for chunk in np.split(spoilt, [0, 1, 2, 70, 305, 503, 513, 514, 800], axis=1):
        decoder = pickle.loads(pickle.dumps(decoder))
        decisions += decoder.push(chunk)
    n_early = sum(each.time <= 900 / SFREQ for each in whole)
    assert_array_equal(probabilities(decisions)[:n_early], probabilities(whole)[:n_early])
    assert [each.command for each in decisions[:n_early]] == [
        each.command for each in whole[:n_early]
    ]


class Spy(ClassifierMixin, BaseEstimator):
    def fit(self, X, y, groups=None):
        self.classes_, self.trained_, self.groups_, self.seen_ = np.unique(y), X, groups, []
        return self

    def predict(self, X):
        self.seen_.append(X[0])
        return self.classes_[[0]]


def test_calibration_and_use_share_the_filter_and_the_windows():
    raw = session(0, 3)
    decoder = OnlineDecoder(Spy(), **SETTINGS).fit(raw)
    decoder.replay(raw)
    spy, signal, sections = (
        decoder.estimator_,
        raw.get_data(),
        butter(2, 1, "highpass", fs=SFREQ, output="sos"),
    )
    filtered, _ = sosfilt(sections, signal, zi=sosfilt_zi(sections)[:, None] * signal[:, :1])
    assert_allclose(spy.seen_[6], filtered[:, 192:256], atol=1e-12)
    assert_array_equal(spy.trained_[5:10], spy.seen_[6:11])
    assert spy.groups_.tolist() == [0] * 5 + [1] * 5 + [2] * 5


@pytest.mark.parametrize(
    "fault", [np.nan, np.inf, 0.5, 1e30], ids=["lost", "infinite", "saturated", "huge"]
)
def test_a_fault_costs_only_the_decisions_that_it_touches(decoder, fault):
    spoilt = SIGNAL.copy()
    spoilt[:, 256:300] = fault
    for clean, each in zip(decoder.replay(SIGNAL), decoder.replay(spoilt), strict=True):
        if 4 < each.time <= 5.5:
            assert each.command is None
        else:
            assert_allclose(each.probabilities, clean.probabilities, atol=0.05)


def test_a_gap_keeps_the_clock_and_a_wrong_chunk_loses_nothing(decoder):
    spoilt = SIGNAL.copy()
    spoilt[:, 256:400] = np.nan
    decisions = decoder.push(SIGNAL[:, :256])
    with pytest.raises(ValueError, match=r"\(4, n_times\)"):
        decoder.push(SIGNAL[:, 256:300].T)
    decisions += decoder.push(SIGNAL[:, 400:], gap=144)
    assert_array_equal(probabilities(decisions), probabilities(decoder.replay(spoilt)))


@pytest.mark.filterwarnings("ignore:The stream has been unusable")
def test_a_lost_electrode_is_rebuilt_if_the_estimator_can(decoder):
    spoilt = SIGNAL.copy()
    spoilt[1, 100:] = np.nan
    with pytest.warns(UserWarning, match="channels"):
        assert commands_at_ends_of_cues(decoder.replay(spoilt))[2::3] == ["right"] * 2
    pipeline = make_pipeline(Covariances(), TangentSpace(), LogisticRegression())
    other = OnlineDecoder(pipeline, certainty=0.93, **SETTINGS).fit(session(0))
    assert commands_at_ends_of_cues(other.replay(SIGNAL)) == [None, "left", "right"] * 2
    assert not any(each.command for each in other.replay(spoilt))


def test_marks_may_overlap_and_come_late():
    decoder = OnlineDecoder(ClassicalClassifier(decoders="power"), 2, None, idle="rest").fit(
        session(0)
    )
    decoder.mark(3.5)
    assert decoder.push(SIGNAL[:, :256]) == []
    decoder.mark(3)
    decoder.mark(0)
    found = [(each.onset, each.time, each.command) for each in decoder.push(SIGNAL[:, 256:])]
    assert found == [(0, 2, None), (3, 5, "left"), (3.5, 5.5, "left")]
    assert [each.command for each in decoder.replay(session(1, 3))] == [None, "left", "right"]
    decoder.push(SIGNAL[:, :0], gap=100 * SFREQ)
    with pytest.raises(ValueError, match="only the last 60 s"):
        decoder.mark(3)


@pytest.mark.filterwarnings("ignore:The stream has been unusable")
def test_memory_does_not_grow(decoder):
    decoder.push(SIGNAL)
    before = len(pickle.dumps(decoder))
    decoder.push(SIGNAL, gap=300 * SFREQ)
    assert len(pickle.dumps(decoder)) == pytest.approx(before, abs=100)
    assert decoder.reset().time == 0


@pytest.mark.filterwarnings("ignore:The channels .* are flat")
@pytest.mark.filterwarnings("ignore:Nearly every trial is doubtful")
@pytest.mark.filterwarnings("ignore:The unlabelled trials seem to be of one class")
def test_feedback_teaches_and_realigning_follows_a_new_gain(decoder):
    changed = SIGNAL * np.c_[[2.5, 2.5, 1, 1]]
    expected = probabilities(decoder.replay(SIGNAL))
    before = abs(probabilities(decoder.push(changed)) - expected).mean()
    assert abs(probabilities(decoder.realign().replay(changed)) - expected).mean() < 0.7 * before
    for cue in range(6):
        decoder.feedback(SECONDS * cue, SECONDS * (cue + 1), ["rest", "right", "left"][cue % 3])
    swapped = [
        each.probabilities.argmax() for each in decoder.replay(changed) if each.time in (6, 9)
    ]
    assert decoder.classes_[swapped].tolist() == ["right", "left"]


def test_realigning_on_a_minute_of_rest_does_not_align_rest_away(decoder):
    expected = probabilities(decoder.replay(SIGNAL))
    signal = session(2, 18).get_data().reshape(4, 6, 3, -1)
    decoder.push(signal[:, :, 0].reshape(4, -1))
    with pytest.warns(UserWarning, match="one class|left unaligned"):
        decoder.realign()
    assert_allclose(probabilities(decoder.replay(SIGNAL)), expected, atol=1e-4)


def test_realigning_on_lopsided_windows_says_what_it_assumes_and_centres_nothing(decoder):
    signal = session(2, 18).get_data().reshape(4, 6, 3, -1)
    decoder.push(np.c_[signal[:, :, 1].reshape(4, -1), signal[:, :2, 2].reshape(4, -1)])
    with pytest.warns(UserWarning, match="adapts on the assumption") as caught:
        decoder.realign()
    assert "centre" not in str(caught[0].message)
    assert_allclose(decoder.estimator_.model_.calibration.own.ensemble.bias, 0, atol=1e-6)


def test_evidence_does_not_depend_on_the_stride():
    sure, coarse, fine = np.array([0.9, 0.1]), Evidence(2), Evidence(2)
    assert_allclose([fine.add(sure, 0.05, 0.9) for _ in range(4)][-1], coarse.add(sure, 0.2, 0.9))
    assert 0.5 < coarse.add(None, 0.2, 0.9)[0] < 0.7


def test_a_regressor_reads_numbers_from_the_annotations():
    decoder = OnlineDecoder(ClassicalRegressor(), 1, 0.5).fit(session(0, names=["0", "1", "-1"]))
    assert_allclose(commands_at_ends_of_cues(decoder.replay(SIGNAL)), [0, 1, -1] * 2, atol=0.4)


def test_warnings_and_refusals(fitted):
    with pytest.warns(UserWarning, match="cannot tell rest"):
        OnlineDecoder(Spy()).fit(session(0, 3))
    with pytest.warns(UserWarning, match="causal filter"):
        wrapped = OnlineDecoder.from_fitted(fitted.estimator_, stride=0.5, idle="rest")
    assert_array_equal(probabilities(wrapped.push(SIGNAL)), probabilities(fitted.replay(SIGNAL)))
    for settings, message in [
        ({"idle": "sleep"}, "`idle`"),
        ({"window": 4}, "No annotation"),
        ({"band": (1, 40)}, "Nyquist"),
    ]:
        with pytest.raises(ValueError, match=message):
            OnlineDecoder(Spy(), **settings).fit(session(0, 3))

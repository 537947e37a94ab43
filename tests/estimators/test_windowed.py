import pickle
import tracemalloc

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import riemattn
from riemattn import ClassicalClassifier, WindowedClassifier, WindowedRegressor
from tests.estimators.zoo import SFREQ, data, make

X, y = data(120, 4, 64)
LABELS = np.array(["rest", "task"] * 4)
ARRAYS = [np.hstack(X[y == index % 2][index // 2 :: 4][: 6 + index]) for index in range(8)]


def as_raw(array, first_samp=0):
    return mne.io.RawArray(array.copy(), mne.create_info(list("abcd"), SFREQ, "eeg"), first_samp)


class Power(RegressorMixin, BaseEstimator):
    """Notes its targets, and answers with each window's power."""

    def fit(self, X, y):
        self.y_ = y
        return self

    def predict(self, X):
        return X.var((1, 2))


@pytest.mark.parametrize(
    "inner",
    [
        make("MAttClassifier", sfreq=None, max_epochs=10),
        make_pipeline(Covariances(), TangentSpace(), LogisticRegression()),
        make_pipeline(riemattn.FilterBankDE(), RidgeClassifier()),
    ],
)
def test_recordings_are_classified_in_a_search(inner):
    raws = list(map(as_raw, ARRAYS))
    search = GridSearchCV(WindowedClassifier(inner, 1), {"stride": [0.5]}, cv=2).fit(raws, LABELS)
    assert search.best_score_ == 1
    loaded = pickle.loads(pickle.dumps(search.best_estimator_))
    reordered = [raw.reorder_channels(list("dcba")) for raw in raws]
    assert_allclose(loaded.predict_proba(reordered), search.predict_proba(ARRAYS))


def test_a_regressor_takes_its_rate_from_the_inner_one():
    targets = np.c_[np.arange(8) % 2, 10 - np.arange(8) % 2]
    model = WindowedRegressor(make("SpatioTemporalFusionRegressor"), 1).fit(ARRAYS, targets)
    assert_allclose(model.predict(ARRAYS), targets, atol=0.3)


def test_the_time_course_skips_bad_spans_and_gaps():
    model = WindowedRegressor(Power(), 1, 0.5, sfreq=SFREQ).fit(ARRAYS, np.arange(8))
    raw = as_raw(ARRAYS[0], first_samp=640)
    raw.set_annotations(mne.Annotations([1.2, 3], [0.8, 1], ["BAD_move", "cue"]))
    raw._data[1, -1] = np.nan
    (course,) = model.predict_windows(raw)
    assert course.times.tolist() == [0.5, 2.5, 3, 3.5, 4, 4.5, 5]
    assert course.outputs[1] == pytest.approx(ARRAYS[0][:, 128:192].var())


def test_a_spoilt_window_hardly_counts():
    model = WindowedRegressor(Power(), 1, sfreq=SFREQ).fit(ARRAYS, np.arange(8))
    spoilt = ARRAYS[7].copy()
    spoilt[:, :64] *= 30
    assert model.predict([spoilt]) == pytest.approx(model.predict([ARRAYS[7][:, 64:]]), rel=0.01)


def test_long_recordings_do_not_outweigh_short_ones():
    recordings = [ARRAYS[0], np.tile(ARRAYS[0], 9)]
    other = WindowedRegressor(Power(), 1, sfreq=SFREQ).fit(recordings, [0.0, 1.0])
    assert other.estimator_.y_.mean() == 0.5
    ours = WindowedRegressor(make("MAttRegressor", max_epochs=60), 1).fit(recordings, [0.0, 1.0])
    assert ours.predict(recordings) == pytest.approx(0.5, abs=0.12)


def test_overlapping_windows_are_not_copied_at_once(monkeypatch):
    monkeypatch.setattr("riemattn.estimators.windowed.PREDICTED_VALUES", 2**16)
    model = WindowedRegressor(Power(), 4, 1 / SFREQ, sfreq=SFREQ).fit(ARRAYS, np.arange(8))
    long = np.tile(ARRAYS[7], 10)
    tracemalloc.start()
    (course,) = model.predict_windows([long])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(course.times) == long.shape[1] - 255
    assert peak < 0.1 * len(course.times) * 4 * 256 * 8


@pytest.mark.parametrize(
    ("third", "message"),
    [
        (ARRAYS[2][:, :50], "recording 2. It lasts 0.78"),
        (ARRAYS[2][:3], "recording 2. It has 3 channels"),
        (ARRAYS[2] * np.nan, "recording 2. Every window"),
        (ARRAYS[2][0], "recording 2 is float"),
        (as_raw(ARRAYS[2]).resample(32), "several sampling rates"),
    ],
)
def test_a_refused_recording_is_named_and_loses_nothing(third, message):
    model = WindowedRegressor(Power(), 1, sfreq=SFREQ).fit(ARRAYS, np.arange(8))
    expected = model.predict(ARRAYS)
    with pytest.raises(ValueError, match=message):
        model.fit([*ARRAYS[:2], third], [1, 2, 3])
    assert_allclose(model.predict(ARRAYS), expected)


def test_the_rate_is_required():
    with pytest.raises(ValueError, match="`sfreq`"):
        WindowedRegressor(Power(), 1).fit(ARRAYS, np.arange(8))


def test_a_channel_that_is_bad_in_one_recording_is_repaired_not_dropped():
    raws = list(map(as_raw, ARRAYS))
    raws[0].info["bads"] = ["b"]
    model = WindowedClassifier(make("MAttClassifier"), 1).fit(raws, LABELS)
    assert model.ch_names_ == list("abcd")
    with pytest.warns(UserWarning, match=r"\['b'\]"):
        model.predict(raws[:1])


def louder_by_label(labels, seconds):
    rng = np.random.default_rng(seconds)
    return [rng.normal(size=(2, 64 * seconds)) * [[1 + label / 2], [1]] for label in labels]


@pytest.fixture(scope="module")
def by_loudness():
    model = WindowedClassifier(ClassicalClassifier(sfreq=64), 1)
    return model.fit(louder_by_label([0, 1] * 3, 30), [0, 1] * 3)


def test_masked_samples_are_skipped_as_nan_is(by_loudness):
    (recording,) = louder_by_label([0], 40)
    masked = np.ma.masked_array(recording.copy())
    masked[0, 640:] *= 2
    masked[0, 640:] = np.ma.masked
    expected = by_loudness.predict_proba([recording[:, :640]])
    assert_allclose(by_loudness.predict_proba([masked]), expected)


def test_windows_beyond_repair_do_not_outvote_sound_ones(by_loudness):
    (recording,) = louder_by_label([1], 40)
    recording[0, 640:] = 0
    expected = by_loudness.predict_proba([recording[:, :640]])
    with pytest.warns(UserWarning, match="doubtful"):
        assert_allclose(by_loudness.predict_proba([recording]), expected, atol=0.01)


def test_a_stride_below_a_sample_is_named(by_loudness):
    hasty = WindowedClassifier.from_fitted(by_loudness.estimator_, stride=1e-6)
    with pytest.warns(UserWarning, match="`stride` is 1e-06 s"):
        (course,) = hasty.predict_windows(louder_by_label([1], 2))
    assert len(course.times) == 65


def test_no_window_crosses_a_boundary_and_all_are_counted():
    raws = [as_raw(array) for array in ARRAYS[:2]]
    raws[0].set_annotations(mne.Annotations([1.5, 3], [0, 0.5], ["boundary", "BAD_move"]))
    with pytest.warns(UserWarning, match=r"2 of 6 windows of recording 0 \(boundary: 1, bad"):
        model = WindowedRegressor(Power(), 1).fit(raws, [0.0, 1.0])
    assert model.window_counts_ == {
        0: {"used": 4, "boundary": 1, "bad annotation": 1},
        1: {"used": 7},
    }


def test_a_model_from_before_projectors_were_applied_goes_on_without():
    raw = as_raw(ARRAYS[0]).set_eeg_reference(projection=True)
    model = WindowedRegressor(Power(), 1, sfreq=SFREQ).fit(ARRAYS, np.arange(8))
    older = WindowedRegressor(Power(), 1)
    older.__setstate__(model.__getstate__() | {"format_version": 5})
    assert older.predict(raw) == model.predict(ARRAYS[0]) != model.predict(raw)
    assert older.fit(ARRAYS, np.arange(8)).predict(raw) == model.predict(raw)

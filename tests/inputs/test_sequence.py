import pickle

import mne
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from riemattn import Covariances, EpochSequence

X = np.random.default_rng(0).normal(size=(6, 2, 100))
INFO = mne.create_info(["C3", "C4"], 100.0, "eeg")


def neighbours(sequence):
    return [night.neighbours(3).tolist() for night in sequence._trials.recordings()]


def test_it_is_indexed_like_an_array_without_copying():
    sequence = EpochSequence(X, list("aabbbc"))
    for index in (slice(1, 4), [5, 0], np.arange(6) > 2, (np.array([2, 1]), ...)):
        assert_array_equal(sequence[index], X[index])
        assert_array_equal(sequence[index].recording, sequence.recording[index])
        assert sequence[index]._trials.data is X
    assert_array_equal(sequence[-1], X[-1])
    assert_array_equal(pickle.loads(pickle.dumps(sequence[2:]))[1:], X[3:])
    assert_array_equal(Covariances().transform(sequence[2:]), Covariances().transform(X[2:]))
    with pytest.raises(IndexError, match="epoch only"):
        sequence[:, 0]


def test_rows_keep_their_neighbours_within_their_recording():
    assert neighbours(EpochSequence(X, list("aabbbc"))[[3, 5]]) == [
        [[-1, 0, 1], [0, 1, 2], [1, 2, -1]],
        [[-1, 0, -1]],
    ]


@pytest.mark.parametrize("source", ["array", "raw", "resampled"])
def test_dropped_epochs_are_gaps(source):
    epochs = mne.EpochsArray(X[:4], INFO)
    if source != "array":
        epochs = mne.make_fixed_length_epochs(mne.io.RawArray(np.hstack(X[:4]), INFO), preload=True)
    epochs = epochs.resample(25) if source == "resampled" else epochs
    sequence = EpochSequence([epochs.copy().drop([1]), epochs[:2]], ["first", "second"])
    assert sequence.recording.tolist() == ["first"] * 3 + ["second"] * 2
    assert neighbours(sequence) == [[[-1, 0, -1], [-1, 1, 2], [1, 2, -1]], [[-1, 0, 1], [0, 1, -1]]]


@pytest.mark.parametrize(
    ("onsets", "tmax", "dropped", "positions"),
    [
        ([0, 100, 200, 300], 0.3, [2], [0, 1, 3]),  # Cropped.
        ([0, 100, 200, 300], 0.3, [1, 3], [0, 2]),
        ([0, 50, 100, 150, 200], 0.99, [1], [0, 2, 3, 4]),  # Overlapping.
        ([0, 33, 67, 100, 133], 0.99, [], [0, 1, 2, 3, 4]),
        ([0, 100, 300, 500], 0.99, [], [0, 1, 3, 5]),  # Some were never cut.
        ([0, 40, 100, 140, 200], 0.99, [1, 3], [0, 1, 2]),  # Other events lie between.
    ],
)
def test_the_stride_is_that_of_the_onsets(onsets, tmax, dropped, positions):
    events = np.c_[onsets, np.zeros_like(onsets), np.ones_like(onsets)]
    raw = mne.io.RawArray(np.hstack(X), INFO)
    epochs = mne.Epochs(raw, events, tmin=0, tmax=tmax, baseline=None, preload=True)
    assert EpochSequence(epochs.drop(dropped))._trials.position.tolist() == positions


def test_refusals():
    with pytest.raises(ValueError, match="`recording`"):
        EpochSequence(X, [0, 1])
    with pytest.raises(ValueError, match="NaN in trial 0"):
        EpochSequence(X * np.nan)
    with pytest.raises(ValueError, match="time order"):
        EpochSequence([mne.EpochsArray(X, INFO)] * 2, ["same", "same"])

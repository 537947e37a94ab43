"""A later session may number its events differently, and runs may have been filtered differently."""

import io

import mne
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from riemattn import ClassicalClassifier
from tests.estimators.zoo import SFREQ, data

TRAINED, SWAPPED = {"left": 1, "right": 2}, {"left": 2, "right": 1}


def session(seed, event_id, sfreq=SFREQ):
    X, y = data(48, random_state=0)
    X, y = X[seed::2], y[seed::2]
    events = np.c_[100 * np.arange(len(y)), 0 * y, np.array(list(event_id.values()))[y]]
    return mne.EpochsArray(X, mne.create_info(4, sfreq, "eeg"), events, event_id=event_id)


def fitted():
    first = session(0, TRAINED)
    ClassicalClassifier().fit(first, first.events[:, 2]).save_params(file := io.BytesIO())
    return ClassicalClassifier().load_params(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("has_y", [False, True])
@pytest.mark.parametrize("event_id", [SWAPPED, {"left": 7, "right": 1}])
def test_the_score_goes_by_the_events_names(event_id, has_y):
    later = session(1, event_id)
    with pytest.warns(UserWarning, match="number their events differently"):
        score = fitted().score(later, later.events[:, 2] if has_y else None)
    assert score == fitted().score(session(1, TRAINED)) > 0.8


@pytest.mark.parametrize("method", ["adapt", "partial_fit"])
def test_further_learning_does_not_learn_the_swap(method):
    alike, swapped = session(1, TRAINED), session(1, SWAPPED)
    expected = getattr(fitted(), method)(alike, alike.events[:, 2]).predict_proba(alike)
    with pytest.warns(UserWarning, match="number their events differently"):
        model = getattr(fitted(), method)(swapped, swapped.events[:, 2])
    assert_array_equal(model.predict_proba(alike), expected)


def test_other_names_for_the_same_codes_are_left_alone():
    assert fitted().score(session(1, {"T1": 1, "T2": 2})) > 0.8


@pytest.mark.parametrize("order", [1, -1])
def test_every_run_of_a_list_has_its_pass_band_checked(order):
    runs = [session(1, TRAINED), session(1, TRAINED).filter(8, 20, method="iir")]
    with pytest.warns(UserWarning, match="filtered to"):
        fitted().predict(runs[::order])


def test_rates_that_differ_by_under_a_thousandth_are_equal():
    runs = [session(1, TRAINED, sfreq) for sfreq in (64.002, 63.97)]
    assert fitted().score(runs) > 0.8
    with pytest.raises(ValueError, match="sampling rate"):
        fitted().score(session(1, TRAINED, 64.1))

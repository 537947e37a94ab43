"""The cleaner as a transformer, and what it reports."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from riemattn import Cleaner, Covariances, TangentSpace
from riemattn.inspection import signal_quality
from tests.cleaning.test_remedies import Y, brain, wave, with_bursts
from tests.estimators.zoo import as_epochs, make

X = brain()


def findings(cleaner):
    return {each.fault: each for each in cleaner.findings_}


def test_it_reads_epochs_and_repairs_their_bad_channels():
    cleaner, epochs = Cleaner().fit(as_epochs(X, 250), Y), as_epochs(brain(seed=1), 250)
    assert_array_equal(cleaner.transform(epochs), brain(seed=1))
    epochs.info["bads"] = ["E3"]
    with pytest.warns(UserWarning, match=r"\['E3'\].*were repaired"):
        repaired = cleaner.transform(epochs)
    assert 0 < (repaired - brain(seed=1))[:, 3].std() < 0.3


def test_it_is_cloned_and_pickled_with_its_findings():
    spoilt = with_bursts(X, slice(10)) + 5 * wave(50, X)
    cleaner = clone(Cleaner(250, remove_drift=False)).fit(spoilt, Y)
    loaded = pickle.loads(pickle.dumps(cleaner))
    assert (loaded.findings_, loaded.remove_drift) == (cleaner.findings_, False)
    assert_array_equal(loaded.transform(spoilt), cleaner.transform(spoilt))


@pytest.mark.filterwarnings("ignore:The amount of .* goes with the labels")
def test_findings_say_what_was_seen_and_why_it_is_kept():
    treated = findings(Cleaner(250).fit(X + 5 * wave(50, X), Y))["hum at 50 Hz"]
    assert (treated.share, treated.is_kept) == (1, False)
    stimulus = X + 3 * Y[:, None, None] * wave(60, X)
    assert str(findings(Cleaner(250).fit(stimulus, Y))["hum at 60 Hz"]) == (
        "hum at 60 Hz: in 50% of the training trials; kept, as it goes with the labels"
    )
    assert "may be a stimulus" in findings(Cleaner(250).fit(stimulus))["hum at 60 Hz"].reason
    assert "rate is unknown" in findings(Cleaner().fit(X, Y))["hum"].reason


def test_without_labels_all_that_training_held_is_kept():
    loud = with_bursts(X, slice(2)) + 20 * wave(0.2, X)
    assert_array_equal(Cleaner(250).fit_transform(loud), loud)


@pytest.mark.filterwarnings("ignore:The channels")
@pytest.mark.parametrize("holder", ["cleaner", "pipeline", "model"])
def test_the_report_names_the_remedy_that_acted_on_each_trial(holder):
    spoilt = with_bursts(brain(seed=1), slice(1))[:7] + 30
    spoilt[1] += 5 * wave(60, X)[0]
    spoilt[2] += 30 * wave(0.1, X)[0]
    spoilt[3, 2] = 0
    spoilt[4, 2] += 10 * np.random.default_rng(0).normal(size=500)
    spoilt[5, :, 200:206] = 0
    fitted = {
        "cleaner": Cleaner(250),
        "pipeline": make_pipeline(
            Cleaner(250), Covariances(), TangentSpace(), LogisticRegression()
        ),
        "model": make("MAttClassifier", sfreq=250, max_epochs=0),
    }[holder].fit(X + 30, Y)
    quality = signal_quality(fitted, spoilt)
    trust, repaired, _ = quality
    acted = {
        name: np.flatnonzero(rows).tolist() for name, rows in quality.actions._asdict().items()
    }
    assert acted == {
        "bursts_muted": [0],
        "hum_removed": [1],
        "drift_removed": [2],
        "flat_rebuilt": [3],
        "wild_rebuilt": [4],
        "gaps_bridged": [5],
        "loudness_limited": [],
    }
    assert (quality.actions.hum_removed[1], repaired.sum(), trust[6].min()) == (60, 2, 1)


@pytest.mark.parametrize("gap", [slice(0, 5), slice(200, 205), slice(495, 500)])
def test_a_lost_packet_is_bridged_and_the_offsets_stay(gap):
    offsets = np.linspace(-40, 40, 8)[:, None]
    gapped = brain(seed=1) + offsets
    gapped[..., gap] = 0
    cleaned = Cleaner(250).fit(X + offsets, Y).transform(gapped)
    assert (cleaned - brain(seed=1) - offsets).std() < 0.2


@pytest.mark.filterwarnings("ignore:The amount of .* goes with the labels")
def test_counts_of_zero_and_one_are_not_taken_for_lost_packets():
    rates = 0.1 + 0.3 * Y[:, None, None]
    spikes = 1.0 * (np.random.default_rng(0).random((60, 1, 200)) < rates)
    assert_allclose(Cleaner(100).fit_transform(spikes, Y), spikes)


def test_another_reference_is_not_blamed_on_some_electrodes():
    cleaner, trials = Cleaner(250).fit(X, Y), brain(seed=1)
    with pytest.warns(UserWarning, match="recording differs") as caught:
        cleaner.transform(trials - trials[:, :1])
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X * np.nan, Y), "NaN in trial 0"),
        ((X[:, 0], Y), "must have the dimensions"),
        ((X, Y[:5]), "inconsistent numbers"),
        ((np.moveaxis(X, 0, -1), Y), "Trials go on the first axis"),
        ((0 * X, Y), "flat in every trial"),
        ((X[..., :2], Y), "too short"),
    ],
)
@pytest.mark.filterwarnings("ignore:X has .* channels of")
def test_bad_input_gets_the_estimators_errors_and_loses_nothing(arguments, message):
    cleaner = Cleaner(250).fit(X, Y)
    with pytest.raises(ValueError, match=message):
        cleaner.fit(*arguments)
    assert_array_equal(cleaner.transform(X), X)


def test_it_must_be_fitted_on_such_trials():
    with pytest.raises(NotFittedError):
        Cleaner().transform(X)
    with pytest.raises(ValueError, match="has 3 channels"):
        Cleaner().fit(X).transform(X[:, :3])
    with pytest.raises(ValueError, match="`remove_hum` must be"):
        Cleaner(remove_hum="yes").fit(X)

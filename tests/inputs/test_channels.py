"""Another cap: other names, fewer channels, and another filter."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from riemattn import ClassicalClassifier, Covariances, WindowedClassifier
from riemattn.inputs.epochs import pick_channels
from riemattn.inputs.trials import Trials
from tests.estimators.zoo import SFREQ, data

NAMES = ["C3", "C4", "Cz", "T7", "T8", "Pz", "O1", "O2"]
X, y = data(24, n_channels=8)
EPOCHS = mne.EpochsArray(X, mne.create_info(NAMES, SFREQ, "eeg"))


@pytest.fixture(scope="module")
def model():
    return ClassicalClassifier().fit(EPOCHS, y)


@pytest.mark.parametrize("rename", ["EEG {}-REF".format, {"T7": "T3", "T8": "T4"}])
def test_the_same_electrodes_under_other_names(model, rename):
    renamed = EPOCHS.copy().reorder_channels(NAMES[::-1]).rename_channels(rename)
    assert_allclose(model.predict_proba(renamed), model.predict_proba(EPOCHS))


@pytest.mark.filterwarnings("ignore:The channels .* are flat")
def test_an_absent_or_bipolar_channel_is_treated_as_a_bad_one_is(model):
    marked = EPOCHS.copy()
    marked.info["bads"] = ["C3"]
    for other in (
        EPOCHS.copy().drop_channels("C3"),
        EPOCHS.copy().rename_channels({"C3": "C3-P3"}),
    ):
        with pytest.warns(UserWarning, match=r"lack the channels \['C3'\]"):
            assert_allclose(model.predict_proba(other), model.predict_proba(marked))
    with pytest.raises(ValueError, match="Too few are left"):
        model.predict(EPOCHS.copy().pick("Cz"))
    with pytest.raises(ValueError, match="lack the channels"):
        ClassicalClassifier(repair_channels=False).fit(EPOCHS, y).predict(other)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
@pytest.mark.filterwarnings("ignore:Too few groups or recordings")
def test_runs_with_other_channels_in_any_order(order):
    runs = [EPOCHS[:12].pick(["Pz", "C4", "C3"]), EPOCHS[12:]][order]
    labels = np.concatenate([y[:12], y[12:]][order])
    with pytest.warns(UserWarning, match="lack the channels.*O2"):
        assert ClassicalClassifier().fit(runs, labels).ch_names_ == NAMES
    with pytest.warns(UserWarning, match="O2.*not in every run"):
        assert Covariances().fit(runs).ch_names_ == ["C3", "C4", "Pz"]
    raws = [mne.io.RawArray(np.hstack(run.get_data()), run.info) for run in runs]
    with pytest.warns(UserWarning, match="lack the channels.*O2"):
        assert WindowedClassifier(ClassicalClassifier(), 1).fit(raws, [0, 1]).ch_names_ == NAMES


@pytest.mark.parametrize("is_marked", [False, True])
def test_channels_that_most_trials_lack_are_left_out(is_marked):
    few, most = ["C3", "C4", "Pz"], EPOCHS[6:]
    most.info["bads"] = [name for name in NAMES if name not in few]
    with pytest.warns(UserWarning, match="O2.*left out; 3 remain"):
        model = ClassicalClassifier().fit([EPOCHS[:6], most if is_marked else most.pick(few)], y)
    expected = ClassicalClassifier().fit(EPOCHS.copy().pick(few), y).predict_proba(EPOCHS)
    assert_allclose(model.predict_proba(EPOCHS), expected, atol=1e-5)


def test_another_pass_band_is_mentioned(model):
    filtered = EPOCHS.copy().filter(8, 20, method="iir")
    for call in (model.predict, Covariances().fit(EPOCHS).transform):
        with pytest.warns(UserWarning, match="filtered to 8-20 Hz"):
            call(filtered)


@pytest.mark.filterwarnings("ignore:The data lack the channels")
def test_a_channel_that_a_sequence_lacks_does_not_take_another_channels_kind():
    trials = Trials(X[:, :2], np.arange(len(X)), ["C3", "chin"], kinds=["eeg", "emg"])
    picked = pick_channels(trials, ["C3", "C4", "chin"], zero_bads=True)
    assert picked.kinds == ["eeg", "eeg", "emg"]

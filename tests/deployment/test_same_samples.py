"""The same samples give the same answer, by whichever road they reach a model."""

import mne
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from riemattn import (
    ClassicalClassifier,
    Cleaner,
    Covariances,
    PCARankReducer,
    TangentSpace,
    WindowedClassifier,
)
from riemattn.datasets import make_trials
from riemattn.deployment import OnlineDecoder, export_program
from tests.estimators.zoo import ONLY_BURSTS, SFREQ, make

pytestmark = pytest.mark.filterwarnings(
    "ignore:The channels.*marked bad",
    "ignore:This model was not calibrated",
    "ignore:The groups parameter is ignored",
)

N_WINDOWS = 30
MODELS = {
    "classical": lambda: ClassicalClassifier(**ONLY_BURSTS | {"repair_channels": True}),
    "network": lambda: make("MAttClassifier", **ONLY_BURSTS | {"repair_channels": True}),
    "cleaned": lambda: make_pipeline(Cleaner(), ClassicalClassifier()),
    "tangent": lambda: make_pipeline(
        Covariances("oas"), PCARankReducer(), TangentSpace(), LogisticRegression()
    ),
}


def random_recording(seed):
    """Make a Raw of back-to-back trials with some of: MEG, EOG, a projector, a bad channel, a filter."""
    rng = np.random.default_rng(seed)
    n_channels, size = rng.integers(6, 9), int(rng.choice([48, 64, 80]))
    X, y = make_trials(N_WINDOWS, n_channels, size, sfreq=SFREQ, snr=0.7, random_state=seed)
    kinds = np.array(["eeg"] * n_channels)
    kinds[-2:] = ["eeg", "mag"][seed % 2]
    kinds[0] = rng.choice(["eeg", "eog"])
    info = mne.create_info([f"C{index}" for index in range(n_channels)], SFREQ, kinds.tolist())
    signal = np.hstack(X) * np.where(kinds == "mag", 1e-8, 1)[:, None]
    raw = mne.io.RawArray(signal, info, first_samp=rng.integers(1000))
    raw.info["bads"] = ["C1"] * int(rng.random() < 0.3)
    if seed // 2 % 2:
        raw.set_eeg_reference(projection=True)
    if rng.random() < 0.5:
        raw.filter(1.5, 25)
    seconds = size / SFREQ
    return raw.set_annotations(mne.Annotations(seconds * np.arange(len(y)), seconds, y.astype(str)))


def epochs_of(raw):
    tmax = raw.annotations.duration[0] - 1 / SFREQ
    return mne.Epochs(raw, tmin=0, tmax=tmax, baseline=None, preload=True)


def probabilities(decisions):
    return np.array([each.probabilities for each in decisions])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", MODELS)
def test_a_model_of_epochs_answers_alike_on_every_road(name, seed):
    raw = random_recording(seed + 4 * list(MODELS).index(name))
    epochs, labels = epochs_of(raw), np.array(raw.annotations.description.tolist())
    model = MODELS[name]().fit(epochs, labels)
    expected, names = model.predict_proba(epochs), WindowedClassifier.from_fitted(model).ch_names_
    assert np.ptp(expected[:, 0]) > 0.1, "a constant output would pass any comparison"
    shuffled = raw.copy().reorder_channels(raw.ch_names[::-1])
    decoder = OnlineDecoder.from_fitted(model, stride=None, band=(None, None))
    projected = raw.copy().apply_proj().get_data(names)
    for onset in raw.annotations.onset - raw.first_time:
        decoder.mark(onset)
    chunks = np.split(projected, np.sort(np.random.default_rng(seed).integers(1, 999, 5)), axis=1)
    roads = {
        "array": model.predict_proba(epochs.get_data(names)),
        "windows": WindowedClassifier.from_fitted(model).predict_windows(shuffled)[0].outputs,
        "replay": probabilities(decoder.replay(shuffled)),
        "push": probabilities([each for chunk in chunks for each in decoder.push(chunk)]),
    }
    for road, found in roads.items():
        assert_allclose(found, expected, atol=1e-4, err_msg=road)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["classical", "tangent"])
def test_training_on_a_raw_equals_training_on_its_epochs(name, seed):
    raw = random_recording(20 + seed)
    epochs, labels = epochs_of(raw), np.array(raw.annotations.description.tolist())
    groups = {"groups": np.arange(N_WINDOWS)} if name == "classical" else {}
    expected = MODELS[name]().fit(epochs, labels, **groups).predict_proba(epochs)
    window = raw.annotations.duration[0]
    decoder = OnlineDecoder(MODELS[name](), window, None, band=(None, None)).fit(raw)
    assert_allclose(probabilities(decoder.replay(raw)), expected, atol=1e-4)
    # The stream has not been projected, and the decoder does that itself.
    for onset in raw.annotations.onset - raw.first_time:
        decoder.mark(onset)
    assert_allclose(
        probabilities(decoder.push(raw.get_data(decoder.ch_names_))), expected, atol=1e-4
    )


@pytest.mark.parametrize("is_searched", [False, True])
def test_a_pipeline_on_whole_recordings_gets_what_epochs_carry(is_searched):
    raws, inner = [random_recording(3) for _ in range(2)], MODELS["tangent"]()
    if is_searched:
        inner = GridSearchCV(inner, {"logisticregression__C": [1]}, cv=2)
    model = WindowedClassifier(inner, raws[0].annotations.duration[0]).fit(raws, [0, 1])
    first = getattr(model.estimator_, "best_estimator_", model.estimator_)[0]
    expected = Covariances("oas").fit(epochs_of(raws[0]))
    assert (first.ch_names_, first.band_) == (expected.ch_names_, expected.band_)
    assert_allclose(first.kind_gains_, expected.kind_gains_)
    with pytest.warns(UserWarning, match="filtered to 8-20"):
        model.predict(raws[0].copy().filter(8, 20))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [("classical", 2), ("network", 7)])
def test_the_exported_program_answers_alike(name, seed):
    epochs = epochs_of(random_recording(seed))
    model = MODELS[name]().fit(epochs)
    exported = export_program(model).module()(torch.from_numpy(epochs.get_data(model.ch_names_)))
    assert_allclose(exported, model.predict_proba(epochs), atol=1e-4)

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import riemattn
from riemattn import ClassicalClassifier, Covariances, MAttClassifier, WindowedClassifier
from riemattn.datasets import make_trials
from riemattn.inspection import describe
from tests.estimators.zoo import SFREQ, as_epochs, class_of, data, every_model, make

X, y = data()
SAVED = Path(__file__).parents[1] / "saved"


def text(estimator):
    return " ".join(str(describe(estimator)).split())


@every_model
@pytest.mark.filterwarnings("ignore:The predictions for the unlabelled trials were lopsided")
def test_it_is_plain_and_the_same_after_saving_and_later_changes(name):
    model = make(name).fit(X[:16], y[:16]).adapt(X[16:])
    facts, paragraph = describe(model).to_dict(), text(model)
    assert json.loads(json.dumps(facts, allow_nan=False)) == facts
    assert "16 trials of 4 channels and 96 samples at 64 Hz" in paragraph
    assert f"{model.linear_share_:.2f} for the classical decoders" in paragraph
    assert "by AdamW for 2 epochs" in paragraph
    assert "adapted to 8 further unlabelled trials" in paragraph
    assert facts["version"] == riemattn.__version__
    assert facts["decoders"]["weights"] == model.decoder_weights_
    model.save_params(file := io.BytesIO())
    loaded = class_of(name)().load_params(io.BytesIO(file.getvalue()))
    for twin in (loaded, pickle.loads(pickle.dumps(model)), model.set_params(lr=1, max_epochs=9)):
        assert describe(twin).to_dict() == facts


@pytest.mark.filterwarnings("ignore:The amount of .* goes with the labels")
def test_hum_and_downsampling_are_reported():
    X, y = make_trials(30, 3, 256, sfreq=256, snr=2, random_state=0)
    phases = 50 * np.arange(256) / 256 + np.random.default_rng(0).random((30, 1, 1))
    model = ClassicalClassifier(sfreq=256).fit(X + 5 * X.std() * np.sin(2 * np.pi * phases), y)
    assert "treated hum at 50 Hz in 100" in text(model)
    assert "downsampled to 128 Hz for the classical decoders" in text(model)
    assert f"{model.bands_[0][0]:.3g}-{model.bands_[0][1]:.3g}" in text(model)
    assert "Barachant, Bonnet" in text(model)
    assert "50 Hz" not in text(model.fit(X, y))
    stimulus = 5 * X.std() * np.sin(2 * np.pi * phases) * y[:, None, None]
    assert "did not treat apparent hum at 50 Hz" in text(model.fit(X + stimulus, y))


def test_templates_are_not_called_a_regression():
    rng = np.random.default_rng(0)
    labels = np.arange(24) % 2
    trials = rng.normal(size=(24, 3, 128)) + rng.normal(size=(2, 3, 128))[labels]
    model = ClassicalClassifier(sfreq=128, decoders="templates").fit(trials, labels)
    assert "decoders were correlations with each class's average" in text(model)
    model.set_params(decoders="waveform").fit(trials, labels)
    assert "decoders were ridge regressions on the binned waveform" in text(model)


def test_only_the_papers_settings_count_as_published(monkeypatch):
    monkeypatch.setitem(MAttClassifier._recipe.presets["bcic-iv-2a"], "max_epochs", 1)
    model = MAttClassifier.from_paper("bcic-iv-2a", device="cpu").fit(X, y)
    assert describe(model).is_published
    assert "the published architecture and training for bcic-iv-2a" in text(model)
    assert "from the network alone" in text(model)
    assert not describe(model.set_params(n_segments=2).fit(X, y)).is_published
    assert "in n_segments (2, not 3)." in text(model)
    assert "for 2 epochs" in text(model.partial_fit(X, y))


def test_it_reaches_into_searches_pipelines_and_windows():
    pipeline = make_pipeline(Covariances("oas"), ClassicalClassifier())
    windowed = WindowedClassifier(pipeline, 1.5, sfreq=SFREQ)
    search = GridSearchCV(windowed, {"stride": [0.5]}, cv=2).fit(list(X), y)
    assert "trials of 1.5 s, one every 0.5 s" in text(search)
    assert "through Covariances(estimator='oas')" in text(search)
    assert "matrices (4 x 4)" in text(search)


def test_the_table_escapes_what_users_wrote():
    epochs = as_epochs(X).rename_channels({"E0": "<b>"})
    table = describe(ClassicalClassifier().fit(epochs, np.array(["<i>", "a&b"])[y]))._repr_html_()
    assert all(each in table for each in ("&lt;b&gt;", "&lt;i&gt;", "a&amp;b"))
    assert "<b>" not in table


@pytest.mark.parametrize("path", sorted(SAVED.glob("format-[123]*/*Classifier.pickle")))
def test_an_earlier_release_says_what_is_known(path):
    model = pickle.loads(path.read_bytes())
    assert "riemattn 0.1.0" in text(model)
    assert "at most 6 epochs" in text(model)
    assert describe(model).to_dict()["data"]["n_trials"] is None

"""What a release saved opens in every later one. The files in tests/saved are never written again."""

import dataclasses
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from skorch.callbacks import Checkpoint, LoadInitState

import riemattn
from riemattn.deployment import OnlineDecoder
from riemattn.inspection import describe
from tests.estimators.zoo import output
from tests.saved.pin import as_input, spoilt

SAVED = Path(__file__).parents[1] / "saved"
FORMAT_1 = SAVED / "format-1"
# The outputs of the network alone after a warm fit, for the saved models that have a linear path.
TRAINED_NETWORKS = dict(np.load(SAVED / "networks-trained-on-by-1f44154.npz"))
# Where a preset was not the paper.
CORRECTED = {
    ("MAtt", "bci-ern"): {"lr", "batch_size"},
    ("CorAtt", "bci-ern"): {"split"},
    "BiMA": {"drop_features"},
    "SPDTransNet": {"attention_dropout", "causal", "positions"},
}


def expected(folder):
    return dict(np.load(folder / "expected.npz"))


def every(pattern):
    paths = sorted(SAVED.glob(pattern))
    return pytest.mark.parametrize(
        "path", paths, ids=lambda path: f"{path.parent.name}-{path.stem}"
    )


@every("format-*/*.pt")
@pytest.mark.filterwarnings("ignore:With fewer than 4 groups")
def test_estimators(path):
    then, cls = expected(path.parent), getattr(riemattn, path.stem.split("-")[0])
    X = as_input(path.stem, then["X"])
    unpickled = pickle.loads(path.with_suffix(".pickle").read_bytes())
    loaded = cls(device="cpu").load_params(path)
    for estimator in (unpickled, loaded, pickle.loads(pickle.dumps(loaded))):
        assert_allclose(output(estimator, X), then[path.stem], atol=1e-4)
        assert estimator.ch_names_ == ["E0", "E1"]
    if (trained := TRAINED_NETWORKS.get(f"{path.parent.name}-{path.stem}")) is not None:
        # The one intended change is in how a warm fit solves the linear path, so that is left out.
        plan = unpickled.partial_fit(X, then["y"]).plan_.override(linear_share=0)
        unpickled.model_ = dataclasses.replace(unpickled.model_, plan=plan)
        assert_allclose(unpickled.forward(X), trained, atol=2e-3)
    elif (trained := then.get(f"{path.stem}-trained")) is not None:
        assert_allclose(output(unpickled.partial_fit(X, then["y"]), X), trained, atol=2e-3)
    elif "callbacks" not in path.stem:
        unpickled.set_params(max_epochs=1).partial_fit(X, unpickled.predict(X))
        assert len(unpickled.history) == 7


@every("format-*/further/*.pt")
def test_calibrated_and_classical_models_and_a_users_network(path):
    then = expected(path.parents[1])
    unpickled = pickle.loads(path.with_suffix(".pickle").read_bytes())
    for estimator in (unpickled, clone(unpickled).load_params(path)):
        assert_allclose(output(estimator, then["X"]), then[path.stem], atol=1e-4)


@every("format-*/online.pickle")
def test_a_live_decoder_goes_on_with_its_stream(path):
    then, decoder = expected(path.parent), pickle.loads(path.read_bytes())
    evidence = [decision.evidence for decision in decoder.push(then["X"][1])]
    assert_allclose(evidence, then["online"], atol=1e-4)


@every("format-*/online.params")
def test_a_live_decoder_that_was_saved_without_pickle(path):
    then = expected(path.parent)
    decoder = OnlineDecoder(riemattn.ClassicalClassifier()).load_params(path)
    evidence = [decision.evidence for decision in decoder.push(then["X"][1])]
    assert_allclose(evidence, then["online-loaded"], atol=1e-4)


@every("format-*/transformers.pickle")
def test_transformers(path):
    then, chains = expected(path.parent), pickle.loads(path.read_bytes())
    features = [make_pipeline(*chain).transform(then["X"]) for chain in chains]
    assert_allclose(np.hstack(features), then["transformers"], atol=1e-6)


@every("format-*/windowed.pickle")
def test_whole_recordings(path):
    then, model = expected(path.parent), pickle.loads(path.read_bytes())
    assert_allclose(model.predict_proba(list(then["X"])), then["windowed"], atol=1e-4)


@every("format-*/parts.pickle")
@pytest.mark.filterwarnings("ignore:The channels .* are flat")
def test_the_classical_estimators_and_the_cleaner(path):
    then, parts = expected(path.parent), pickle.loads(path.read_bytes())
    for name in ("classifier", "regressor"):
        assert_allclose(output(parts[name], then["X"]), then[name], atol=1e-4)
    assert_allclose(parts["cleaner"].transform(spoilt(then["X"])), then["cleaner"], atol=1e-9)
    assert describe(parts["classifier"]).adaptations == [{"n_trials": 8, "labelled": True}]


@every("format-*/network.pickle")
def test_a_bare_network_and_a_sequence(path):
    then, network = expected(path.parent), pickle.loads(path.read_bytes())
    outputs = network(torch.tensor(then["X"] * 1e5).float()).detach()
    assert_allclose(outputs, then["network"], atol=1e-4)
    name = "SPDTransNetClassifier-nights"
    stager, nights = (
        pickle.loads(path.with_stem(stem).read_bytes()) for stem in (name, "sequence")
    )
    assert_allclose(stager.predict_proba(nights), then[name], atol=1e-4)


def test_from_paper_gives_the_settings_that_it_gave():
    """Settings added since load as switched off, so each preset has to switch them off too."""
    for (name, dataset), then in pickle.loads((FORMAT_1 / "presets.pickle").read_bytes()).items():
        now, then = getattr(riemattn, name).from_paper(dataset).get_params(), then.get_params()
        model = name.removesuffix("Classifier").removesuffix("Regressor")
        corrected = CORRECTED.get(model, CORRECTED.get((model, dataset), set())) | {
            "expected_sfreq"
        }
        assert {setting for setting in now | then if now[setting] != then[setting]} == corrected


@every("format-*/checkpoint")
def test_a_run_that_an_older_release_began_ends_as_it_would_have(path, tmp_path):
    run = expected(shutil.copytree(path, tmp_path, dirs_exist_ok=True))
    callbacks = [
        checkpoint := Checkpoint(monitor=None, dirname=tmp_path),
        LoadInitState(checkpoint),
    ]
    classifier = riemattn.MAttClassifier(
        sfreq=64,
        n_filters=4,
        max_epochs=6,
        lr=0.01,
        random_state=0,
        device="cpu",
        callbacks=callbacks,
    )
    with pytest.raises(ValueError, match="another run.*residual"):
        classifier.set_params(residual=1).fit(run["X"], run["y"])
    classifier.set_params(residual=0.5).fit(run["X"], run["y"])
    assert_allclose(classifier.predict_proba(run["X"]), run["probabilities"], atol=1e-4)

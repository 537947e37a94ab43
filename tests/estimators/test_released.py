"""What a release saved opens in every later one. The files in tests/saved are never written again."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from skorch.callbacks import Checkpoint, LoadInitState

import riemattn
from tests.estimators.zoo import output

SAVED = Path(__file__).parents[1] / "saved"
FORMAT_1 = SAVED / "format-1"


def expected(folder):
    return dict(np.load(folder / "expected.npz"))


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("format-*/*.pt")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_estimators(path):
    X, outputs = (expected(path.parent)[key] for key in ("X", path.stem))
    unpickled = pickle.loads(path.with_suffix(".pickle").read_bytes())
    loaded = getattr(riemattn, path.stem)(device="cpu").load_params(path)
    for estimator in (unpickled, loaded, pickle.loads(pickle.dumps(loaded))):
        assert_allclose(output(estimator, X), outputs, atol=1e-4)
        assert estimator.ch_names_ == ["E0", "E1"]
    assert len(unpickled.set_params(max_epochs=1).partial_fit(X, unpickled.predict(X)).history) == 7


def test_transformers():
    chains = pickle.loads((FORMAT_1 / "transformers.pickle").read_bytes())
    features = []
    for chain in chains:
        values = expected(FORMAT_1)["X"]
        for step in chain:
            values = step.transform(values)
        features.append(values)
    assert_allclose(np.hstack(features), expected(FORMAT_1)["transformers"], atol=1e-6)


def test_from_paper_gives_the_settings_that_it_gave():
    """Settings added since load as switched off, so each preset has to switch them off too."""
    for (name, dataset), then in pickle.loads((FORMAT_1 / "presets.pickle").read_bytes()).items():
        assert getattr(riemattn, name).from_paper(dataset).get_params() == then.get_params()


def test_a_run_that_an_older_release_began_ends_as_it_would_have(tmp_path):
    run = expected(shutil.copytree(FORMAT_1 / "checkpoint", tmp_path, dirs_exist_ok=True))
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

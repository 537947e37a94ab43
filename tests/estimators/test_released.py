"""What a release saved opens in every later one. The files in tests/saved are never written again."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import riemattn
from tests.estimators.zoo import output

FOLDER = Path(__file__).parents[1] / "saved" / "format-1"
EXPECTED = dict(np.load(FOLDER / "expected.npz"))
X = EXPECTED.pop("X")


@pytest.mark.parametrize("name", [name for name in EXPECTED if name != "transformers"])
def test_estimators(name):
    unpickled = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    loaded = getattr(riemattn, name)(device="cpu").load_params(FOLDER / f"{name}.pt")
    for estimator in (unpickled, loaded):
        assert_allclose(output(estimator, X), EXPECTED[name], atol=1e-4)
        assert estimator.ch_names_ == ["E0", "E1"]
    assert len(unpickled.set_params(max_epochs=1).partial_fit(X, unpickled.predict(X)).history) == 7


def test_transformers():
    chains = pickle.loads((FOLDER / "transformers.pickle").read_bytes())
    features = []
    for chain in chains:
        values = X
        for step in chain:
            values = step.transform(values)
        features.append(values)
    assert_allclose(np.hstack(features), EXPECTED["transformers"], atol=1e-6)

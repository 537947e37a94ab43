"""Recordings as they really come still give a working model."""

import numpy as np
import pytest
from sklearn.base import is_classifier

from tests.estimators.zoo import data, every_classifier, every_estimator, make, output


def altered(index, change):
    def alter(X):
        X[index] = change(X)
        return X

    return alter


FLAWS = {
    "integers": lambda X: (X * 1e7).astype(np.int16),
    "average reference": lambda X: X - X.mean(1, keepdims=True),
    "flat channel": altered(np.s_[:, 3], lambda X: 0.01),
    "duplicated channel": altered(np.s_[:, 3], lambda X: X[:, 2]),
    "all-zero trials": altered(np.s_[[0, -1]], lambda X: 0),
    "huge artefacts": altered(np.s_[[0, -1], 1, 20:30], lambda X: 1e4),
}


def assert_valid(estimator, X):
    result = output(estimator, X)
    assert len(result) == len(X)
    assert np.isfinite(result).all()
    if is_classifier(estimator):
        assert np.allclose(result.sum(1), 1)


@every_estimator
@pytest.mark.parametrize("flaw", FLAWS)
def test_flawed_trials_are_still_decoded(name, flaw):
    X, y = data(72)
    X = FLAWS[flaw](X)
    estimator = make(name, max_epochs=8, batch_size=16).fit(X[:48], y[:48])
    assert_valid(estimator, X)
    assert np.mean((estimator.predict(X[48:]) > 0.5) == y[48:]) > 0.75


@every_estimator
@pytest.mark.parametrize(
    "shape", [(12, 1, 96), (6, 256, 32), (6, 4, 96), (2, 4, 96), (33, 4, 96), (12, 3, 16)]
)
def test_extreme_shapes(name, shape):
    X, y = data(*shape)
    assert_valid(make(name, max_epochs=1).fit(X, y), X)


@every_classifier
@pytest.mark.parametrize("batch_size", [1, 2, -1])
def test_batches_of_one(name, batch_size):
    X, y = data(7)
    assert_valid(make(name, batch_size=batch_size).fit(X, y), X)


@every_estimator
def test_another_unit_at_prediction_is_pointed_out(name):
    X, y = data()
    with pytest.warns(UserWarning, match="unit"):
        make(name).fit(X, y).predict(X * 1e6)

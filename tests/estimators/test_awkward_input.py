"""Recordings as they really come still give a working model."""

import numpy as np
import pytest
from sklearn.base import is_classifier

from tests.estimators.zoo import (
    data,
    each_preparation,
    every_classifier,
    every_model,
    make,
    output,
)


def referenced_integers(X):
    X = (X * 1e7).astype(np.int16)
    return X - X.mean(1, keepdims=True)


def flat_and_duplicated_channels(X):
    return np.concatenate([X, X[:, 2:3], np.full_like(X[:, :1], 0.01)], axis=1)


def empty_trials_and_huge_artefacts(X):
    X[[0, -1]], X[[1, -2], 1, 20:30] = 0, 1e4
    return X


FLAWS = [referenced_integers, flat_and_duplicated_channels, empty_trials_and_huge_artefacts]


def assert_valid(estimator, X):
    result = output(estimator, X)
    assert len(result) == len(X)
    assert np.isfinite(result).all()
    if is_classifier(estimator):
        assert np.allclose(result.sum(1), 1)


@every_model
@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.filterwarnings("ignore:The channels .* are flat")
def test_flawed_trials_are_still_decoded(name, flaw):
    X, y = data(72)
    X = flaw(X)
    estimator = make(name, max_epochs=8, batch_size=16).fit(X[:48], y[:48])
    assert_valid(estimator, X)
    assert np.mean((estimator.predict(X[48:]) > 0.5) == y[48:]) > 0.75


@every_model
@pytest.mark.parametrize("shape", [(12, 1, 96), (6, 256, 32), (2, 4, 96), (33, 4, 96), (12, 3, 16)])
def test_extreme_shapes(name, shape):
    X, y = data(*shape)
    assert_valid(make(name, max_epochs=1).fit(X, y), X)


@every_classifier
@pytest.mark.parametrize("batch_size", [1, -1])
def test_batches_of_one(name, batch_size):
    X, y = data(7)
    assert_valid(make(name, batch_size=batch_size).fit(X, y), X)


@each_preparation
def test_another_unit_at_prediction_is_pointed_out(name):
    X, y = data()
    with pytest.warns(UserWarning, match="unit"):
        make(name).fit(X, y).predict(X * 1e6)

import numpy as np
import pyriemann.tangentspace
import pytest
import torch
from numpy.testing import assert_allclose
from pyriemann.geometry.distance import distance
from sklearn.exceptions import ConvergenceWarning

from riemattn import TangentSpace
from riemattn.geometry import riemannian_mean
from tests.checks import random_spd
from tests.plain import coratt as plain


@pytest.mark.parametrize("tsupdate", [False, True])
def test_equals_pyriemann(tsupdate):
    train, test, weights = random_spd(30, 5).numpy(), random_spd(20, 5).numpy(), np.arange(30.0)
    ours, theirs = (
        cls(tsupdate=tsupdate).fit(train, sample_weight=weights).transform(test)
        for cls in (TangentSpace, pyriemann.tangentspace.TangentSpace)
    )
    assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.parametrize("metric", ["riemann", "logeuclid", "olm", "lsm"])
@pytest.mark.parametrize("condition", [10, 1e6])
def test_vectors_are_centred_isometric_and_invertible(metric, condition):
    matrices = plain.cor(random_spd(40, 5, condition)).view(20, 2, 5, 5)
    space = TangentSpace(metric)
    vectors = space.fit_transform(matrices)
    assert_allclose(vectors.mean(0), 0, atol=1e-6)
    assert_allclose(space.inverse_transform(vectors), matrices, atol=1e-7)
    point, mean = matrices[0, 1], space.reference_[1]
    if metric in plain.LOG:
        expected = (plain.LOG[metric](point) - plain.LOG[metric](torch.tensor(mean))).norm().item()
    else:
        expected = distance(point.numpy(), mean, metric=metric)
    assert np.linalg.norm(np.split(vectors[0], 2)[1]) == pytest.approx(expected)


def test_one_matrix_keeps_the_training_reference():
    matrices = random_spd(9, 3).numpy()
    assert_allclose(
        TangentSpace(tsupdate=True).fit(matrices).transform(matrices[:1]),
        TangentSpace().fit_transform(matrices)[:1],
    )


def test_a_mean_that_fails_says_so():
    with pytest.warns(ConvergenceWarning, match="mean"):
        riemannian_mean(random_spd(9, 4), max_steps=1)

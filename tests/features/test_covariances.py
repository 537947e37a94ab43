import numpy as np
import pyriemann.estimation
import pytest
from numpy.testing import assert_allclose

from riemattn import CorrelationMatrices, Covariances
from tests.estimators.zoo import data

X = data(4)[0] * 1e5 + 0.3


@pytest.mark.parametrize(
    "estimator", ["scm", "cov", "corr", "lwf", "oas", "sch", "mcd", "hub", "stu", "tyl", np.cov]
)
@pytest.mark.filterwarnings("ignore:Convergence not reached")
def test_pyriemanns_values_in_any_unit(estimator):
    kwds = {"random_state": 0} if estimator == "mcd" else {}
    expected = pyriemann.estimation.Covariances(estimator, **kwds).fit_transform(X.copy())
    assert_allclose(Covariances(estimator, **kwds).fit_transform(X), expected, rtol=1e-9)
    factor = 1 if estimator in ("corr", "tyl") else 1e-26
    assert_allclose(
        Covariances(estimator, **kwds).transform(X * 1e-13), expected * factor, rtol=1e-6
    )


@pytest.mark.parametrize("transformer", [Covariances(), Covariances("lwf"), CorrelationMatrices()])
def test_bands(transformer):
    matrices = transformer.transform(np.stack([X, X[::-1]], -1))
    assert_allclose(matrices[::-1, 1], transformer.transform(X))


def test_correlations():
    assert_allclose(
        CorrelationMatrices(0.2).transform(X)[0], 0.8 * np.corrcoef(X[0]) + 0.2 * np.eye(4)
    )
    assert_allclose(CorrelationMatrices().transform(np.full((1, 2, 9), 0.1))[0], np.eye(2))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_refusals():
    with pytest.raises(ValueError, match="estimater"):
        Covariances(estimater="oas").fit(X)
    with pytest.raises(ValueError, match="flat"):
        Covariances("corr").transform(np.zeros((2, 2, 9)))
    with pytest.raises(ValueError, match="too short"):
        Covariances().fit(X[..., :1])


@pytest.mark.parametrize("cls", [Covariances, CorrelationMatrices])
def test_segments_follow_each_other_within_a_band(cls):
    matrices = cls(n_segments=3).transform(np.stack([X, X[::-1]], -1))
    assert_allclose(matrices[:, 1], cls().transform(X[..., 32:64]))
    assert_allclose(matrices[::-1, 5], cls().transform(X[..., 64:]))

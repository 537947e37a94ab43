import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyriemann.geometry.mean import gmean

from riemattn import Covariances, Recenter
from tests.estimators.zoo import data

X = np.concatenate([data(20)[0], 50 * data(20, random_state=1)[0]])
MATRICES = Covariances().transform(X)
GROUPS = np.repeat(["a", "b"], 20)


@pytest.mark.parametrize(("given", "metric"), [(X, "euclid"), (MATRICES, "riemann")])
def test_each_group_is_centred_on_the_identity(given, metric):
    recentred = Recenter().fit_transform(given, groups=GROUPS)
    matrices = Covariances().transform(recentred) if given is X else recentred
    for group in np.split(matrices, 2):
        assert_allclose(gmean(group, metric=metric), np.eye(4), atol=1e-6)
    assert_allclose(Recenter().fit_transform(given, subjects=GROUPS), recentred)
    assert_allclose(Recenter().fit(given[:20]).transform(given[20:]), recentred[20:])


@pytest.mark.parametrize("given", [X, MATRICES])
def test_few_trials_use_the_fitted_reference(given):
    own = Recenter().fit_transform(given[20:])
    assert_allclose(Recenter().fit(given[20:]).transform(given[20:23]), own[:3])
    with_target = Recenter().fit(given[:20], X_target_unlabeled=X[20:])
    assert_allclose(with_target.transform(given[20:23]), own[:3])


def test_a_target_of_another_shape_is_pointed_out():
    with pytest.warns(UserWarning, match="transform_input"):
        Recenter().fit(MATRICES[:, :3, :3], X_target_unlabeled=X)


@pytest.mark.parametrize("metric", ["riemann", "euclid"])
@pytest.mark.parametrize("trials", [X - X.mean(1, keepdims=True), X[..., :3], 0 * X])
@pytest.mark.filterwarnings("error")
def test_lost_rank_is_not_amplified(trials, metric):
    assert np.abs(Recenter(metric).fit_transform(Covariances().transform(trials[:20]))).max() < 100

import numpy as np
import pyriemann.estimation
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from riemattn import Covariances, PCARankReducer, TangentSpace
from tests.estimators.zoo import data

X = data(40, 10)[0]
rng = np.random.default_rng(0)


def without_sources(X, count):
    basis = np.linalg.qr(rng.normal(size=(10, 10 - count)))[0]
    return basis @ basis.T @ X


LOSSES = {
    "average reference": (X - X.mean(1, keepdims=True), 9),
    "ica": (without_sources(X, 3), 7),
    "ica for each session": (
        np.concatenate([without_sources(X[:20], 1), without_sources(X[20:], 2)]),
        8,
    ),
    "interpolated": (np.concatenate([X, X[:, :3].mean(1, keepdims=True)], 1), 10),
    "flat": (np.concatenate([X, np.full_like(X[:, :2], 1e-5)], 1), 10),
    "more channels than samples": (X[..., :7], 6),
    "one dead trial": (X * (np.arange(40) > 0)[:, None, None], 10),
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("covariances", [Covariances, pyriemann.estimation.Covariances])
def test_lost_rank_just_works(loss, dtype, covariances):
    trials, rank = LOSSES[loss][0].astype(dtype), LOSSES[loss][1]
    pipeline = make_pipeline(covariances(), PCARankReducer(), TangentSpace())
    assert np.isfinite(pipeline.fit_transform(trials)).all()
    assert pipeline[1].n_components_ == rank
    with pytest.raises(ValueError, match="positive definite.*PCARankReducer"):
        make_pipeline(covariances(), TangentSpace()).fit(trials)


def test_single_precision_is_recognised_after_a_cast():
    matrices = Covariances().transform(LOSSES["ica"][0]).astype(np.float32).astype(np.float64)
    assert PCARankReducer().fit(matrices).n_components_ == 7


def test_neither_an_artefact_nor_a_smaller_unit_costs_rank():
    trials = X * np.where(np.arange(10) < 5, 1, 1e-8)[:, None]
    trials[0, 0, 5] = 1e5
    pipeline = make_pipeline(Covariances(), PCARankReducer(), TangentSpace())
    assert np.isfinite(pipeline.fit_transform(trials)).all()
    assert pipeline[1].n_components_ == 10


def test_bands_share_the_lowest_rank():
    banded = np.stack([X, LOSSES["ica"][0] * 1e-6, 0 * X], -1)
    pipeline = make_pipeline(Covariances(), PCARankReducer(), TangentSpace())
    assert pipeline.fit_transform(banded).shape == (40, 3 * 28)


@pytest.mark.parametrize(("n_components", "rank"), [(2, 2), (0.5, 1), (0.85, 2), (0.999, 3)])
def test_rank_or_share(n_components, rank):
    matrices = np.tile(np.diag([3.0, 6, 0, 1]), (5, 1, 1))
    assert_allclose(
        PCARankReducer(n_components).fit_transform(matrices)[0], np.diag([6, 3, 1][:rank])
    )


def test_refusals():
    with pytest.raises(ValueError, match="only 10 channels"):
        PCARankReducer(11).fit(Covariances().transform(X))
    for trials in (X, X[..., :10]):
        with pytest.raises(ValueError, match="Covariances"):
            PCARankReducer().fit(trials)

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from torch.testing import assert_close

from riemattn.geometry import expm, off_exp, off_log, scaled_log, solvers
from riemattn.geometry.correlation import CORRELATION_GEOMETRIES, to_correlation
from tests.checks import assert_same_function, random_spd
from tests.plain import coratt as plain

both = pytest.mark.parametrize("name", ["olm", "lsm"])


def correlations(count, n, condition=30.0):
    return to_correlation(random_spd(count, n, condition))


@both
@given(st.integers(2, 16), st.sampled_from([1, 20]), st.sampled_from([1, 10, 1e3, 1e6]))
def test_exp_and_log_undo_each_other(name, n, count, condition):
    log, exp, project = CORRELATION_GEOMETRIES[name]
    matrices = correlations(count, n, condition)
    points = log(matrices)
    assert_close(project(points), points)
    assert_close(exp(points), matrices)
    assert_close(log(exp(points)), points, rtol=0, atol=1e-6)


@both
def test_float32_meets_its_tolerance_when_ill_conditioned(name):
    log, exp, _ = CORRELATION_GEOMETRIES[name]
    matrices = correlations(40, 20, 1e6).float()
    assert_close(exp(log(matrices)), matrices, rtol=0, atol=5e-4)


def test_scaled_matrices_have_unit_row_sums():
    assert_close(expm(scaled_log(correlations(20, 9, 1e6))).sum(-1), torch.ones(20, 9).double())


@both
@pytest.mark.parametrize("count", [2, 17])
def test_implicit_gradients_equal_the_unrolled_solvers(name, count):
    log, exp, project = CORRELATION_GEOMETRIES[name]
    assert_same_function(
        lambda P: log(to_correlation(P + P.mT)),
        lambda P: plain.LOG[name](plain.cor(P + P.mT)),
        random_spd(count, 5),
    )
    assert_same_function(
        lambda S: exp(project(S + S.mT)),
        lambda S: plain.EXP[name](plain.PROJECT[name](S + S.mT)),
        0.2 * torch.randn(count, 5, 5).double(),
    )


@both
def test_gradient_at_the_identity(name):
    log, exp, project = CORRELATION_GEOMETRIES[name]
    origin = torch.zeros(1, 4, 4, dtype=torch.float64)
    assert_same_function(lambda S: log(exp(project(S + S.mT))), lambda S: project(S + S.mT), origin)


@both
def test_distances_ignore_the_order_of_channels(name):
    log, order = CORRELATION_GEOMETRIES[name].log, torch.randperm(6)
    pair = correlations(2, 6)
    assert_close(log(pair).diff(dim=0).norm(), log(pair[:, order][:, :, order]).diff(dim=0).norm())


@both
def test_the_mean_minimises_the_weighted_squared_distances(name):
    log, exp, _ = CORRELATION_GEOMETRIES[name]
    points, weights = log(correlations(4, 5)), torch.rand(4).double().softmax(0)
    mean = exp(torch.tensordot(weights, points, 1)).requires_grad_()
    (weights @ (log(to_correlation(mean + mean.mT)) - points).square().sum((1, 2))).backward()
    assert mean.grad.abs().max() < 1e-7


@both
def test_homomorphism(name):
    log, exp, project = CORRELATION_GEOMETRIES[name]
    (A, B), M = correlations(2, 5, 5), torch.randn(5, 3).double() / 3

    def hom(C):
        return exp(project(M.T @ log(C) @ M))

    assert_close(hom(exp(log(A) + log(B))), exp(log(hom(A)) + log(hom(B))))


def test_two_by_two_is_fishers_transform():
    r = torch.tensor(0.8)
    assert_close(off_log(torch.tensor([[1, r], [r, 1]]))[0, 1], r.atanh())


def test_a_solver_that_fails_says_so(monkeypatch):
    monkeypatch.setattr(solvers, "MAX_STEPS", 1)
    matrices = correlations(3, 8, 1e5)
    with pytest.warns(ConvergenceWarning, match="off-log.*shrinkage"):
        off_exp(off_log(matrices))
    with pytest.warns(ConvergenceWarning, match="log-scaled"):
        scaled_log(matrices)

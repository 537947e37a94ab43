import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.geometry import base as pyriemann
from torch.testing import assert_close

from riemattn.geometry import expm, floor_eigenvalues, invsqrtm, logm, sqrtm
from tests.checks import assert_same_function, random_spd, with_spectrum
from tests.plain.matrices import matrix_function

FUNCTIONS = [(logm, torch.log), (expm, torch.exp), (sqrtm, torch.sqrt), (invsqrtm, torch.rsqrt)]


def floored(matrices):
    return floor_eigenvalues(matrices, 0.3)


@pytest.mark.parametrize("count", [2, 40])
@pytest.mark.parametrize("condition", [10, 1e6])
@pytest.mark.parametrize(("fast", "scalar"), [*FUNCTIONS, (floored, lambda w: w.clamp_min(0.3))])
def test_equals_the_plain_equation(fast, scalar, condition, count):
    matrices = random_spd(count, 7, condition)
    assert_same_function(fast, lambda A: matrix_function(A, scalar), matrices, tol=1e-7)


@pytest.mark.parametrize("function", [logm, expm, sqrtm, invsqrtm])
def test_equals_pyriemann(function):
    matrices = random_spd(40, 7, 1e6)
    expected = getattr(pyriemann, function.__name__)(matrices.numpy())
    assert_close(function(matrices).numpy(), expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("spectrum", [[2, 2, 2], [0.1, 0.1, 3], [1, 1 + 1e-13, 1 + 1e-7]])
@pytest.mark.parametrize("function", [logm, expm, sqrtm, invsqrtm, floored])
def test_gradient_where_eigenvalues_meet(function, spectrum):
    matrices = with_spectrum(spectrum, 16).requires_grad_()
    assert torch.autograd.gradcheck(lambda A: function(A + A.mT), matrices / 2, fast_mode=True)


@pytest.mark.parametrize(("function", "scalar"), FUNCTIONS)
def test_float32_gradient_at_a_multiple_of_the_identity(function, scalar):
    value = torch.tensor(0.5, requires_grad=True)
    matrices = (0.5 * torch.eye(4)).repeat(20, 1, 1).requires_grad_()
    function(matrices).sum().backward()
    assert_close(matrices.grad, torch.autograd.grad(scalar(value), value)[0].expand(20, 4, 4))


@given(st.integers(1, 20), st.integers(1, 40), st.floats(1, 1e6))
def test_identities(n, count, condition):
    matrices = random_spd(count, n, condition)
    assert_close(expm(logm(matrices)), matrices)
    assert_close(sqrtm(matrices) @ sqrtm(matrices), matrices)
    assert_close(invsqrtm(matrices) @ matrices, sqrtm(matrices))


def test_autocast_leaves_float32():
    matrices = random_spd(20, 6).float().requires_grad_()
    expected = logm(matrices), *torch.autograd.grad(logm(matrices).sum(), matrices)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(
            (logm(matrices), *torch.autograd.grad(logm(matrices).sum(), matrices)), expected
        )
        assert logm(matrices.bfloat16()).dtype == torch.float32

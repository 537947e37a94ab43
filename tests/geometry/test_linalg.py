import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from riemattn.geometry import eigh, logm
from riemattn.geometry.linalg import solve_positive
from tests.checks import random_spd, with_spectrum
from tests.plain.matrices import log

spectra = st.lists(st.sampled_from([-3, -1e-3, 0, 1e-6, 1, 1 + 1e-7, 40]), min_size=1, max_size=24)


@given(spectra, st.sampled_from([1, 16, 70]), st.sampled_from([1e-26, 1, 1e20]), st.booleans())
def test_any_symmetric_matrix_is_diagonalised(spectrum, count, unit, single):
    dtype, tol = (torch.float32, 2e-5) if single else (torch.float64, 1e-13)
    matrices = with_spectrum(spectrum, count)
    values, vectors = (part.double() for part in eigh((matrices * unit).to(dtype)))
    size = max(map(abs, spectrum)) + 1e-9
    assert_close(values / unit, torch.linalg.eigvalsh(matrices), rtol=0, atol=tol * size)
    assert_close(vectors * values[:, None] / unit @ vectors.mT, matrices, rtol=0, atol=tol * size)
    assert (vectors.mT @ vectors - torch.eye(len(spectrum))).abs().max() < tol


@pytest.mark.parametrize("condition", [1e2, 1e6])
def test_float32_logarithm_is_no_less_accurate_than_lapack(condition):
    matrices = random_spd(200, 18, condition).float()
    exact = log(matrices.double())
    assert (logm(matrices) - exact).norm() < (log(matrices) - exact).norm()


@pytest.mark.parametrize("count", [3, 40])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_broken_matrix_gives_nan_and_spares_the_others(count, value):
    matrices = random_spd(count, 5)
    expected = torch.linalg.eigvalsh(matrices)
    matrices[1, 2, 0], expected[1] = value, torch.nan
    assert_close(eigh(matrices)[0], expected, equal_nan=True)


@pytest.mark.parametrize("shape", [(4, 4), (0, 4, 4), (5, 7, 4, 4), (20, 60, 60)])
def test_batch_axes_and_strides(shape):
    matrices = torch.randn(shape, dtype=torch.float64)
    matrices = (matrices + matrices.mT).mT
    assert_close(eigh(matrices)[0], torch.linalg.eigvalsh(matrices))


def test_other_shapes_are_refused():
    with pytest.raises(ValueError, match="square"):
        eigh(torch.ones(20, 3, 4))


@pytest.mark.parametrize("count", [2, 45])
def test_solve(count):
    matrices, vectors = random_spd(count, 9), torch.randn(count, 9, dtype=torch.float64)
    expected = torch.linalg.solve(matrices, vectors)
    matrices[0], expected[0] = -matrices[0], torch.nan
    assert_close(solve_positive(matrices, vectors), expected, equal_nan=True)

import pytest
import torch
from scipy.linalg import eigh
from torch.testing import assert_close

from riemattn.geometry.spatial_filters import spatial_filters, whitening_matrix
from tests.checks import random_spd


@pytest.mark.parametrize("shrinkage", [0, 0.3])
def test_it_solves_scipys_generalised_eigenproblem(shrinkage):
    total, first, second = random_spd(3, 5)
    shrunk = total + shrinkage * total.trace() / 5 * torch.eye(5)
    expected_values, expected_filters = map(torch.from_numpy, eigh(first - second, shrunk))
    values, filters = spatial_filters(first - second, whitening_matrix(total, shrinkage))
    assert_close(values, expected_values, atol=1e-5, rtol=1e-5)
    assert_close(filters.abs(), expected_filters.T.abs(), atol=1e-5, rtol=1e-5)


def test_a_smaller_whitening_keeps_the_strongest_directions():
    whitening = whitening_matrix(torch.tensor([1.0, 16, 4]).diag(), size=2)
    assert_close(whitening.abs(), torch.tensor([[0, 0, 0.5], [0, 0.25, 0]]))

import pytest
import torch
from torch.testing import assert_close

from riemattn.geometry.flat import (
    congruence,
    from_upper_triangle,
    pairwise_distances,
    upper_triangle,
)
from tests.checks import assert_same_function, random_spd


def test_distances():
    left, right = torch.randn(2, 3, 4, 4).double(), torch.randn(2, 5, 4, 4).double()
    assert_same_function(
        pairwise_distances,
        lambda a, b: torch.linalg.matrix_norm(a[:, :, None] - b[:, None]),
        left,
        right,
    )


def test_distance_has_a_gradient_of_zero_at_zero():
    point = random_spd(1, 4).requires_grad_()
    pairwise_distances(point, point.detach()).sum().backward()
    assert not point.grad.any()


def test_congruence():
    def symmetrised(function):
        return lambda A, W: function(A + A.mT, W)

    plain = symmetrised(lambda A, maps: torch.stack([W @ A @ W.T for W in maps]))
    assert_same_function(
        symmetrised(congruence),
        plain,
        random_spd(6, 5).view(2, 3, 5, 5),
        torch.randn(3, 4, 5).double(),
    )


@pytest.mark.parametrize("diagonal", [True, False])
@pytest.mark.parametrize("n", [2, 3, 8])
def test_triangle_keeps_the_norm_and_can_be_undone(n, diagonal):
    matrices = random_spd(3, n) * (1 if diagonal else 1 - torch.eye(n))
    vectors = upper_triangle(matrices, diagonal=diagonal, isometric=True)
    assert_close(vectors.norm(dim=-1), torch.linalg.matrix_norm(matrices))
    assert_close(from_upper_triangle(vectors, diagonal=diagonal), matrices)

import pytest
import torch
from torch.testing import assert_close

from riemattn.nn import CorAtt
from tests.checks import DeviceDiscipline, assert_same_network
from tests.plain import coratt as plain

SMALL = {"n_spatial_filters": 4, "n_filters": 4, "kernel_size": 5}
every_pairing = pytest.mark.parametrize(
    "pairing",
    [{"geometry": g, "tangent_map": t} for g in ("olm", "lsm") for t in ("olm", "lsm", None)],
    ids=str,
)


@every_pairing
@pytest.mark.parametrize("changes", [{}, {"n_blocks": 2, "n_filters": None, "residual": 0.3}])
def test_the_flat_shortcut_equals_the_literal_chain(pairing, changes):
    network = CorAtt(3, 40, 2, **SMALL | pairing | changes)
    assert_same_network(network, plain.coratt, torch.randn(6, 3, 40), tol=1e-6)


@pytest.mark.parametrize("geometry", ["olm", "lsm"])
def test_every_matrix_is_a_correlation_matrix(geometry):
    network = CorAtt(3, 40, 2, **SMALL, geometry=geometry, n_blocks=2).double()
    for matrices in plain.steps(network, torch.randn(2, 3, 40).double()):
        assert_close(matrices.diagonal(dim1=-2, dim2=-1), torch.ones(2, 3, 4).double())
        assert torch.linalg.eigvalsh(matrices).min() > 0


def test_rescaling_a_filter_changes_nothing():
    network, trials = CorAtt(3, 40, 2, **SMALL), torch.randn(6, 3, 40)
    before = network(trials)
    network.front_end.temporal_norm.weight.data *= torch.tensor([0.1, 3, 1, 20])
    assert_close(network(trials), before)


@every_pairing
def test_rank_deficient_filters_train(pairing):
    network = CorAtt(1, 120, 2, kernel_size=3, **pairing)  # 20 filters, of rank 3
    network(torch.randn(8, 1, 120).cumsum(-1)).sum().backward()
    assert network.front_end.temporal.weight.grad.isfinite().all()


@every_pairing
def test_on_another_device(pairing):
    network, trials = (
        CorAtt(3, 40, 2, **SMALL | pairing).to("meta"),
        torch.ones(6, 3, 40, device="meta"),
    )
    with DeviceDiscipline():
        network(trials).sum().backward()
    assert network.front_end.temporal.weight.grad.is_meta

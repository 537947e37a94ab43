import numpy as np
import pytest
import torch
from pyriemann.geometry.distance import distance_logeuclid
from pyriemann.geometry.mean import mean_logeuclid
from torch.testing import assert_close

from riemattn.geometry import expm, logm
from riemattn.nn import MAtt
from riemattn.nn.attention import FlatAttention
from riemattn.nn.euclidean import EuclideanNetwork
from tests.checks import assert_same_network, random_spd
from tests.plain import matt as plain

SMALL = {"n_spatial_filters": 5, "n_filters": 6, "n_components": 4, "kernel_size": 6}


@pytest.mark.parametrize(
    ("n_channels", "changes"),
    [
        (4, {}),
        (4, {"kernel_size": 7, "n_segments": 4}),
        (12, {}),  # Too many channels to fold.
        (4, {"n_components": 6}),  # One decomposition for all three maps.
        (4, {"n_segments": 1}),
        (5, {"n_filters": None}),
        (4, {"ridge": 1e-2}),
        (4, {"residual": 0.3}),
        (4, {"split": "filters"}),
    ],
)
@pytest.mark.parametrize("n_trials", [1, 9])
def test_equals_the_plain_equations(n_channels, changes, n_trials):
    network = MAtt(n_channels, 50, 3, **SMALL | changes)
    if network.front_end:
        network.front_end.whitening += 0.3 * torch.randn(n_channels, n_channels)
    assert_same_network(network, plain.matt, torch.randn(n_trials, n_channels, 50) + 2)


@pytest.mark.parametrize("n_components", [4, 5])
def test_equals_the_plain_equations_where_the_floor_bites(n_components):
    trials = torch.randn(9, 5, 50)
    trials[::2] *= torch.tensor([1, 1, 1, 3e-3, 1e-3])[:, None]
    network = MAtt(5, 50, 3, n_filters=None, n_components=n_components)
    lowest = torch.linalg.eigvalsh(plain.steps(network, trials)[-1]).amin((1, 2))
    assert lowest.min() < 1e-4 < lowest.max()
    assert_same_network(network, plain.matt, trials, tol=1e-6)


@pytest.mark.parametrize("attention", ["euclidean", None])
def test_the_euclidean_ablations_equal_their_equations(attention):
    network = EuclideanNetwork(4, 50, 3, attention=attention, n_filters=6, n_segments=3)
    assert_same_network(network, plain.euclidean, torch.randn(9, 4, 50))


def test_waveform_is_the_pooled_output_of_the_front_end():
    front_end = MAtt(4, 50, 2, **SMALL).front_end
    front_end.forward = lambda trials: front_end.with_waveform(trials, 4)[1]
    assert_same_network(
        front_end,
        lambda net, x: torch.avg_pool1d(plain.front_end(net, x)[..., :50], 4),
        torch.randn(9, 4, 50),
    )


def test_attention_is_pyriemanns_log_euclidean_mean():
    Q, K, V = (random_spd(4, 5, 1e6) for _ in range(3))
    attention, seen = FlatAttention(), []
    attention.weights.register_forward_hook(lambda layer, inputs, output: seen.append(output[0]))
    means = expm(attention(logm(Q)[None], logm(K)[None], logm(V)[None]))[0]
    distances = np.array([[distance_logeuclid(q, k) for k in K.numpy()] for q in Q.numpy()])
    weights = torch.tensor(1 / (1 + np.log1p(distances))).softmax(1)
    assert_close(seen[0], weights)
    assert_close(weights.sum(1), torch.ones(4).double())
    assert (weights.amax(1) / weights.amin(1)).max() < np.e
    for mean, row in zip(means, weights, strict=True):
        assert_close(mean.numpy(), mean_logeuclid(V.numpy(), sample_weight=row.numpy()))
        assert torch.linalg.eigvalsh(mean).min() > 0


def test_one_segment_attends_to_itself():
    queries, keys, values = torch.randn(3, 2, 1, 4, 4)
    assert_close(FlatAttention()(queries, keys, values), values)


@pytest.mark.parametrize("optimizer", [torch.optim.SGD, torch.optim.AdamW])
def test_maps_stay_orthonormal(optimizer):
    network = MAtt(4, 50, 2, **SMALL)
    first, optimizer = network.maps().detach(), optimizer(network.parameters(), lr=0.1)
    for _ in range(4):
        optimizer.zero_grad()
        network(torch.randn(8, 4, 50)).sin().sum().backward()
        optimizer.step()
        assert_close(network.maps() @ network.maps().mT, torch.eye(4).expand(3, 4, 4))
    assert (network.maps() - first).abs().max() > 0.01


def test_published_size():
    assert MAtt(22, 438, 4).output.in_features == 513

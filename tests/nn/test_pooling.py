import functools

import pytest
import torch

from riemattn.nn.coratt import CorrelationTokens
from riemattn.nn.matt import CovarianceTokens
from riemattn.nn.pooling import PooledNetwork
from tests.checks import assert_same_network
from tests.plain import pooling as plain


@pytest.mark.parametrize(
    ("tokens", "logarithm"),
    [
        (CovarianceTokens(3, 0.01, False, 0), plain.of_covariance),
        (CorrelationTokens(3, "olm", 0.01), plain.of_correlation),
    ],
)
def test_equals_the_plain_equations(tokens, logarithm):
    unused = {"n_spatial_filters": 0, "kernel_size": 0, "dropout": 0, "max_shift": 0}
    network = PooledNetwork(
        3, 2, tokens=tokens, hop=6, n_filters=None, center_features=False, output_gain=10, **unused
    )
    torch.nn.init.normal_(network.pooling.score, std=0.1)
    equations = functools.partial(plain.pooled, logarithm=logarithm)
    assert_same_network(network, equations, torch.randn(4, 3, 40), tol=1e-5)

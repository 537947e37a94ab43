import functools

import pytest
import torch
from torch.testing import assert_close

from riemattn.nn import SpatioTemporalFusion
from riemattn.nn.stochastic import Dropout
from tests.checks import assert_same_network
from tests.plain import fusion as plain


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"fusion": "alpha", "bidirectional": True},
        {"fusion": "concatenate", "lstm_regularizer": "dropout"},
    ],
)
def test_equals_the_plain_equations(changes):
    network = SpatioTemporalFusion(6, 10, 3, lstm_size=5, spatial_size=7, **changes)
    for layer in network.modules():
        if isinstance(layer, Dropout):
            layer.rate = 0
    equations = functools.partial(plain.fusion, kind=changes.get("fusion", "attention"))
    assert_same_network(network, equations, torch.randn(4, 7, 6), torch.randn(4, 10))


@pytest.mark.parametrize(("fusion", "total"), [("attention", 3), ("alpha", 1), ("concatenate", 2)])
def test_the_alphas_sum_to_one(fusion, total):
    layer = SpatioTemporalFusion(6, 10, 3, lstm_size=5, fusion=fusion).fusion
    assert_close(layer(torch.ones(4, 2, 64)).sum(1), torch.full((4, 64), float(total)))


@pytest.mark.parametrize("given", [torch.float32, torch.bfloat16])
def test_the_lstm_keeps_its_own_precision_under_cpu_autocast(given):
    stream, seen = SpatioTemporalFusion(6, None, 3, lstm_size=5).streams["temporal"], []
    stream.lstms[-1].register_forward_hook(lambda _, __, output: seen.append(output[0].dtype))
    windows = torch.randn(4, 7, 6)
    with torch.autocast("cpu", torch.bfloat16):
        stream(windows.to(given))
    stream.bfloat16()(windows.bfloat16())
    assert seen == [torch.float32, torch.bfloat16]

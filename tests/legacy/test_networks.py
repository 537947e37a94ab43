"""Bare networks with ``linear_share`` answer as they did in the release that pickled them."""

import pickle
from pathlib import Path

import pytest
import torch

from riemattn import nn

PINNED = Path(__file__).parents[1] / "saved" / "networks-with-paths-b1d1f72.pickle"
SMALL = {"n_filters": 3, "n_spatial_filters": 2, "linear_share": 0.4}
SEQUENCE = {"context": 3, "width": 6, "hidden_width": 6, "n_groups": 2, "epoch_heads": 1}
NETWORKS = {
    "signals": lambda: nn.MAtt(2, 16, 2, n_components=2, **SMALL),
    "matrices": lambda: nn.CorAtt(3, None, 2, n_filters=None, linear_share=0.4),
    "tokens": lambda: nn.BiMA(
        2, 16, 2, n_fft=16, bins=(1, 4), n_filters=2, head_width=2, linear_share=0.4
    ),
    "streams": lambda: nn.SpatioTemporalFusion(
        3, 4, 2, lstm_layers=1, lstm_size=2, spatial_size=2, sigmoid=True, linear_share=0.4
    ),
    "sequence": lambda: nn.SPDTransNet(
        4, 3, 2, epoch_layers=1, context_layers=1, linear_share=0.4, **SEQUENCE
    ),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_with_a_path_answers_as_it_did(name):
    unpickled, inputs, expected = pickle.loads(PINNED.read_bytes())[name]
    built = NETWORKS[name]().eval()
    built.load_state_dict(unpickled.state_dict())
    for network in (unpickled, built, pickle.loads(pickle.dumps(built))):
        torch.testing.assert_close(network(*inputs), expected)
        torch.testing.assert_close(network.forward(*inputs), expected)

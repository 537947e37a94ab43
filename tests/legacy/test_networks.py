"""Bare networks with ``linear_share`` answer as they did in the release that pickled them."""

import pickle
import sys
from pathlib import Path

import pytest
import torch

from riemattn import nn

SAVED = Path(__file__).parents[1] / "saved"
PINNED = SAVED / "networks-with-paths-b1d1f72.pickle"
SMALL = {"n_filters": 3, "n_spatial_filters": 2}
SEQUENCE = {"context": 3, "width": 6, "hidden_width": 6, "n_groups": 2, "epoch_heads": 1}
NETWORKS = {
    "signals": lambda share: nn.MAtt(2, 16, 2, n_components=2, linear_share=share, **SMALL),
    "matrices": lambda share: nn.CorAtt(3, None, 2, n_filters=None, linear_share=share),
    "tokens": lambda share: nn.BiMA(
        2, 16, 2, n_fft=16, bins=(1, 4), n_filters=2, head_width=2, linear_share=share
    ),
    "streams": lambda share: nn.SpatioTemporalFusion(
        3, 4, 2, lstm_layers=1, lstm_size=2, spatial_size=2, sigmoid=True, linear_share=share
    ),
    "sequence": lambda share: nn.SPDTransNet(
        4, 3, 2, epoch_layers=1, context_layers=1, linear_share=share, **SEQUENCE
    ),
}


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("pinned", [PINNED, SAVED / "networks-with-paths-7420a6c.pickle"])
def test_a_network_with_a_path_answers_as_it_did(name, pinned):
    unpickled, inputs, expected = pickle.loads(pinned.read_bytes())[name]
    built = NETWORKS[name](0.4).eval()
    built.load_state_dict(unpickled.state_dict())
    for network in (unpickled, built, pickle.loads(pickle.dumps(built))):
        torch.testing.assert_close(network(*inputs), expected)
        torch.testing.assert_close(network.forward(*inputs), expected)


@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_without_a_path_needs_nothing_of_earlier_releases(name, monkeypatch):
    _, inputs, expected = pickle.loads(PINNED.read_bytes())[name]
    monkeypatch.setitem(sys.modules, "riemattn.legacy.networks", None)  # Importing it now fails.
    with pytest.raises(ImportError):
        NETWORKS[name](0.4)
    network = NETWORKS[name](0)
    assert network(*inputs).shape == expected.shape
    packages = {cls.__module__.rpartition(".")[0] for cls in type(network).__mro__[:-1]}
    assert packages == {"riemattn.nn", "torch.nn.modules"}


def test_spdtransnet_opens_from_before_its_attention_had_dropout():
    network, inputs, expected = pickle.loads(PINNED.read_bytes())["sequence"]
    for layer in [*network.within, *network.across]:
        del layer.attention.dropout
    torch.testing.assert_close(pickle.loads(pickle.dumps(network))(*inputs), expected)

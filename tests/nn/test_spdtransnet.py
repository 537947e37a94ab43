import pytest
import torch
from torch.testing import assert_close

from riemattn.nn import SPDTransNet
from riemattn.nn.structured_attention import MultiHeadAttention
from tests.checks import assert_same_network
from tests.plain import spdtransnet as plain

SMALL = {"context": 3, "width": 6, "hidden_width": 10, "n_groups": 2, "dropout": 0}
SMALL |= {"epoch_layers": 2, "epoch_heads": 2, "context_layers": 2}


@pytest.mark.parametrize(
    "changes", [{}, {"preserve_structure": False}, {"positions": "sinusoidal"}]
)
def test_shared_encoding_equals_the_literal_windows(changes):
    windows = torch.tensor([[-1, 0, 1], [0, 1, 2], [1, 2, -1], [-1, 3, -1]])
    network = SPDTransNet(8, 3, 4, **SMALL | changes)
    assert_same_network(network, plain.spdtransnet, torch.randn(4, 8, 3), windows, tol=1e-5)


def test_attention_is_dropped_only_in_training():
    layer, tokens, seen = MultiHeadAttention(6, 1, True, dropout=0.3), torch.randn(9, 20, 6), []
    layer.weights.register_forward_hook(lambda _, x, maps: seen.append((maps == 0).float().mean()))
    for training in (True, False):
        layer.train(training)(tokens, tokens)
    assert seen == [pytest.approx(0.3, abs=0.03), 0]


def test_outputs_are_linear_combinations_of_the_tokens():
    tokens = torch.randn(1, 4, 15).double()
    mixed = MultiHeadAttention(15, 3, preserve_structure=True).double()(tokens, tokens)
    assert_close(mixed @ torch.linalg.pinv(tokens) @ tokens, mixed)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"width": 12}, "triangular number, such as 10 or 15"),
        ({"hidden_width": 11}, "`hidden_width`"),
        ({"width": 15}, "divisible by `epoch_heads`"),
        ({"width": 3, "epoch_heads": 1}, "exceed"),
        ({"n_groups": 3}, "`n_groups`"),
        ({"context": 4}, "odd"),
    ],
)
def test_impossible_sizes_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        SPDTransNet(8, 3, 4, **SMALL | change)

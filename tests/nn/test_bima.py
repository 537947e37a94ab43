import numpy as np
import pytest
import torch
from torch.testing import assert_close

from riemattn.nn import BiMA
from riemattn.nn.masked_attention import MaskedSelfAttention
from tests.checks import assert_same_network
from tests.plain import bima as plain

SMALL = {
    "n_fft": 64,
    "bins": (4, 15),
    "n_filters": 6,
    "head_width": 5,
    "dropout": 0,
    "filter_dropout": 0,
}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"n_heads": 2, "n_layers": 2, "decimation": 3},
        {"streams": "native", "mask": False},
        {"streams": "spectral", "positional_encoding": False},
        {"fusion": "encoder"},
        {"n_patches": 7},
        {"fusion": "decisions", "n_filters": None},
    ],
)
def test_equals_the_plain_equations(changes):
    assert_same_network(BiMA(3, 40, 4, **SMALL | changes), plain.bima, torch.randn(5, 3, 40))


def weights_of(tokens):
    layer, seen = MaskedSelfAttention(8, 2), []
    layer.weights.register_forward_hook(lambda layer, inputs, output: seen.append(output))
    layer(tokens)
    return seen[0]


def test_masked_weights_are_zero_and_rows_sum_to_one():
    weights = weights_of(torch.randn(4, 31, 8))
    assert 0.4 < (weights == 0).float().mean() < 0.6
    assert_close(weights.sum(-1), torch.ones(4, 2, 31))


@pytest.mark.parametrize("size", [0, 1, 1e4])
def test_a_row_of_equal_scores_stays_whole(size):
    assert_close(
        weights_of(size * torch.randn(50, 1, 8).expand(50, 31, 8)),
        torch.full((50, 2, 31, 31), 1 / 31),
    )


def test_without_the_mask_it_is_multihead_attention():
    ours, theirs = (
        MaskedSelfAttention(8, 2, mask=False),
        torch.nn.MultiheadAttention(8, 2, batch_first=True),
    )
    theirs.in_proj_weight, theirs.in_proj_bias, theirs.out_proj = (
        *ours.project_in.parameters(),
        ours.project_out,
    )
    tokens = torch.randn(3, 9, 8)
    assert_close(ours(tokens), theirs(tokens, tokens, tokens)[0])


@pytest.mark.parametrize("n_times", [40, 150])
def test_the_spectrum_is_the_fourier_transform_and_sees_phase(n_times):
    network, times = BiMA(1, n_times, 2, **SMALL), np.arange(n_times)
    trials = np.cos(2 * np.pi * 8 / 64 * times + np.array([0, 1])[:, None, None])
    expected = np.fft.rfft(trials, 192)[..., 12:45:3] / np.sqrt(n_times)
    spectra = network.spectrum(torch.tensor(trials))
    assert_close(spectra.numpy(), np.concatenate([expected.real, expected.imag], -1))
    assert (spectra[0] - spectra[1]).abs().max() > 1

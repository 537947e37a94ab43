import torch
from hypothesis import given
from hypothesis import strategies as st

from riemattn.geometry.fourier import padded_convolution
from tests.checks import assert_same_function


@given(
    st.integers(7, 11),
    st.integers(1, 4),
    st.integers(1, 3),
    st.integers(1, 150),
    st.integers(1, 40),
)
def test_equals_conv1d(n_trials, n_inputs, n_outputs, n_times, size):
    assert_same_function(
        padded_convolution,
        lambda signals, kernels: torch.nn.functional.conv1d(signals, kernels, padding=size // 2),
        torch.randn(n_trials, n_inputs, n_times).double(),
        torch.randn(n_outputs, n_inputs, size).double(),
    )

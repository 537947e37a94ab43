import pytest
import torch

from riemattn.geometry.covariance import segment_moments
from tests.checks import assert_same_function


@pytest.mark.parametrize(("n_times", "n_segments"), [(12, 1), (12, 3), (13, 3), (14, 3), (9, 4)])
def test_segment_moments_equal_the_plain_ones(n_times, n_segments):
    def fast(signals):
        means, covariances = segment_moments(signals, n_segments)
        return torch.cat([means.unsqueeze(-1), covariances], -1)

    def plain(signals):
        moments = [
            torch.column_stack([segment.mean(1), segment.cov(correction=0)])
            for trial in signals
            for segment in trial.tensor_split(n_segments, 1)
        ]
        return torch.stack(moments).unflatten(0, (-1, n_segments))

    assert_same_function(fast, plain, torch.randn(2, 3, n_times).double())

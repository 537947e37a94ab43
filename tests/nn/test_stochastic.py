import pytest
import torch

from riemattn.nn.stochastic import Dropout, RandomShift


@pytest.mark.parametrize("rate", [0.1, 0.5, 0.9])
def test_dropout_keeps_the_mean(rate):
    dropped = Dropout(rate)(torch.ones(999, 101))
    assert (dropped == 0).float().mean() == pytest.approx(rate, abs=0.01)
    assert dropped.mean() == pytest.approx(1, abs=0.03)
    assert Dropout(rate).eval()(torch.ones(99)).eq(1).all()


def test_shift_rolls_each_trial_within_its_reach():
    trials = torch.arange(20.0).repeat(200, 2, 1)
    shifted = RandomShift(0.1)(trials)
    assert set(shifted[:, 0, 0].tolist()) == {18, 19, 0, 1, 2}
    assert torch.equal(shifted, (trials + shifted[:, :1, :1]) % 20)
    assert RandomShift(0.1).eval()(trials) is trials

import pytest
import torch

from riemattn.nn.stochastic import Dropout, RandomGain, RandomShift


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


def test_gain_is_constant_in_time_and_within_its_reach():
    trials = torch.ones(2000, 2, 3)
    logs = RandomGain(0.2)(trials).log()
    assert torch.equal(logs[..., 0], logs[..., 2])
    assert 0.27 < logs.max() <= 0.3
    assert 0.27 < -logs.min() <= 0.3
    assert 0.18 < (logs[:, 0] - logs[:, 1]).max() <= 0.2
    assert RandomGain(0.2).eval()(trials) is trials

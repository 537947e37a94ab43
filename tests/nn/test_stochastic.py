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


def test_gain_is_one_factor_a_trial_within_its_reach():
    covariances = torch.ones(2000, 2, 3, 3)
    log_gains = RandomGain(0.2)(covariances).sqrt().log().flatten(1)
    assert log_gains.eq(log_gains[:, :1]).all()
    assert [log_gains.min(), log_gains.max()] == pytest.approx([-0.2, 0.2], abs=0.005)
    assert RandomGain(0.2).eval()(covariances) is covariances

"""The tests that decide a default: how often they raise a false alarm, and that they can be passed."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from riemattn.classical.downsampling import choose_downsampling_factor
from riemattn.classical.events import needs_pooling
from riemattn.classical.evidence import contrasts_of, phase_locking_p_value
from riemattn.estimators.covariance import LOCKING_FALSE_ALARM_RATE

N_TRIALS, N_DRAWS = 80, 100
CLASSES = np.repeat([0, 1], N_TRIALS // 2)
DESIGN = torch.eye(2)[CLASSES]
FOLDS = np.tile(np.arange(N_TRIALS // 2) * 8 // N_TRIALS, 2)


def background(rng, *shape):
    return lfilter([1], [1, -0.9], rng.normal(size=shape))


def plain(rng):
    return background(rng, N_TRIALS, 2, 128)


def heavy_tails(rng):
    return plain(rng) * rng.pareto(1, (N_TRIALS, 2, 1))


def loud_class(rng):
    phases = 0.3 * np.arange(128) + rng.uniform(0, 2 * np.pi, (N_TRIALS, 1, 1))
    return plain(rng) + 50 * CLASSES[:, None, None] * np.sin(phases)


def offsets(rng):
    return plain(rng) + 100 * rng.normal(size=(1, 2, 1)) + 20 * CLASSES[:, None, None]


def overlapping(rng):
    """Each class is one recording, whose windows overlap by three quarters."""
    recordings = background(rng, 2, 2, 128 + 32 * N_TRIALS // 2).cumsum(2)
    starts = 32 * np.arange(N_TRIALS // 2)
    return np.array([each[:, start : start + 128] for each in recordings for start in starts])


def as_tensor(X):
    return torch.tensor((X - X.mean(2, keepdims=True)) / X.std()).float()


def count(alarm, simulate):
    return sum(alarm(as_tensor(simulate(np.random.default_rng(seed)))) for seed in range(N_DRAWS))


NULLS = pytest.mark.parametrize("simulate", [plain, heavy_tails, loud_class, offsets, overlapping])


@NULLS
def test_what_is_locked_to_nothing_seldom_passes_for_locked(simulate):
    assert (
        count(
            lambda X: phase_locking_p_value(X, DESIGN, FOLDS) < LOCKING_FALSE_ALARM_RATE, simulate
        )
        <= 5
    )


def test_a_weak_evoked_response_is_found():
    def evoked(rng):
        return plain(rng) + 1.5 * CLASSES[:, None, None] * np.sin(0.2 * np.arange(128))

    assert (
        count(lambda X: phase_locking_p_value(X, DESIGN, FOLDS) < LOCKING_FALSE_ALARM_RATE, evoked)
        >= 95
    )


@pytest.mark.parametrize("simulate", [plain, heavy_tails, offsets])
def test_the_rate_is_seldom_kept_for_nothing(simulate):
    assert count(lambda X: choose_downsampling_factor(X, DESIGN, 480) < 4, simulate) <= 5


@NULLS
def test_trials_without_events_seldom_call_for_pooling(simulate):
    assert count(lambda X: needs_pooling(X, DESIGN, FOLDS, hop=8), simulate) <= 5


@pytest.mark.parametrize(("is_cued", "expected"), [(False, True), (True, False)])
def test_long_trials_are_pooled_unless_they_follow_a_cue(is_cued, expected):
    X = background(np.random.default_rng(0), N_TRIALS, 2, 512)
    X[CLASSES == 1, :, 256 * is_cued :] *= 2
    assert needs_pooling(as_tensor(X), DESIGN, FOLDS, hop=8) is expected


@pytest.mark.parametrize("n_classes", [3, pytest.param(2000, marks=pytest.mark.slow)])
def test_contrasts_are_an_orthonormal_basis_of_the_centred_design(n_classes):
    design = torch.eye(n_classes, dtype=torch.float64).repeat(2, 1)
    contrasts, centred = contrasts_of(design), design - design.mean(0)
    torch.testing.assert_close(contrasts.T @ contrasts, torch.eye(n_classes - 1).double())
    torch.testing.assert_close(contrasts @ (contrasts.T @ centred), centred)


def test_a_constant_design_has_no_contrasts():
    assert contrasts_of(torch.full((5, 1), 0.5)).shape == (5, 0)

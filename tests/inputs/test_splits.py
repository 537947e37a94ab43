"""The inner folds keep apart what belongs together, and are alike in their targets."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_array_equal

from riemattn import ClassicalClassifier
from riemattn.inputs.reading import read_trials
from riemattn.inputs.splits import consecutive_folds
from riemattn.inputs.tasks import Classes, Targets
from riemattn.inputs.training_set import TrainingSet


def folds_of(X, y, task=Classes):
    return consecutive_folds(TrainingSet.read(read_trials(X), y, task))


def test_a_target_that_drifts_is_spread_over_the_folds_and_no_other_is():
    rng, doses = np.random.default_rng(0), np.repeat([1.0, 2, 3, 4], 20)
    X = rng.normal(size=(80, 2, 32))
    assert_array_equal(folds_of(X, doses, Targets), np.tile(np.arange(20) // 5, 4))
    assert_array_equal(folds_of(X, rng.permutation(doses), Targets), np.arange(80) // 20)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize(("n_recordings", "length", "step"), [(24, 92, 4), (1, 6000, 16)])
def test_shuffled_windows_share_a_fold_with_those_that_they_overlap(
    n_recordings, length, step, scaled
):
    rng = np.random.default_rng(0)
    windows = sliding_window_view(rng.normal(size=(n_recordings, 2, length)), 64, 2)[:, :, ::step]
    X = windows.swapaxes(1, 2).reshape(-1, 2, 64)
    if scaled:
        X = (X - X.mean(2, keepdims=True)) / X.std(2, keepdims=True)
    order, folds = rng.permutation(len(X)), np.zeros(len(X), int)
    folds[order] = folds_of(X[order], np.zeros(len(X), int))
    assert len(np.unique(folds)) == 4
    assert np.mean(np.diff(folds.reshape(n_recordings, -1)) != 0) < 0.1  # Random folds give 0.75.


def test_trials_that_do_not_overlap_keep_their_order_even_if_coarsely_quantised():
    X = np.random.default_rng(0).normal(size=(400, 1, 64)).round()
    assert_array_equal(folds_of(X, np.zeros(400, int)), np.arange(400) // 100)


def test_groups_that_cannot_be_held_out_are_mentioned():
    X, person = np.random.default_rng(0).normal(size=(30, 2, 32)), np.arange(30) // 5
    with pytest.warns(UserWarning, match="Too few groups.*decoder_scores_"):
        ClassicalClassifier().fit(X, person == 0, groups=person)

"""Telling the truth about a few groups must not hurt."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from riemattn import ClassicalClassifier, ClassicalRegressor
from riemattn.classical.logit_scaling import covariance_z_score
from riemattn.classical.problem import RegressionProblem
from riemattn.classical.weighing import fit_decoder_weights
from riemattn.inspection import describe
from tests.estimators.zoo import SFREQ, data

X, y = data(96)


def paragraph(model):
    return " ".join(str(describe(model)).split())


@pytest.mark.parametrize("n_groups", [2, 3])
@pytest.mark.parametrize("kind", [ClassicalClassifier, ClassicalRegressor])
def test_a_few_groups_are_cut_into_runs_and_the_scores_say_so(kind, n_groups):
    with pytest.warns(UserWarning, match="`decoder_scores_` is a score within the groups"):
        model = kind(sfreq=SFREQ).fit(X, y, groups=np.arange(96) * n_groups // 96)
    assert_allclose(model.forward(X), kind(sfreq=SFREQ).fit(X, y).forward(X), atol=1e-5)
    assert "held out runs of each group's trials" in paragraph(model)


@pytest.mark.parametrize(
    ("kind", "labels", "n_groups"),
    [(ClassicalClassifier, y, 4), (ClassicalRegressor, y + 3.0 * (np.arange(96) // 32), 3)],
)
def test_enough_groups_or_labels_that_go_with_them_keep_the_groups_whole(kind, labels, n_groups):
    model = kind(sfreq=SFREQ).fit(X, labels, groups=np.arange(96) * n_groups // 96)
    assert "held out whole groups" in paragraph(model)


def test_weak_evidence_shrinks_a_weight_and_none_drops_it():
    rng, design = np.random.default_rng(0), np.eye(2)[y]
    problem = RegressionProblem(design, np.ones(96), np.arange(96) // 24, as_logits=True)
    residuals, noise = design - 0.5, rng.normal(size=(3, 96, 1)) * [1, -1]
    noise -= (noise * residuals).mean((1, 2), keepdims=True) / 0.25 * residuals
    held_out = noise + np.array([0, 0.47, 0])[:, None, None] * residuals
    assert 2 < covariance_z_score(held_out[1], residuals, problem.weights) < 2.5
    gains, _ = fit_decoder_weights(held_out, problem)
    assert 0 < gains[1] < fit_decoder_weights(held_out[[1]] + 0.1 * residuals, problem)[0][0]
    assert gains[2] == 0

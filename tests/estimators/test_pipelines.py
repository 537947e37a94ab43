"""Transformers in front of the networks."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyriemann.estimation import ERPCovariances, XdawnCovariances
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from riemattn import (
    CorrelationMatrices,
    Covariances,
    EpochSequence,
    FilterBank,
    PCARankReducer,
    Recenter,
    TangentSpace,
)
from riemattn.inspection import attention_weights, saliency
from tests.estimators.zoo import SFREQ, data, make, network_alone, output

X, y = data(80)
BANK = FilterBank([(8, 11.5), (11.5, 15)], sfreq=SFREQ)
BANDED, MATRICES = clone(BANK).fit_transform(X), Covariances().transform(X)


def held_out_score(*steps, X=X, y=y):
    return clone(make_pipeline(*steps)).fit(X[:48], y[:48]).score(X[48:], y[48:])


@pytest.mark.parametrize(
    ("front", "model", "n_matrices"),
    [
        ([Covariances()], "MAtt", 1),
        ([Covariances(), PCARankReducer(3), Recenter()], "MAtt", 1),
        ([XdawnCovariances(2, estimator="oas")], "MAtt", 1),
        ([ERPCovariances()], "MAtt", 1),
        ([Covariances(n_segments=3)], "MAtt", 3),
        ([BANK, Covariances()], "CorAtt", 2),
        ([BANK, CorrelationMatrices(n_segments=2)], "CorAtt", 4),
        ([BANK, CorrelationMatrices()], "MAtt", 2),
    ],
)
def test_matrices_are_decoded_as_well_as_in_the_tangent_space(front, model, n_matrices):
    tangent = held_out_score(*front, TangentSpace(), LogisticRegression())
    network = make(f"{model}Classifier", max_epochs=10, lr=0.03)
    assert held_out_score(*front, network) > tangent - 0.07
    pipeline = clone(make_pipeline(*front, network.set_params(linear_share=0))).fit(X[:48], y[:48])
    assert pipeline.score(X[48:], y[48:]) > tangent - 0.15
    (weights,) = attention_weights(pipeline, X).values()
    assert weights.shape == (80, n_matrices, n_matrices)


@pytest.mark.parametrize("model", ["MAtt", "CorAtt", "SpatioTemporalFusion", "SPDTransNet"])
@pytest.mark.parametrize("task", ["Classifier", "Regressor"])
def test_the_bands_given_are_the_bands_used(model, task):
    # The informative bands are exchanged, so a model that filtered again could not tell.
    swapped = np.where(y[:, None, None, None], BANDED[..., ::-1], BANDED)
    estimator = network_alone(model + task, max_epochs=15, batch_size=16, lr=0.01).fit(
        BANDED[:48], y[:48]
    )
    assert estimator.score(BANDED[48:], y[48:]) > 0.6
    loaded = pickle.loads(pickle.dumps(estimator))
    assert_allclose(output(loaded, BANDED), output(estimator, BANDED))
    assert np.abs(output(loaded, swapped) - output(loaded, BANDED)).max() > 0.02
    with pytest.raises(ValueError, match="other bands"):
        estimator.predict(BANDED[..., [0, 1, 1]])


def test_bands_give_what_their_covariances_give():
    from_bands = make("MAttRegressor", n_segments=2).fit(BANDED, y).predict(BANDED)
    matrices = Covariances(n_segments=2).transform(BANDED)
    assert_allclose(make("MAttRegressor").fit(matrices, y).predict(matrices), from_bands, atol=1e-5)


def test_a_sequence_may_have_bands():
    estimator = network_alone("SPDTransNetClassifier", max_epochs=10)
    estimator.fit(sequence := EpochSequence(BANDED), y)
    assert (estimator.context_, estimator.n_groups_) == (5, 2)
    assert estimator.score(sequence, y) > 0.9


@pytest.mark.parametrize("flaw", [lambda X: 1e6 * X, lambda X: X - X.mean(1, keepdims=True)])
def test_matrices_in_any_unit_and_of_lower_rank(flaw):
    for estimator in (make("MAttClassifier"), network_alone("MAttClassifier", max_epochs=10)):
        assert held_out_score(Covariances(), estimator, X=flaw(X)) > 0.9


def test_a_search_over_both_steps():
    grid = {"covariances__n_segments": [1, 48], "mattregressor__dropout": [0.1]}
    pipeline = make_pipeline(Covariances(), network_alone("MAttRegressor", max_epochs=10))
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, y)
    assert search.best_estimator_[-1].n_segments_ == search.best_params_["covariances__n_segments"]
    assert np.ptp(search.cv_results_["mean_test_score"]) > 0.01


def test_the_setting_settles_doubt():
    assert make("MAttClassifier").fit(MATRICES, y).input_type_ == "matrices"
    assert make("MAttClassifier", input_type="signals").fit(MATRICES, y).module_.front_end
    with pytest.raises(ValueError, match="does not hold symmetric"):
        make("MAttClassifier", input_type="matrices").fit(X[..., :4], y)


def test_what_cannot_apply_to_matrices_is_pointed_out():
    with pytest.warns(UserWarning, match="needs signals"):
        make("BiMAClassifier").fit(MATRICES, y)
    with pytest.warns(UserWarning, match="`n_segments`=2 is ignored"):
        fitted = make("MAttClassifier", n_segments=2).fit(MATRICES, y)
    with pytest.warns(UserWarning, match="using 4"):
        make("MAttClassifier", n_components=6).fit(MATRICES, y)
    with pytest.warns(UserWarning, match="unit"):
        fitted.predict(1e12 * MATRICES)
    with pytest.raises(ValueError, match="fitted on symmetric matrices"):
        fitted.predict(X[..., :4])
    with pytest.raises(ValueError, match="measured on signals"):
        saliency(fitted, MATRICES)

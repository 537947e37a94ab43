import numpy as np
from numpy.testing import assert_allclose

from riemattn import ClassicalRegressor
from riemattn.inputs.balance import LabelMoments
from tests.estimators.zoo import SFREQ, data

PROPORTIONS = np.array([0.5, 0.3, 0.2])
CLASSES = LabelMoments(PROPORTIONS, PROPORTIONS * (1 - PROPORTIONS))


def test_the_weights_give_each_class_its_proportion():
    design = np.eye(3)[[0] * 2 + [1] * 30 + [2] * 5]
    weights = CLASSES.balancing_weights(design)
    assert_allclose(np.average(design, 0, weights), PROPORTIONS, atol=1e-6)
    assert CLASSES.is_balanced(design, weights)
    assert not CLASSES.is_balanced(design)


def test_only_a_rare_class_may_be_missing():
    for classes, is_balanced in [([0, 1], True), ([1, 2], False), ([0], False)]:
        design = np.eye(3)[classes * 4]
        assert CLASSES.is_balanced(design, CLASSES.balancing_weights(design)) == is_balanced


def test_the_moments_are_those_of_all_the_calls():
    X, _ = data(30)
    y = np.arange(30.0) ** 2
    model = ClassicalRegressor(sfreq=SFREQ).fit(X[:10], y[:10]).partial_fit(X[10:], y[10:])
    design = model.task_.design(y)
    assert_allclose(model.model_.moments, [design.mean(0), design.var(0)], rtol=1e-5)

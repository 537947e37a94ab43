"""scikit-learn's own checks, which pass tables: an adapter turns each row into a trial."""

import functools

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.utils import estimator_checks
from sklearn.utils.validation import check_is_fitted, validate_data

import riemattn
from tests.estimators.zoo import CLASSIFIERS, REGRESSORS, make

CANNOT_HOLD = {
    "check_no_attributes_set_in_init": "skorch's __init__ sets history_ and initialized_",
    "check_sample_weight_equivalence_on_dense_data": "repeating a trial changes the minibatches",
    "check_methods_subset_invariance": "float32 rounds differently in another batch, beyond 1e-7",
    "check_methods_sample_order_invariance": "the same; test_equivalent_input checks it to 1e-4",
}


def as_trials(estimator, X, reset):
    """Each feature sets the amplitude of a sinusoid, beside one channel of fixed amplitude."""
    X = validate_data(estimator, X, reset=reset, dtype=np.float64)
    if reset:
        estimator.spread_ = X.mean(0), X.std(0) + 1e-9
    amplitudes = np.exp(np.tanh((X - estimator.spread_[0]) / estimator.spread_[1] / 2))
    amplitudes = np.column_stack([amplitudes, np.ones(len(X))])
    frequencies = 3 + np.arange(amplitudes.shape[1]) % 12
    return amplitudes[..., None] * np.sin(np.outer(frequencies, np.arange(32)) * np.pi / 16)


class Tabular:
    def fit(self, X, y, sample_weight=None):
        return super().fit(as_trials(self, X, reset=True), y, sample_weight)

    def partial_fit(self, X, y, classes=None, sample_weight=None):
        return super().partial_fit(
            as_trials(self, X, not self.initialized_), y, classes, sample_weight
        )

    def _prepare(self, X):
        check_is_fitted(self)
        return super()._prepare(as_trials(self, X, reset=False))

    def __getstate__(self):
        adapter = {
            name: v for name, v in vars(self).items() if name in ("spread_", "n_features_in_")
        }
        return super().__getstate__() | {"adapter": adapter}

    def __setstate__(self, state):
        super().__setstate__(state)
        vars(self).update(state["adapter"])

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = True, False
        # A few steps cannot reach the checks' scores; test_awkward_input shows that each model learns.
        (tags.classifier_tags or tags.regressor_tags).poor_score = True
        return tags


for _name in CLASSIFIERS + REGRESSORS:  # At module level, so that they can be pickled.
    globals()[f"Tabular{_name}"] = type(
        f"Tabular{_name}", (Tabular, getattr(riemattn, _name)), {"__module__": __name__}
    )


def all_checks():
    for name in CLASSIFIERS + REGRESSORS:
        estimator = globals()[f"Tabular{name}"](
            **make(name, max_epochs=1, batch_size=-1).get_params()
        )
        for instance, check in estimator_checks.estimator_checks_generator(estimator):
            check_name = (check.func if isinstance(check, functools.partial) else check).__name__
            if check_name not in CANNOT_HOLD:
                yield pytest.param(instance, check, check_name, id=f"{name}-{check_name}")


@pytest.mark.parametrize(("estimator", "check", "check_name"), list(all_checks()))
def test_check(estimator, check, check_name):
    if check_name in ("check_classifiers_classes", "check_class_weight_classifiers"):
        estimator = clone(estimator).set_params(max_epochs=12)
    check(estimator)

"""scikit-learn's own checks, which pass tables: an adapter turns each row into a trial."""

import functools

import numpy as np
import pytest
from sklearn.base import BaseEstimator, clone
from sklearn.utils import estimator_checks
from sklearn.utils.validation import check_is_fitted, validate_data

from riemattn import (
    ClassicalClassifier,
    ClassicalRegressor,
    Cleaner,
    WindowedClassifier,
    WindowedRegressor,
)
from tests.estimators.zoo import (
    CLASSIFIERS,
    ONLY_BURSTS,
    REGRESSORS,
    class_of,
    make,
)

CANNOT_HOLD_OF_NETWORKS = {
    "check_no_attributes_set_in_init": "skorch's __init__ sets history_ and initialized_",
}
CANNOT_HOLD = {
    "check_sample_weight_equivalence_on_dense_data": "the adapter scales rows without their weights",
    "check_methods_subset_invariance": "float32 rounds differently in another batch, beyond 1e-7",
    "check_methods_sample_order_invariance": "the same; test_equivalent_input checks it to 1e-4",
}
# The other checks concern code that all models share, and run on one estimator of each kind.
FULLY_CHECKED = ("MAttClassifier", "MAttRegressor", "WindowedClassifier", "Cleaner")
OF_EACH_MODEL = ("check_fit_idempotent", "check_fit2d_1sample", "check_fit2d_1feature")
MUST_LEARN = ("check_classifiers_train", "check_regressors_train", "check_classifiers_classes")
MUST_LEARN += ("check_class_weight_classifiers",)


def as_trials(estimator, X, reset):
    """Each feature sets the amplitude of a sinusoid, beside one channel of fixed amplitude."""
    X = validate_data(estimator.table_, X, reset=reset, dtype=np.float64)
    if reset:
        estimator.table_.spread_ = X.mean(0), X.std(0) + 1e-9
    mean, spread = estimator.table_.spread_
    amplitudes = np.column_stack([np.exp(np.tanh((X - mean) / spread / 2)), np.ones(len(X))])
    frequencies = 3 + np.arange(amplitudes.shape[1]) % 12
    return amplitudes[..., None] * np.sin(np.outer(frequencies, np.arange(32)) * np.pi / 16)


class Table(BaseEstimator):
    """What the adapter remembers."""


class TakesTables:
    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = True, False
        return tags


class Tabular(TakesTables):
    def fit(self, X, y, sample_weight=None):
        self.table_ = Table()
        super().fit(as_trials(self, X, reset=True), y, sample_weight)
        self.n_features_in_ = self.table_.n_features_in_
        # Most checks compare a model with itself, which one that ignores its input would pass.
        if len(np.unique(np.asarray(y), axis=None)) > 1 and np.ptp(np.asarray(X, float), 0).any():
            assert np.ptp(self.forward(X).numpy(), axis=0).any(), "the outputs are constant"
        return self

    def partial_fit(self, X, y, classes=None, sample_weight=None):
        is_first = not self.__sklearn_is_fitted__()
        self.table_ = Table() if is_first else self.table_
        super().partial_fit(as_trials(self, X, is_first), y, classes, sample_weight)
        self.n_features_in_ = self.table_.n_features_in_
        return self

    def _prepare(self, X):
        check_is_fitted(self)
        return super()._prepare(as_trials(self, X, reset=False))


class TabularWindowed(TakesTables):
    """Each row becomes a recording, with a channel for each feature."""

    def fit(self, X, y):
        self.table_ = Table()
        super().fit(list(as_trials(self, X, reset=True)[:, :-1]), y)
        return self

    def predict_windows(self, X):
        check_is_fitted(self)
        return super().predict_windows(list(as_trials(self, X, reset=False)[:, :-1]))


class TabularCleaner(TakesTables, Cleaner):
    def fit(self, X, y=None, sample_weight=None):
        self.table_ = Table()
        return super().fit(as_trials(self, X, reset=True), y, sample_weight)

    def transform(self, X):
        check_is_fitted(self)
        return super().transform(as_trials(self, X, reset=False))[..., 1]

    n_features_in_ = property(lambda self: self.table_.n_features_in_)


def tabular(adapter, cls):
    name = f"Tabular{cls.__name__}"  # At module level, so that it can be pickled.
    globals()[name] = type(name, (adapter, cls), {"__module__": __name__})
    return globals()[name]


def all_estimators():
    for name in CLASSIFIERS + REGRESSORS:
        settings = make(name, max_epochs=1, batch_size=-1).get_params()
        yield name, tabular(Tabular, class_of(name))(**settings)
    for inner, outer in [
        (ClassicalClassifier, WindowedClassifier),
        (ClassicalRegressor, WindowedRegressor),
    ]:
        yield inner.__name__, tabular(Tabular, inner)()
        quick = inner(decoders="power", mute_bursts=False, **ONLY_BURSTS)
        yield outer.__name__, tabular(TabularWindowed, outer)(quick, window=1, sfreq=32)
    yield "Cleaner", TabularCleaner()


def all_checks():
    for name, estimator in all_estimators():
        checks = estimator_checks.estimator_checks_generator(estimator)
        named = {name_of(check): (instance, check) for instance, check in checks}
        is_network = name in CLASSIFIERS + REGRESSORS
        cannot_hold = CANNOT_HOLD | (CANNOT_HOLD_OF_NETWORKS if is_network else {})
        for check_name, pair in named.items():
            is_of_model = check_name in OF_EACH_MODEL + (() if is_network else MUST_LEARN)
            is_wanted = name in FULLY_CHECKED or is_of_model
            if is_wanted and check_name not in cannot_hold:
                yield pytest.param(*pair, id=f"{name}-{check_name}")


def name_of(check):
    return (check.func if isinstance(check, functools.partial) else check).__name__


@pytest.mark.parametrize(("estimator", "check"), list(all_checks()))
@pytest.mark.filterwarnings("ignore:The channels .* are flat")
def test_check(estimator, check):
    if name_of(check) in MUST_LEARN and hasattr(estimator, "max_epochs"):
        estimator = clone(estimator).set_params(
            max_epochs=40, lr=0.05, front_end=False, linear_share=0
        )
    check(estimator)


def test_a_model_that_predicts_a_constant_fails():
    untrained = globals()["TabularMAttClassifier"](max_epochs=0, linear_share=0)  # All zeros.
    with pytest.raises(AssertionError, match="constant"):
        estimator_checks.check_fit_idempotent("untrained", untrained)

import inspect
import random
import warnings

import joblib
import numpy as np
import pytest
import sklearn
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from tests.estimators.zoo import (
    as_epochs,
    class_of,
    clean_output,
    data,
    each_preparation,
    each_task,
    every_classifier,
    every_estimator,
    every_model,
    every_regressor,
    make,
    network_alone,
    output,
)

X, y = data()


@each_task
def test_pipeline_and_clone(name):
    pipeline = make_pipeline(FunctionTransformer(), clone(make(name).fit(X[:8], y[:8])))
    assert not hasattr(pipeline[-1], "module_")
    assert_array_equal(output(pipeline.fit(X, y), X), clean_output(name))


@every_estimator
def test_settings_are_explicit_documented_and_shown(name):
    cls = class_of(name)
    arguments = inspect.signature(cls).parameters
    assert {
        n: a.default for n, a in arguments.items() if a.kind == a.KEYWORD_ONLY
    } == cls().get_params()
    assert all(f"\n{setting} : " in cls.__doc__ for setting in cls().get_params())
    assert "from_paper" in "".join(cls.__doc__.split("\n\n")[:2])
    assert repr(cls(lr=0.5)) == f"{name}(lr=0.5)"


@every_estimator
def test_fit_resolves_auto_and_leaves_the_settings(name):
    estimator = make(name, device="auto")
    before = estimator.get_params()
    assert estimator.fit(X, y).get_params() == before
    for setting in (s for s, value in before.items() if value == "auto"):
        assert getattr(estimator, f"{setting}_") != "auto"


@every_classifier
def test_fits_in_threads_do_not_disturb_each_other(name):
    with joblib.parallel_config("threading", n_jobs=2):
        fits = joblib.Parallel()(joblib.delayed(make(name).fit)(X, y) for _ in range(3))
    for estimator in fits:
        assert_array_equal(output(estimator, X), clean_output(name))


def test_calibration():
    name = "MAttClassifier"
    calibrated = CalibratedClassifierCV(make(name), cv=2).fit(X, np.array(["a", "b"])[y])
    assert_allclose(calibrated.predict_proba(X).sum(1), 1)


@every_regressor
def test_targets_on_any_scale(name):
    X, y = data(72)
    targets = np.column_stack([1e6 + 1e3 * y, 1e-9 * y])
    regressor = network_alone(name, max_epochs=20, batch_size=16).fit(X[:48], targets[:48])
    assert regressor.score(X[48:], targets[48:]) > 0.4


@each_preparation
def test_targets_in_a_column_constant_or_cross_validated(name):
    name, (X, y) = name.replace("Classifier", "Regressor"), data(72)
    assert make(name).fit(X, y[:, None]).predict(X).shape == (72, 1)
    assert_allclose(make(name).fit(X, np.full(72, 0.1)).predict(X), 0.1)
    assert np.isfinite(cross_val_score(make(name), as_epochs(X), y, cv=2)).all()


@every_model
def test_the_seed_decides_and_global_state_is_untouched(name):
    def state():
        numpy_state = np.random.get_state()[1:3]  # noqa: NPY002
        torch_state = torch.get_rng_state().tolist(), torch.get_num_threads()
        return str(numpy_state), torch_state, random.getstate(), list(warnings.filters)

    expected, before = clean_output(name), state()
    for seed in (1, None, np.random.RandomState(0)):
        assert not np.allclose(
            output(make(name, random_state=seed).fit(X, y), X), expected, rtol=0, atol=1e-7
        )
    assert state() == before
    torch.manual_seed(5)
    assert_array_equal(output(make(name).fit(X, y), X), expected)


@pytest.mark.parametrize("name", ["MAttClassifier", "SPDTransNetClassifier"])
def test_weights(name):
    noise = np.random.default_rng(0).normal(size=X.shape) * 1e-5

    def mean_probability(sample_weight=None, class_weight=None):
        classifier = network_alone(name, max_epochs=6, class_weight=class_weight).fit(
            noise[:12], [0, 1] * 6, sample_weight
        )
        return classifier.predict_proba(noise[12:])[:, 1].mean()

    assert (
        mean_probability(class_weight={1: 30})
        > mean_probability()
        > mean_probability(class_weight={0: 30})
    )
    assert mean_probability(class_weight={1: 30}) == pytest.approx(mean_probability([1, 30] * 6))
    assert mean_probability([1, 30] * 6, class_weight="balanced") == pytest.approx(
        mean_probability()
    )
    ignored = make(name).fit(np.concatenate([X, noise]), np.tile(y, 2), np.repeat([1, 0], 24))
    assert_array_equal(output(ignored, X), clean_output(name))


def test_weights_are_routed():
    weights = np.arange(24.0)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = clone(make_pipeline(make("MAttClassifier").set_fit_request(sample_weight=True)))
        routed = pipeline.fit(X, y, sample_weight=weights).predict_proba(X)
    assert_array_equal(routed, make("MAttClassifier").fit(X, y, weights).predict_proba(X))


@every_estimator
def test_presets_leave_nothing_open(name):
    with pytest.raises(ValueError, match="Choose from"):
        class_of(name).from_paper("unknown")
    for dataset in class_of(name)._recipe.presets:
        settings = clone(class_of(name).from_paper(dataset, lr=0.5)).get_params()
        assert settings["lr"] == 0.5
        assert settings["max_epochs"] != "auto"

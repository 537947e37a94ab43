"""The estimators that the common tests run on. A new model adds one line to MODELS."""

import functools

import mne
import numpy as np
import pytest
from sklearn.base import is_classifier

import riemattn
from riemattn.datasets import make_trials
from tests import sixth

SFREQ = 64.0
# Small settings that keep the tests quick; everything else is at its default.
MODELS = {
    "MAtt": {"n_filters": 6},
    "CorAtt": {"n_filters": 6},
    "BiMA": {"n_filters": 8},
    "SpatioTemporalFusion": {"bands": [[2, 8], [8, 11.5], [11.5, 15]], "lstm_size": 8, "lr": 3e-3},
    "SPDTransNet": {"hidden_width": 21},
    "Sixth": {},
}
# Tracing the other remedies is most of an export's time, and they are the same for every model.
ONLY_BURSTS = {"remove_drift": False, "remove_hum": False, "repair_channels": False}
CLASSIFIERS = [f"{model}Classifier" for model in MODELS]
REGRESSORS = [f"{model}Regressor" for model in MODELS]

every_classifier = pytest.mark.parametrize("name", CLASSIFIERS)
every_regressor = pytest.mark.parametrize("name", REGRESSORS)
every_estimator = pytest.mark.parametrize("name", CLASSIFIERS + REGRESSORS)
# For what depends on the model or on the task, but not on the two together.
every_model = pytest.mark.parametrize("name", CLASSIFIERS[::2] + REGRESSORS[1::2])
# For code that all models share, but that meets each way of preparing signals for a network.
each_preparation = pytest.mark.parametrize(
    "name", ["MAttClassifier", "SpatioTemporalFusionRegressor", "SPDTransNetClassifier"]
)
each_task = pytest.mark.parametrize("name", ["MAttClassifier", "MAttRegressor"])
published_classifiers = pytest.mark.parametrize("name", CLASSIFIERS[:-1])


def class_of(name):
    return getattr(riemattn, name, None) or getattr(sixth, name)


def make(name, **settings):
    small = MODELS[name.removesuffix("Classifier").removesuffix("Regressor")]
    common = {"sfreq": SFREQ, "max_epochs": 2, "random_state": 0, "device": "cpu"}
    return class_of(name)(**common | small | settings)


def network_alone(name, **settings):
    """Make an estimator whose answers no classical decoder can rescue."""
    return make(name, **{"linear_share": 0} | settings)


def data(n_trials=24, n_channels=4, n_times=96, **options):
    return make_trials(
        n_trials, n_channels, n_times, sfreq=SFREQ, snr=2, **{"random_state": 0} | options
    )


def as_epochs(X, sfreq=SFREQ):
    info = mne.create_info([f"E{index}" for index in range(X.shape[1])], sfreq, "eeg")
    return mne.EpochsArray(X.copy(), info)


def output(estimator, X):
    return estimator.predict_proba(X) if is_classifier(estimator) else estimator.predict(X)


@functools.cache
def clean_output(name):
    X, y = data()
    result = output(make(name).fit(X, y), X)
    assert np.ptp(result, axis=0).min() > 1e-3, "a constant output would pass any comparison"
    return result

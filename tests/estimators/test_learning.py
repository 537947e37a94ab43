"""Gradient steps teach each network something. All of these fail if the optimizer moves no weight."""

import numpy as np
import pytest
from sklearn.base import is_classifier

from tests.estimators.zoo import (
    SFREQ,
    class_of,
    data,
    every_classifier,
    network_alone,
)

X, y = data(96)
TRAIN, TEST = slice(64), slice(64, None)


def explained(estimator):
    """Give the share of the held-out labels' variance that the answers explain."""
    if is_classifier(estimator):
        answers = estimator.predict_proba(X[TEST])[:, 1]
    else:
        answers = estimator.predict(X[TEST])
    return 1 - np.mean((answers - y[TEST]) ** 2) / y[TEST].var()


def assert_learns(estimator, max_epochs):
    assert explained(estimator.set_params(max_epochs=0).fit(X[TRAIN], y[TRAIN])) < 0.2
    assert explained(estimator.set_params(max_epochs=max_epochs).fit(X[TRAIN], y[TRAIN])) > 0.4


@every_classifier  # test_sklearn.py trains every regressor, on targets of any scale.
def test_the_network_alone_learns(name):
    assert_learns(network_alone(name, batch_size=16), max_epochs=15)


SMALL_TRANSFORMER = {"width": 21, "hidden_width": 21, "epoch_layers": 1, "context_layers": 1}
PRESETS = {
    "MAtt": ("bcic-iv-2a", {"lr": 0.02}),
    "CorAtt": ("bcic-iv-2a", {"lr": 0.02}),
    "BiMA": ("nakanishi", {"lr": 0.005, "fmax": 30}),
    "SpatioTemporalFusion": (
        "bcic-iv-2b",
        {"preprocess": False, "bands": [[8, 11.5], [11.5, 15]], "lstm_size": 8},
    ),
    "SPDTransNet": (
        "mass-ss3",
        {"lr": 0.01, "bands": [[8, 11.5], [11.5, 15]], "n_groups": 3, "epoch_heads": 3}
        | SMALL_TRANSFORMER,
    ),
}


@pytest.mark.parametrize("model", PRESETS)
def test_a_preset_learns(model):
    """Each is made small and quick enough for a few short trials."""
    dataset, changes = PRESETS[model]
    common = {"sfreq": SFREQ, "expected_sfreq": None, "batch_size": 16, "validation_fraction": 0}
    classifier = class_of(f"{model}Classifier").from_paper(dataset, **common, **changes)
    assert_learns(classifier.set_params(random_state=0, device="cpu"), max_epochs=12)

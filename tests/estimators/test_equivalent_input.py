"""Every form of the same recording gives the same model."""

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from riemattn.backend import devices
from tests.estimators.zoo import (
    as_epochs,
    clean_output,
    data,
    each_task,
    every_model,
    make,
    output,
)


def read_only(X, _):
    X.flags.writeable = False
    return X


def memory_mapped(X, folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


def not_preloaded(X, folder):
    as_epochs(X).save(folder / "X-epo.fif", fmt="double")
    return mne.read_epochs(folder / "X-epo.fif", preload=False)


def with_other_channels(X, _):
    epochs = as_epochs(np.concatenate([X, np.full_like(X[:, :3], np.nan)], axis=1))
    epochs.set_channel_types({"E4": "stim", "E5": "eog"}, on_unit_change="ignore")
    epochs.info["bads"] = ["E6"]
    return epochs


FORMS = {
    "microvolts": lambda X, _: X * 1e6,
    "tesla in float32": lambda X, _: (X * 1e-8).astype(np.float32),
    "a unit for each channel": lambda X, _: X * np.array([1, 1e6, 1e-3, 1])[:, None],
    "big-endian": lambda X, _: X.astype(">f8"),
    "offset": lambda X, _: X + 0.05,
    "read-only": read_only,
    "strided": lambda X, _: np.asfortranarray(X[::-1, :, ::-1])[::-1, :, ::-1],
    "memory map": memory_mapped,
    "tensor": lambda X, _: torch.tensor(X),
    "list of trials": lambda X, _: list(X),
    "epochs": lambda X, _: as_epochs(X),
    "epochs on disk": not_preloaded,
    "list of epochs": lambda X, _: [as_epochs(X[:1]), as_epochs(X[1:])],
    "epochs with other channels": with_other_channels,
}
PREPARATIONS = ["MAttRegressor", "SpatioTemporalFusionRegressor", "SPDTransNetRegressor"]


# Reading is shared, but each preparation scales the values and may write to them.
@pytest.mark.parametrize(
    ("name", "form"),
    [("MAttClassifier", form) for form in FORMS]
    + [(name, form) for name in PREPARATIONS for form in list(FORMS)[1:6] if form != "big-endian"],
)
@pytest.mark.filterwarnings("ignore:The channels .* are marked bad")
def test_trials(name, form, tmp_path):
    X, y = data()
    given = FORMS[form](X, tmp_path)
    assert_allclose(output(make(name).fit(given, y), given), clean_output(name), atol=2e-3)
    assert_array_equal(X, data()[0])


@pytest.mark.parametrize("name", ["MAttClassifier"])
@pytest.mark.parametrize(
    "relabel",
    [
        lambda y: np.array(["left", "right"])[y],
        lambda y: (y + 769).astype(np.int32),
        lambda y: y.astype(bool),
        lambda y: y.astype(float).tolist(),
        lambda y: pd.Series(np.array(["a", "b"])[y], index=np.arange(len(y))[::-1]),
        lambda y: pd.Series(y, dtype="category"),
    ],
)
def test_labels(name, relabel):
    X, y = data()
    classifier = make(name).fit(X, relabel(y))
    assert_array_equal(classifier.predict_proba(X), clean_output(name))
    assert_array_equal(classifier.predict(X), np.asarray(relabel(clean_output(name).argmax(1))))


@each_task
def test_channels_are_matched_by_name(name):
    X, y = data()
    estimator = make(name, sfreq=None).fit(as_epochs(X), y)
    shuffled = as_epochs(np.concatenate([X, X], axis=1)).reorder_channels(
        ["E5", "E3", "E0", "E2", "E1"]
    )
    assert_allclose(output(estimator, shuffled), clean_output(name), atol=1e-5)
    assert_allclose(output(estimator, X), clean_output(name), atol=1e-5)


@every_model
@pytest.mark.filterwarnings("ignore:Nearly every trial is doubtful")
def test_a_prediction_does_not_depend_on_the_other_trials(name):
    X, y = data()
    estimator = make(name).fit(X, y)
    alone = np.concatenate([output(estimator, trial[None]) for trial in X[:3]])
    assert_allclose(alone, clean_output(name)[:3], atol=1e-4)
    X[3:] *= 20
    assert_allclose(output(estimator, X)[:3], alone, atol=1e-4)


@every_model
def test_data_too_large_to_hold_is_read_batch_by_batch(name, monkeypatch):
    expected, (X, y) = clean_output(name), data()
    monkeypatch.setattr(devices, "MAX_HOST_BYTES", 0)
    assert_array_equal(output(make(name).fit(X, y), X), expected)

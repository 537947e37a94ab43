"""Bad input gets a clear error before any training, and a fitted model stays as it was."""

import functools

import mne
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError
from skorch.callbacks import Callback

from tests.estimators.zoo import (
    as_epochs,
    clean_output,
    data,
    each_preparation,
    each_task,
    make,
    output,
)

X, y = data()


class NoTraining(Callback):
    def on_epoch_begin(self, net, **kwargs):
        pytest.fail("training began")


@functools.cache
def fitted(name):
    return make(name).fit(as_epochs(X), y)


def with_value(value):
    broken = X.copy()
    broken[5, 2, 7] = value
    return broken


def with_bad_channel():
    epochs = as_epochs(X)
    epochs.info["bads"] = ["E1"]
    return epochs


BAD_TRIALS = [
    (with_value(np.nan), "NaN in trial 5, channel 2"),
    (as_epochs(with_value(-np.inf)), r"infinity in trial 5, channel 2 \(E2\)"),
    (np.ma.masked_invalid(with_value(np.nan)), "trial 5, channel 2"),
    (X[:, 0], "dimensions.*2-D"),
    (X[..., None, None], "dimensions.*5-D"),
    (X[:0], "empty"),
    (X.astype(complex), "real numbers"),
    (X.astype(str), "real numbers"),
    ([X[0], X[1, :, :50]], "one shape"),
    ([as_epochs(X), as_epochs(X[..., :50])], "differ"),
    (mne.io.RawArray(X[0], as_epochs(X).info), "Raw"),
    (as_epochs(X, sfreq=100), "sampling rate of 100"),
    (np.broadcast_to(0.0, (24, 2000, 96)), "limit of 1,024 channels"),
    (np.broadcast_to(0.0, (24, 4, 10**7)), "limit.*samples"),
    (np.broadcast_to(0.0, (10**10, 4, 96)), "limit.*trials"),
]


def assert_refused(name, message, X=X, y=y, settings=None, **fit_params):
    estimator = fitted(name)
    before = estimator.get_params()
    estimator.set_params(**{"callbacks": [NoTraining()]} | (settings or {}))
    try:
        with pytest.raises((ValueError, TypeError), match=message):
            estimator.fit(X, y, **fit_params)
    finally:
        for added in set(settings or ()) - set(before):
            delattr(estimator, added)
        estimator.set_params(**before)
    assert_array_equal(output(estimator, data()[0]), clean_output(name))
    assert len(estimator.history) == 2


@each_task
@pytest.mark.parametrize(("trials", "message"), BAD_TRIALS, ids=[case[1] for case in BAD_TRIALS])
def test_bad_trials(name, trials, message):
    assert_refused(name, message, X=trials)
    with pytest.raises((ValueError, TypeError), match=message):
        fitted(name).predict(trials)


@each_preparation
def test_unusable_training_data(name):
    assert_refused(name, "too short", X=X[..., :2])
    assert_refused(name, "flat", X=np.ones_like(X))
    assert_refused(name, "no good data channel", X=mne.EpochsArray(X, mne.create_info(4, 64.0)))
    assert_refused(name, "24 trials", y=y[:-1])
    assert_refused(name, "is None", y=None)
    assert_refused(name, "NaN.*trial 3", y=np.where(np.arange(24) == 3, np.nan, y))
    assert_refused(name, "negative", sample_weight=y - 1)
    assert_refused(name, "sample_weights", sample_weights=y)


def test_bad_labels():
    name = "MAttClassifier"
    assert_refused(name, "one class", y=np.zeros(24))
    assert_refused(name, "one class", sample_weight=y)
    assert_refused(name, "continuous", y=y + 0.25)
    assert_refused(name, "missing", y=np.array(["a", "b", None] * 8))
    assert_refused(name, "class_weight", settings={"class_weight": {"left": 2}})


@each_task
@pytest.mark.parametrize(
    ("setting", "value", "message"),
    [
        ("lr", -1, "`lr` must be float > 0"),
        ("lr", np.nan, "`lr`"),
        ("max_epochs", 2.5, "`max_epochs`"),
        ("batch_size", 0, "`batch_size`"),
        ("dropout", 1.0, "`dropout`"),
        ("device", "cuda:99", "CUDA devices"),
        ("device", "gpu", "`device`"),
        ("optimizer__momentun", 0.9, "momentun"),
        ("iterator_train__shufle", True, "shuffle"),
        ("callbacks__stopping__patience", 3, "stopping"),
    ],
)
def test_bad_settings(name, setting, value, message):
    assert_refused(name, message, settings={setting: value})


@each_task
def test_misspelt_settings(name):
    with pytest.raises(TypeError, match="Did you mean 'max_epochs'"):
        make(name, max_epoch=3)
    with pytest.raises(ValueError, match="Did you mean 'dropout'"):
        make(name).set_params(module__dropout=0.1)


@each_task
@pytest.mark.parametrize(
    ("trials", "message"),
    [
        (X[:, :3], "3 channels, but fit saw 4"),
        (X.swapaxes(1, 2), "swapped"),
        (X[..., :80], "80 samples"),
        (as_epochs(X).rename_channels("x{}".format), r"lack the channels \['E0', 'E1'"),
    ],
)
def test_trials_unlike_those_in_fit(name, trials, message):
    with pytest.raises(ValueError, match=message):
        fitted(name).predict(trials)


def test_a_bad_channel_is_refused_if_it_cannot_be_repaired():
    with pytest.raises(ValueError, match="marked bad"):
        make("MAttClassifier", repair_channels=False).fit(as_epochs(X), y).predict(
            with_bad_channel()
        )


@each_task
def test_not_fitted(name):
    with pytest.raises(NotFittedError):
        make(name).predict(X)


@each_preparation
@pytest.mark.parametrize("warm_start", [False, True])
def test_divergence_is_reported_and_undone(name, warm_start):
    estimator = make(name).fit(X, y).set_params(lr=1e30, max_epochs=5, warm_start=warm_start)
    with pytest.raises(RuntimeError, match="diverged.*Lower `lr`"):
        estimator.fit(X, y)
    assert_array_equal(output(estimator, X), clean_output(name))
    assert len(estimator.history) == 2


@each_task
def test_nan_is_never_returned(name):
    estimator = make(name).fit(X, y)
    estimator.module_.output.bias.data[0] = np.nan
    with pytest.raises(RuntimeError, match="not finite"):
        estimator.predict(X)

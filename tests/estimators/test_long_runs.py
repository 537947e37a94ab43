"""Interruptions and killed processes."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from skorch.callbacks import Callback, Checkpoint, EarlyStopping, LoadInitState
from skorch.dataset import Dataset
from skorch.helper import predefined_split

from tests.estimators.signals import Signal
from tests.estimators.zoo import (
    data,
    every_classifier,
    make,
    output,
)

X, y = data()


@pytest.fixture
def ctrl_c():
    previous = signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # A background job ignores it.
    yield Signal(signal.SIGINT)
    signal.signal(signal.SIGINT, previous)


@every_classifier
def test_ctrl_c_is_raised_and_leaves_a_usable_model(name, ctrl_c):
    estimator = make(name, max_epochs=9, callbacks=[ctrl_c, EarlyStopping(patience=9)])
    with pytest.raises(KeyboardInterrupt):
        estimator.fit(X, y)
    assert estimator.history[:, "epoch"] == [1, 2]
    assert np.isfinite(output(estimator, X)).all()
    assert len(estimator.set_params(callbacks=None, max_epochs=1).partial_fit(X, y).history) == 3


def test_ctrl_c_stops_a_search(ctrl_c):
    with pytest.raises(KeyboardInterrupt):
        GridSearchCV(make("MAttClassifier", callbacks=[ctrl_c]), {"max_epochs": [5]}, cv=2).fit(
            X, y
        )


class Epochs(Callback):
    def initialize(self):
        self.seen_ = []

    def on_epoch_end(self, net, **kwargs):
        self.seen_.append(len(net.history))


def resumable(folder, *callbacks, name="MAttClassifier"):
    checkpoint = Checkpoint(monitor=None, dirname=str(folder))
    callbacks = [checkpoint, LoadInitState(checkpoint), *callbacks]
    return make(name, max_epochs=5, batch_size=8, validation_fraction=0.2, callbacks=callbacks)


@pytest.mark.skipif(os.name == "nt", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_killed_run_trains_only_the_remainder(tmp_path):
    code = (
        f"from {__name__} import *; resumable({str(tmp_path)!r}, Signal(signal.SIGKILL)).fit(X, y)"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode
        == -signal.SIGKILL
    )
    resumed = resumable(tmp_path, epochs := Epochs()).fit(X, y)
    assert epochs.seen_ == [3, 4, 5]
    assert_allclose(
        output(resumed, X), output(resumable(tmp_path / "whole").fit(X, y), X), atol=1e-6
    )
    assert_array_equal(output(resumable(tmp_path, epochs).fit(X, y), X), output(resumed, X))
    assert epochs.seen_ == []


def test_a_checkpoint_of_another_run_is_refused(tmp_path):
    resumable(tmp_path).fit(X, y)
    with pytest.raises(ValueError, match="another run.*n_segments"):
        resumable(tmp_path).set_params(n_segments=2).fit(X, y)
    with pytest.raises(ValueError, match="another run.*trials"):
        resumable(tmp_path).fit(*data(random_state=1))


def test_a_resumed_run_remembers_its_best_epoch(tmp_path):
    held_X, held_y = data(random_state=1)
    harmful = {"train_split": predefined_split(Dataset(held_X, 1 - held_y)), "lr_schedule": 1}
    begun, resumed = (
        resumable(tmp_path).set_params(max_epochs=n, **harmful).fit(X, y) for n in (2, 4)
    )
    assert_array_equal(output(resumed, X), output(begun, X))

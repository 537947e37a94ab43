"""Interruptions, killed processes and lost workers."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from moabb.evaluations import CrossSessionEvaluation
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from skorch.callbacks import Callback, Checkpoint, EarlyStopping, LoadInitState

from tests.estimators.zoo import data, every_classifier, make, output
from tests.moabb_data import evaluate

X, y = data()


class Signal(Callback):
    """Signals its own process in the third epoch; with a marker file, only once."""

    def __init__(self, number, marker=None):
        self.number, self.marker = number, marker

    def on_batch_end(self, net, **kwargs):
        if len(net.history) == 3:
            try:
                if self.marker:
                    Path(self.marker).touch(exist_ok=False)
            except FileExistsError:
                return
            signal.raise_signal(self.number)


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


@pytest.mark.skipif(os.name == "nt", reason="needs SIGKILL")
def test_dask_gives_the_serial_scores_even_if_a_worker_dies(tmp_path):
    folds = [(train.tolist(), test.tolist()) for train, test in StratifiedKFold(2).split(X, y)]

    def search(**settings):
        estimator = make("MAttClassifier", max_epochs=4, **settings)
        grid = GridSearchCV(
            estimator,
            {"lr": [1e-3, 1e-2]},
            cv=folds,
            scoring="neg_log_loss",
            n_jobs=-1,
            error_score="raise",
        )
        return grid.fit(X, y).cv_results_["mean_test_score"]

    def moabb(folder, n_jobs):
        pipeline = make_pipeline(make("MAttClassifier", max_epochs=1))
        results = evaluate(CrossSessionEvaluation, pipeline, tmp_path / folder, n_jobs=n_jobs)
        return results.sort_values(["subject", "session"])["score"]

    with joblib.parallel_config("sequential"):
        serial, serial_moabb = search(), moabb("serial", 1)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    killer = Signal(signal.SIGKILL, tmp_path / "killed")
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        client.wait_for_workers(2)
        client.amm.stop()
        with joblib.parallel_config("dask", scatter=[X, y]):
            assert_allclose(search(), serial, atol=1e-6)
            assert_allclose(moabb("dask", -1), serial_moabb, atol=1e-6)
            assert_allclose(search(callbacks=[killer]), serial, atol=1e-6)
    assert killer.marker.exists()

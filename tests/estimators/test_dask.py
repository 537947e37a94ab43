"""Searches and evaluations on a cluster."""

import os
import signal

import joblib
import pytest
from distributed import Client, LocalCluster
from moabb.evaluations import CrossSessionEvaluation
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline

from tests.estimators.signals import Signal
from tests.estimators.zoo import data, make
from tests.moabb_data import evaluate

X, y = data()


@pytest.mark.skipif(os.name == "nt", reason="needs SIGKILL")
@pytest.mark.slow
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
            assert_allclose(moabb("dask", -1), serial_moabb, atol=1e-6)
            assert_allclose(search(callbacks=[killer]), serial, atol=1e-6)
    assert killer.marker.exists()

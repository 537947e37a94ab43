"""What a user has set globally in torch neither breaks a fit nor is changed by one."""

import pickle

import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from skorch.callbacks import Callback
from threadpoolctl import threadpool_info, threadpool_limits

from riemattn import Covariances, PCARankReducer, Recenter, TangentSpace
from riemattn.inspection import saliency
from riemattn.training import loop
from tests.estimators.zoo import (
    clean_output,
    data,
    every_classifier,
    every_model,
    make,
    output,
)

X, y = data()


@every_classifier
def test_a_fit_inside_autocast_learns_as_one_outside(name):
    def losses():
        return make(name, max_epochs=6, lr=0.02).fit(X[..., :32], y).history[:, "train_loss"]

    outside = losses()
    assert outside[-1] < outside[0] - 0.02
    with torch.autocast("cpu", torch.bfloat16):
        assert losses() == pytest.approx(outside, abs=0.01)
        assert torch.is_autocast_cache_enabled()


@pytest.fixture
def other_defaults():
    def change():
        torch.set_default_dtype(torch.float64)
        torch.set_default_device("meta")

    yield change
    torch.set_default_dtype(torch.float32)
    torch.set_default_device(None)


@every_model
def test_the_default_type_and_device_change_nothing(name, other_defaults):
    expected = clean_output(name)
    other_defaults()
    estimator = pickle.loads(pickle.dumps(make(name).fit(X, y)))
    assert_array_equal(output(estimator, X), expected)
    assert saliency(estimator, X[:2], n_intervals=1).any()
    assert (torch.ones(1).dtype, torch.ones(1).device.type) == (torch.float64, "meta")


def test_nor_do_they_change_the_transformers(other_defaults):
    pipeline = make_pipeline(Covariances(), PCARankReducer(), Recenter(), TangentSpace())
    expected = pipeline.fit_transform(X)
    other_defaults()
    assert_allclose(pipeline.fit(X).transform(X[:3]), expected[:3])
    assert_allclose(pipeline[-1].inverse_transform(expected), pipeline[:-1].transform(X), atol=1e-8)


def thread_counts():
    blas = {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}
    return torch.get_num_threads(), blas


class Threads(Callback):
    def on_train_end(self, net, **kwargs):
        self.seen_ = thread_counts()


@pytest.mark.parametrize(("threshold", "expected"), [(2**20, 1), (100, 2)])
def test_only_heavy_steps_get_threads(threshold, expected, monkeypatch):
    monkeypatch.setattr(loop, "VALUES_FOR_THREADS", threshold)
    torch.set_num_threads(2)
    try:
        with threadpool_limits(2, "blas"):
            before = thread_counts()
            make("MAttClassifier", callbacks=[threads := Threads()]).fit(X, y)
            assert (threads.seen_, thread_counts()) == ((expected, {1}), before)
    finally:
        torch.set_num_threads(1)

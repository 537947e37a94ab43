"""The meta device shows where tensors live; the tests marked cuda need a real GPU."""

import pickle

import pytest
import torch
from numpy.testing import assert_allclose

from tests.checks import DeviceDiscipline, gradient
from tests.estimators.zoo import clean_output, data, every_classifier, every_estimator, make, output

X, y = data()


def batch_of(estimator):
    return estimator._prepare(X).batch(torch.arange(20).numpy())


@every_estimator
@pytest.mark.parametrize("training", [True, False])
def test_a_step_stays_on_the_device(name, training):
    estimator = make(name).fit(X, y)
    batch = batch_of(estimator) | {"target": estimator._encode(y[:20]), "weight": torch.ones(20)}
    batch = {key: tensor.to("meta") for key, tensor in batch.items()}
    estimator = pickle.loads(pickle.dumps(estimator))
    estimator.device_ = torch.device("meta")
    estimator.module_.to("meta").train(training)
    with DeviceDiscipline():
        estimator.get_loss(estimator.infer(batch), None, batch).backward()
    assert estimator.module_.output.weight.grad.is_meta


def test_the_check_notices_a_stray_tensor_and_a_wait():
    on_device = torch.ones(2, 2, device="meta")
    with DeviceDiscipline(), pytest.raises(AssertionError, match="mixes"):
        on_device @ torch.ones(2, 2)
    with DeviceDiscipline(), pytest.raises(AssertionError, match="scalar"):
        on_device.sum().item()


@every_classifier
def test_autocast(name):
    estimator, expected = make(name).fit(X, y), clean_output(name)
    with torch.autocast("cpu", torch.bfloat16):
        assert_allclose(output(estimator, X), expected, atol=0.05)
        assert estimator.fit(X, y).predict(X).shape == y.shape


@pytest.mark.cuda
@every_estimator
def test_cpu_and_gpu_agree(name):
    estimator, results = make(name).fit(X, y), []
    for device in ("cpu", "cuda"):
        predictions = output(estimator.set_params(device=device), X)
        estimator.module_.zero_grad()
        with torch.backends.cudnn.flags(
            enabled=False
        ):  # cuDNN's LSTM has no gradient in eval mode.
            estimator.infer(batch_of(estimator)).square().sum().backward()
        results.append(
            [
                torch.tensor(predictions),
                *(gradient(w).cpu().clone() for w in estimator.module_.parameters()),
            ]
        )
    torch.testing.assert_close(*results, rtol=1e-2, atol=1e-2)


@pytest.mark.cuda
@every_estimator
def test_training_on_a_gpu(name):
    X, y = data(72)
    estimator = make(name, device="auto", max_epochs=15, batch_size=16).fit(X[:48], y[:48])
    assert all(weight.is_cuda for weight in estimator.module_.parameters())
    assert ((estimator.predict(X[48:]) > 0.5) == y[48:]).mean() > 0.75
    on_cpu = pickle.loads(pickle.dumps(estimator)).set_params(device="cpu")
    assert_allclose(output(on_cpu, X), output(estimator, X), atol=1e-2)

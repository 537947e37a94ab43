"""Whole fits on a second device: a simulated one, and CUDA where there is one."""

import io
import pickle
import signal

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.base import is_classifier
from skorch.callbacks import (
    BatchScoring,
    Callback,
    Checkpoint,
    EarlyStopping,
    EpochScoring,
    LoadInitState,
    LRScheduler,
)

from riemattn import CorAttClassifier, inspection
from riemattn.backend import devices
from riemattn.geometry import eigh
from riemattn.geometry.flat import identity_like
from tests.checks import DeviceDiscipline, random_spd
from tests.estimators.signals import Signal
from tests.estimators.zoo import (
    CLASSIFIERS,
    class_of,
    data,
    every_classifier,
    every_model,
    make,
    output,
)
from tests.second_device import second_device, waits

X, y = data(8, 2, 32)
# Random layers draw other numbers on CUDA, so without them the two devices train alike.
QUIET = ("dropout", "filter_dropout", "input_dropout", "max_shift", "gain_jitter")
TINY = {"lstm_layers": 1, "lstm_regularizer": "batch_norm", "max_epochs": 1}


@pytest.fixture(params=["simulated", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    if request.param == "cuda":
        yield "cuda"
    else:
        with second_device():
            yield "meta"


def tiny(name, device, **settings):
    known = make(name).get_params()
    small = {n: v for n, v in (dict.fromkeys(QUIET, 0) | TINY).items() if n in known}
    return make(name, device=device, **small | settings)


def is_portable(content):
    """Unpickle, refusing any tensor that was stored from a device."""

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            if name == "_load_from_bytes":
                return lambda stored: torch.load(io.BytesIO(stored), check_host, weights_only=False)
            return super().find_class(module, name)

    return Watching(io.BytesIO(content)).load()


def check_host(storage, location):
    assert location == "cpu"
    return storage


@pytest.fixture
def reference(name):
    """What the CPU gives. A fixture of its own, so that it runs before the device is set up."""
    return journey(name, "cpu", None)[1]


def journey(name, device, folder):
    scoring = "accuracy" if is_classifier(make(name)) else "neg_mean_squared_error"
    callbacks = [
        EpochScoring(scoring, name="by_epoch", on_train=True),
        BatchScoring(scoring, name="by_batch", use_caching=False),
        LRScheduler("ExponentialLR", gamma=0.5),
        EarlyStopping(load_best=True),
    ]
    if folder:
        callbacks.append(Checkpoint(monitor=None, dirname=folder, f_pickle="whole.pickle"))
    estimator = tiny(name, device, callbacks=callbacks).fit(X, y).partial_fit(X, y)
    scores = estimator.history[:, ["valid_loss", "by_epoch", "by_batch", "event_lr"]]
    return estimator, np.append(output(estimator, X), scores)


@pytest.mark.parametrize("name", ["MAttClassifier", "SpatioTemporalFusionRegressor"])
def test_adapting(name, device):
    estimator = tiny(name, device).fit(X, y)
    on_cpu = pickle.loads(pickle.dumps(estimator)).set_params(device="cpu")
    results = [output(each.adapt(X, 1 - y), X) for each in (estimator, on_cpu)]
    assert_allclose(*results, atol=1e-2)


@every_model
@pytest.mark.slow
def test_training_with_callbacks_and_saving(name, reference, device, tmp_path):
    estimator, results = journey(name, device, tmp_path)
    assert all(weight.device.type == device for weight in estimator.module_.parameters())
    assert_allclose(results, reference, atol=2e-2)
    for file in ("params.pt", "optimizer.pt", "criterion.pt"):
        torch.load(tmp_path / file, check_host)
    loaded = class_of(name)(device=device).load_params(tmp_path / "params.pt")
    midway = is_portable((tmp_path / "whole.pickle").read_bytes()).set_params(device="cpu")
    for copy in (loaded, midway, is_portable(pickle.dumps(estimator))):
        assert_allclose(output(copy, X), output(estimator, X), atol=1e-3)


@every_model
def test_inspection(name, device):
    estimator, results = tiny(name, device).fit(X, y), []
    for where in (device, "cpu"):
        estimator.set_params(device=where)
        views = [
            inspection.embed(estimator, X),
            *inspection.attention_weights(estimator, X).values(),
        ]
        results.append([*views, inspection.saliency(estimator, X[:2], n_intervals=1)])
    torch.testing.assert_close(*results, rtol=1e-2, atol=1e-3)


def test_a_run_is_resumed(device, tmp_path):
    def resumable(*others):
        checkpoint = Checkpoint(monitor=None, dirname=tmp_path)
        callbacks = [checkpoint, LoadInitState(checkpoint), *others]
        return tiny("MAttClassifier", device, max_epochs=2, callbacks=callbacks)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        resumable(Signal(signal.SIGINT, epoch=2)).fit(X, y)
    signal.signal(signal.SIGINT, handler)
    resumed = resumable().fit(X, y)
    assert {int(state["step"]) for state in resumed.optimizer_.state.values()} == {2}


PRESETS = [
    (name, dataset) for name in CLASSIFIERS[:-1] for dataset in class_of(name)._recipe.presets
]
# The presets' own sizes are checked on the CPU, in each model's tests.
NARROW = {"lstm_size": 2, "lstm_layers": 1, "spatial_size": 2, "bands": [[8, 13]], "n_groups": 2}
NARROW |= {"width": 36, "hidden_width": 3, "epoch_layers": 1, "context_layers": 1}


def narrowed(estimator):
    narrow = NARROW | ({} if "MAtt" in type(estimator).__name__ else {"n_components": 2})
    return estimator.set_params(**{n: v for n, v in narrow.items() if n in estimator.get_params()})


@pytest.mark.parametrize(("name", "dataset"), PRESETS)
def test_presets(name, dataset, device):
    estimator = narrowed(
        class_of(name).from_paper(
            dataset, sfreq=200, expected_sfreq=None, max_epochs=1, device=device
        )
    )
    X, y = data(8, 2, 64)
    there = output(estimator.fit(X, y), X)
    assert ("valid_loss" in estimator.history[0]) == bool(estimator.validation_fraction)
    assert_allclose(there, output(estimator.set_params(device="cpu"), X), atol=1e-2)


class CountWaits(Callback):
    """Counts from the start of one step to the start of the next, so the batch's gathering too."""

    def on_batch_begin(self, net, **kwargs):
        self.in_last_step = list(waits)
        waits.clear()


def waits_in_a_step(estimator):
    counter = CountWaits()
    settings = {
        "sfreq": 200,
        "expected_sfreq": None,
        "max_epochs": 1,
        "batch_size": 4,
        "validation_fraction": 0,
    }
    with second_device():
        narrowed(estimator).set_params(callbacks=[counter], **settings).fit(*data(12, 4, 64))
    return counter.in_last_step


@pytest.mark.parametrize(("name", "dataset"), dict(PRESETS).items())  # One preset of each model.
def test_a_step_of_a_published_model_waits_three_times_at_most(name, dataset):
    # One wait is for the loss, which skorch records.
    assert 1 <= len(waits_in_a_step(class_of(name).from_paper(dataset))) <= 3


@pytest.mark.parametrize(("variant", "most"), [("lsm", 3), ("mix", 9)])
def test_the_solvers_of_coratt_test_for_convergence_once(variant, most):
    # Each of Newton's steps in "mix" needs an eigendecomposition, for which torch always waits.
    assert len(waits_in_a_step(CorAttClassifier.from_paper("bcic-iv-2a", variant))) <= most


def test_a_constant_is_made_once_on_the_device():
    with second_device():
        matrices = torch.ones(2, 2).to("meta")
        assert identity_like(matrices) is identity_like(matrices)


def test_a_setting_that_lives_on_the_device_is_pickled_from_the_cpu(device):
    weight = torch.tensor([1.0, 2.0]).to(device)
    fitted = tiny("MAttClassifier", device, criterion__weight=weight).fit(X, y)
    assert is_portable(pickle.dumps(fitted)).criterion__weight.tolist() == [1, 2]


def test_the_cpu_steps_in_when_the_devices_solver_fails(device, monkeypatch):
    def failing(matrices):
        raise torch.linalg.LinAlgError("The algorithm failed to converge")

    matrices = random_spd(20, 4)
    monkeypatch.setattr(torch.linalg, "eigh", failing)
    values, _ = eigh(matrices.to(device))
    assert values.device.type == device
    torch.testing.assert_close(values.cpu(), torch.linalg.eigvalsh(matrices))


@every_classifier
def test_a_step_never_waits_for_the_device(name):
    estimator = make(name).fit(X, y)
    batch, _ = estimator.get_dataset(X, y).batch(np.arange(8))
    batch = {key: tensor.to("meta") for key, tensor in batch.items()}
    estimator = pickle.loads(pickle.dumps(estimator))
    estimator.device_ = torch.device("meta")
    estimator.module_.to("meta").train()
    with DeviceDiscipline():
        estimator.get_loss(estimator.infer(batch), None, batch).backward()
    assert estimator.module_.output.weight.grad.is_meta


def test_the_checks_notice_what_cuda_would():
    on_device = torch.ones(2, 2, device="meta")
    with DeviceDiscipline(), pytest.raises(AssertionError, match="scalar"):
        on_device.sum().item()
    with second_device():
        on_device = torch.ones(2, 2).to("meta")
        with pytest.raises(RuntimeError, match="same device"):
            on_device @ torch.ones(2, 2)
        with pytest.raises(RuntimeError, match="pickled"):
            pickle.dumps(on_device)
        waits.clear()
        torch.where(on_device > 0, on_device, torch.tensor(0.0)).cpu()
        assert len(waits) == 2


def test_threads_make_their_first_call_to_cudas_solvers_one_at_a_time(monkeypatch):
    is_alone = []
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(
        devices,
        "_load_linear_algebra",
        lambda device: is_alone.append(devices._FIRST_CALL.locked()),
    )
    assert devices.resolve_device("cuda:0") == torch.device("cuda", 0)
    assert is_alone == [True]

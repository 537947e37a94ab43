"""skorch's callbacks, one by one. The code is shared, so one model stands for all."""

import copy
import pickle
from unittest.mock import MagicMock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import log_loss
from skorch import callbacks as cb
from skorch.dataset import Dataset
from skorch.helper import predefined_split
from skorch.scoring import loss_scoring

from tests.estimators.zoo import data, make

X, y = data()
labels = np.array(["left", "right"])[y]
HELD_X, HELD_Y = data(random_state=1)
HARMFUL = predefined_split(Dataset(HELD_X, 1 - HELD_Y))  # Wrong labels: learning only does harm.


def classifier(*callbacks, **settings):
    return make("MAttClassifier", callbacks=list(callbacks), **settings)


def weights(estimator, layer="front_end"):
    return torch.cat([w.detach().flatten() for w in getattr(estimator.module_, layer).parameters()])


def pickled(estimator):
    return pickle.loads(pickle.dumps(estimator))


@pytest.mark.parametrize("between", [lambda estimator: estimator, pickled])
@pytest.mark.parametrize(
    "policy",
    [
        {"policy": "ExponentialLR", "gamma": 0.5},
        {"policy": "StepLR", "step_size": 2},
        {"policy": "CosineAnnealingLR", "T_max": 5},
        {"policy": "WarmRestartLR"},
    ],
)
def test_a_scheduler_goes_on_where_it_stopped(policy, between):
    halves = between(classifier(cb.LRScheduler(**policy)).fit(X, y)).partial_fit(X, y)
    expected = cb.LRScheduler(**policy).simulate(4, halves.lr)
    assert_allclose(halves.history[:, "event_lr"], expected)


def test_a_scheduler_joins_in_and_takes_a_new_rate():
    estimator = classifier().fit(X, y)
    estimator.set_params(callbacks=[cb.LRScheduler("ExponentialLR", gamma=0.5)]).partial_fit(X, y)
    estimator.set_params(lr=0.1).partial_fit(X, y)
    assert_allclose(estimator.history[2:, "event_lr"], [3e-3, 1.5e-3, 0.1, 0.05])


def test_a_rate_that_a_plateau_lowered_stays_low():
    plateau = cb.LRScheduler("ReduceLROnPlateau", monitor="epoch", patience=0, factor=0.5)
    rates = classifier(plateau, lr=0.1).fit(X, y).partial_fit(X, y).history[:, "event_lr"]
    assert rates[:3] == [0.1, 0.1, 0.05]


class Setter(cb.Callback):
    def __init__(self, params):
        self.params = params

    def on_epoch_end(self, net, **kwargs):
        if len(net.history) == 1:
            net.set_params(**self.params)


@pytest.mark.parametrize("schedule", ["constant", "one-cycle"])
@pytest.mark.parametrize("name", ["lr", "optimizer__lr"])
def test_a_callback_can_set_the_rate(name, schedule):
    halted = classifier(Setter({name: 0}), max_epochs=3, lr_schedule=schedule).fit(X, y)
    assert {group["lr"] for group in halted.optimizer_.param_groups} == {0}
    if schedule == "constant":
        first = classifier(max_epochs=1, lr_schedule=schedule).fit(X, y)
        assert torch.equal(weights(halted, "output"), weights(first, "output"))


def test_what_else_a_callback_may_set():
    changes = {"optimizer__amsgrad": True, "callbacks__EarlyStopping__patience": 1}
    stopping = cb.EarlyStopping(threshold=0.9)
    estimator = classifier(Setter(changes), stopping, max_epochs=9).fit(X, y)
    assert len(estimator.history) == 2
    assert all("max_exp_avg_sq" in state for state in estimator.optimizer_.state.values())
    with pytest.raises(ValueError, match="`batch_size` cannot change during a fit"):
        classifier(Setter({"batch_size": 2})).fit(X, y)


@pytest.mark.parametrize("duplicate", [pickled, copy.deepcopy])
def test_frozen_layers_stay_frozen_in_a_copy(duplicate):
    estimator = classifier(cb.Freezer("front_end*")).fit(X, y)
    estimator.module_.output.requires_grad_(False)
    twin = duplicate(estimator).partial_fit(X, y)
    for layer, is_frozen in {"front_end": True, "output": True, "maps": False}.items():
        assert torch.equal(weights(twin, layer), weights(estimator, layer)) == is_frozen


def test_layers_are_frozen_and_thawed_after_a_fit():
    estimator = classifier().fit(X, y)
    first = weights(estimator)
    estimator.set_params(callbacks=[cb.Freezer("front_end*"), cb.Unfreezer("*", at=5)])
    assert torch.equal(weights(estimator.partial_fit(X, y)), first)
    assert not torch.equal(weights(estimator.partial_fit(X, y)), first)


def test_layers_stay_frozen_in_a_resumed_run(tmp_path):
    checkpoint = cb.Checkpoint(monitor=None, dirname=tmp_path)
    callbacks = checkpoint, cb.LoadInitState(checkpoint), cb.Freezer("front_end*")
    begun, resumed = (classifier(*callbacks, max_epochs=n).fit(X, y) for n in (2, 4))
    assert torch.equal(weights(begun), weights(resumed))


def test_an_initializer_overrides_the_start_and_gradients_are_clipped():
    ones = cb.Initializer("output.weight", fn=torch.nn.init.ones_)
    sgd = {"optimizer": torch.optim.SGD, "lr": 1, "lr_schedule": "constant", "weight_decay": 0}
    estimator = classifier(ones, cb.GradientNormClipping(0.01), max_epochs=1, **sgd).fit(X, y)
    assert (estimator.module_.output.weight - 1).norm().item() == pytest.approx(0.01, rel=0.2)


@pytest.mark.parametrize(
    "settings",
    [
        {"callbacks": [cb.EarlyStopping]},
        {"callbacks": [("f1", cb.EpochScoring)], "callbacks__f1__scoring": "f1"},
    ],
)
def test_a_callback_given_as_a_class_gets_validation_trials(settings):
    assert "valid_loss" in make("MAttClassifier", **settings).fit(X, y).history[-1]


@pytest.mark.parametrize("load_best", [False, True])
@pytest.mark.parametrize("kind", ["stopping", "checkpoint"])
def test_load_best_decides_which_epoch_is_kept(kind, load_best, tmp_path):
    if kind == "stopping":
        estimator = classifier(cb.EarlyStopping(patience=3, load_best=load_best))
    else:
        estimator = classifier(
            cb.Checkpoint(dirname=tmp_path, load_best=load_best), restore_best=False
        )
    estimator.set_params(max_epochs=4, train_split=HARMFUL, label_smoothing=0).fit(X, y)
    expected = estimator.history[0 if load_best else 3, "valid_loss"]
    assert log_loss(1 - HELD_Y, estimator.predict_proba(HELD_X)) == pytest.approx(
        expected, abs=1e-5
    )


class StopAtThree(cb.EarlyStopping):
    def on_epoch_end(self, net, **kwargs):
        if len(net.history) == 3:
            raise KeyboardInterrupt


def test_a_subclass_of_early_stopping_stops_quietly():
    assert len(classifier(StopAtThree(), max_epochs=9).fit(X, y).history) == 3


def test_the_last_checkpoint_opens(tmp_path):
    estimator = classifier(last := cb.TrainEndCheckpoint(dirname=tmp_path)).fit(X, y)
    loaded = make("MAttClassifier").load_params(checkpoint=last)
    assert_array_equal(loaded.predict_proba(X), estimator.predict_proba(X))


@pytest.mark.parametrize("use_caching", [False, True])
def test_scoring_agrees_with_the_history(use_caching):
    options = {"use_caching": use_caching}
    estimator = classifier(
        cb.BatchScoring("accuracy", name="hits", **options),
        cb.BatchScoring(loss_scoring, name="by_batch", **options),
        cb.EpochScoring(loss_scoring, name="by_epoch", **options),
        train_split=predefined_split(Dataset(X, labels)),
        restore_best=False,
        batch_size=7,
    ).fit(X, labels)
    last = estimator.history[-1]
    assert last["hits"] == pytest.approx(last["valid_acc"])
    losses = [last["by_batch"], last["by_epoch"], loss_scoring(estimator, X, labels)]
    assert losses == pytest.approx([last["valid_loss"]] * 3)


def test_the_progress_bar_is_given_numbers():
    class Watched(cb.ProgressBar):
        def on_batch_end(self, net, **kwargs):
            self.shown_ = self._get_postfix_dict(net)

    estimator = classifier(bar := Watched()).fit(X, y)
    assert bar.shown_ == {"train_loss": pytest.approx(estimator.history[-1, "train_loss"])}
    assert type(bar.shown_["train_loss"]) is float


def test_loggers_receive_the_losses(tmp_path):
    board, sacred, mlflow, wandb = MagicMock(), MagicMock(), MagicMock(), MagicMock(dir=tmp_path)
    loggers = [
        cb.TensorBoard(board),
        cb.SacredLogger(sacred),
        cb.MlflowLogger(MagicMock(), mlflow),
        cb.WandbLogger(wandb),
    ]
    loss = classifier(*loggers).fit(X, y).history[-1, "train_loss"]
    for service in (board, sacred, mlflow, wandb):
        assert str(float(loss)) in str(service.mock_calls)
    assert (tmp_path / "best_model.pth").exists()


def test_the_shape_setter_is_refused():
    with pytest.raises(ValueError, match="InputShapeSetter.*sized from the trials"):
        classifier(cb.InputShapeSetter()).fit(X, y)

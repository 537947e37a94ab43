"""What skorch's manual promises. The code is shared, so one model stands for all."""

import io
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import log_loss, r2_score
from sklearn.model_selection import GroupKFold
from skorch.callbacks import (
    BatchScoring,
    Callback,
    Checkpoint,
    EarlyStopping,
    EpochScoring,
    LRScheduler,
)
from skorch.dataset import Dataset, ValidSplit
from skorch.exceptions import SkorchTrainingImpossibleError
from skorch.helper import SliceDataset, predefined_split

from riemattn import MAttClassifier
from tests.estimators.zoo import (
    clean_output,
    data,
    every_model,
    make,
    output,
)

X, y = data()
labels = np.array(["left", "right"])[y]


def classifier(**settings):
    return make("MAttClassifier", **settings)


class Rates(Callback):
    def initialize(self):
        self.seen_ = []

    def on_batch_end(self, net, **kwargs):
        self.seen_.append(net.optimizer_.param_groups[0]["lr"])


@every_model
def test_training_can_go_on(name):
    estimator = make(name, warm_start=True).fit(X, y)
    module = estimator.module_
    estimator.fit(X, y).set_params(lr=1e-4, max_epochs=1).partial_fit(X, y)
    assert estimator.module_ is module
    assert estimator.history[:, "epoch"] == [1, 2, 3, 4, 5]
    assert estimator.optimizer_.param_groups[0]["lr"] <= 1e-4
    assert {int(state["step"]) for state in estimator.optimizer_.state.values()} == {5}
    assert not np.allclose(output(estimator, X), clean_output(name))
    with pytest.raises(ValueError, match="`dropout` is 0.45"):
        estimator.set_params(dropout=0.45).fit(X, y)
    with pytest.raises(ValueError, match="fitted at 64 Hz"):
        estimator.set_params(sfreq=100).fit(X, y)


def test_partial_fit_takes_the_classes_in_advance():
    estimator = classifier().partial_fit(X[y == 0], y[y == 0], classes=[0, 1, 2]).partial_fit(X, y)
    assert estimator.predict_proba(X).shape == (24, 3)
    with pytest.raises(ValueError, match=r"labels \[3\]"):
        estimator.partial_fit(X, y + 2)


def test_optimizer_and_criterion_settings():
    estimator = classifier(
        optimizer=torch.optim.SGD,
        optimizer__momentum=0.8,
        optimizer__weight_decay=0.3,
        criterion__label_smoothing=0,
    ).fit(X, y)
    assert [(g["momentum"], g["weight_decay"]) for g in estimator.optimizer_.param_groups] == [
        (0.8, 0.3),
        (0.8, 0),
    ]
    assert estimator.criterion_.label_smoothing == 0
    likelihood = classifier(criterion=torch.nn.NLLLoss).fit(X, y).predict_proba(X)
    np.testing.assert_allclose(
        likelihood, classifier(label_smoothing=0).fit(X, y).predict_proba(X), atol=1e-5
    )


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"lr_schedule": "constant"}, [1, 1, 1]),
        ({"lr_schedule": 0.5}, [1, 0.5, 0.25]),
        ({"callbacks": [LRScheduler("StepLR", step_size=2, gamma=0.1)]}, [1, 1, 0.1]),
        ({}, [0.603, 0.812, 0.133]),
    ],
)
def test_schedules(settings, expected):
    callbacks = [rates := Rates(), *settings.get("callbacks", [])]
    classifier(max_epochs=3, lr=1e-3, **settings | {"callbacks": callbacks}).fit(X, y)
    assert np.array(rates.seen_) * 1e3 == pytest.approx(expected, abs=1e-3)


def test_early_stopping_and_checkpoint_get_validation_trials(tmp_path):
    callbacks = [Checkpoint(dirname=tmp_path), EarlyStopping(patience=2, threshold=0.9)]
    estimator = classifier(max_epochs=50, callbacks=callbacks).fit(X, labels)
    assert len(estimator.history) == 3
    assert estimator.history[0, "batches", :, "valid_batch_size"] == [4]
    restored = classifier().initialize().load_params(checkpoint=callbacks[0])
    assert_array_equal(restored.predict_proba(X), estimator.predict_proba(X))


def test_the_best_epoch_is_restored():
    held_X, held_y = data(random_state=1)
    split = predefined_split(Dataset(held_X, 1 - held_y))  # Wrong labels: learning only does harm.
    estimator = classifier(max_epochs=8, train_split=split, label_smoothing=0).fit(X, y)
    losses = estimator.history[:, "valid_loss"]
    assert min(losses) < losses[-1]
    assert log_loss(1 - held_y, estimator.predict_proba(held_X)) == pytest.approx(
        min(losses), abs=1e-5
    )


@every_model
def test_validation_trials_shape_nothing(name):
    split = predefined_split(Dataset(*data(random_state=1)))
    estimator = make(name, train_split=split, restore_best=False).fit(X, y)
    assert_array_equal(output(estimator, X), clean_output(name))


def test_groups_reach_the_splitter():
    estimator = classifier(train_split=ValidSplit(GroupKFold(2))).fit(
        X, y, groups=np.arange(24) < 7
    )
    assert estimator.history[0, "batches", :, "valid_batch_size"] == [17]


@pytest.mark.parametrize("use_caching", [True, False])
def test_scoring_callbacks_see_the_users_targets(use_caching):
    targets, scoring = 100.0 + 5 * y, EpochScoring("r2", name="r2", use_caching=use_caching)
    split = predefined_split(Dataset(X[:10], targets[:10]))
    regressor = make(
        "MAttRegressor", callbacks=[scoring], train_split=split, restore_best=False
    ).fit(X, targets)
    assert regressor.history[-1, "r2"] == pytest.approx(
        r2_score(targets[:10], regressor.predict(X[:10]))
    )
    estimator = classifier(
        max_epochs=9, callbacks=[BatchScoring("accuracy", name="hits", on_train=True)]
    )
    assert estimator.fit(X, labels).history[-1, "hits"] > 0.8


def test_an_exploded_loss_is_pointed_out():
    with pytest.warns(ConvergenceWarning, match="diverged"):
        make("MAttRegressor", lr=30, max_epochs=3, lr_schedule="constant").fit(X, y)


def test_verbosity(capsys):
    classifier().fit(X, y).fit(X, y)
    assert capsys.readouterr() == ("", "")
    classifier(verbose=1).fit(X, y)
    assert "2/2" in capsys.readouterr().err
    classifier(verbose=2).fit(X, y)
    assert "train_loss" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("settings", "rates"),
    [
        ({"optimizer__param_groups": [("*", {"lr": 0.5})]}, {"maps": 0.5, "output": 0.5}),
        ({"optimizer__param_groups__0__lr": 0.5}, {"maps": 0.5, "output": 0.5}),
        (
            {"optimizer__param_groups": [("output*", {})], "optimizer__param_groups__0__lr": 0.5},
            {"maps": 3e-3, "output": 0.5},
        ),
    ],
)
def test_groups_of_weights(settings, rates):
    estimator = (
        classifier(lr_schedule="constant").fit(X, y).set_params(**settings).partial_fit(X, y)
    )
    used = {w: group["lr"] for group in estimator.optimizer_.param_groups for w in group["params"]}
    first = {layer: next(getattr(estimator.module_, layer).parameters()) for layer in rates}
    assert {layer: used[weight] for layer, weight in first.items()} == rates
    with pytest.raises(ValueError, match="names group 7"):
        estimator.set_params(optimizer__param_groups__7__lr=1).fit(X, y)


@pytest.mark.parametrize(
    ("optimizer", "change", "moment"),
    [
        (torch.optim.AdamW, {"optimizer__amsgrad": True}, "max_exp_avg_sq"),
        (torch.optim.RMSprop, {"optimizer__centered": True}, "grad_avg"),
        (torch.optim.RMSprop, {"optimizer__momentum": 0.5}, "momentum_buffer"),
    ],
)
def test_an_optimizer_that_needs_other_moments_starts_them(optimizer, change, moment):
    estimator = classifier(optimizer=optimizer).fit(X, y).set_params(**change).partial_fit(X, y)
    assert estimator.optimizer_.state[estimator.module_.output.weight][moment].any()


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_the_criterions_own_weights_count_as_in_torch(reduction):
    options = {"weight": torch.tensor([1.0, 9.0]), "reduction": reduction, "label_smoothing": 0.1}
    nested = {f"criterion__{name}": value for name, value in options.items()}
    split = predefined_split(Dataset(X, y))
    estimator = classifier(train_split=split, restore_best=False, **nested).fit(X, y)
    expected = torch.nn.CrossEntropyLoss(**options)(estimator.forward(X), torch.tensor(y))
    assert estimator.history[-1, "valid_loss"] == pytest.approx(expected.item())


def test_a_clone_of_a_trimmed_model_can_be_fitted():
    model = make("MAttClassifier").fit(X, y)
    model.trim_for_prediction()
    assert_array_equal(clone(model).fit(X, y).predict_proba(X), model.predict_proba(X))


def test_a_loaded_model_can_be_trimmed():
    classifier().fit(X, y).save_params(file := io.BytesIO())
    loaded = MAttClassifier(callbacks=(own := [Rates()])).load_params(io.BytesIO(file.getvalue()))
    loaded.trim_for_prediction()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert_array_equal(loaded.predict_proba(X), clean_output("MAttClassifier"))
    assert len(own) == 1
    with pytest.raises(SkorchTrainingImpossibleError):
        loaded.fit(X, y)


class Accumulating(MAttClassifier):
    def __init__(self, *, every=2, **settings):
        super().__init__(**settings)
        self.every = every

    def train_step(self, batch, **fit_params):
        step = self.train_step_single(batch)
        if len(self.history[-1, "batches"]) % self.every == 0:
            self.optimizer_.step()
            self.optimizer_.zero_grad()
        return step


def test_a_subclass_can_accumulate_gradients():
    estimator = pickle.loads(pickle.dumps(Accumulating(every=3, batch_size=4, max_epochs=2)))
    steps = [state["step"] for state in estimator.fit(X, y).optimizer_.state.values()]
    assert set(map(int, steps)) == {4}


@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")  # LBFGS of torch 2.8.
def test_a_sliced_dataset_and_a_closure_optimizer():
    sliced = SliceDataset(Dataset(X, y))
    assert_array_equal(output(classifier().fit(sliced, y), sliced), clean_output("MAttClassifier"))
    estimator = classifier(optimizer=torch.optim.LBFGS, optimizer__max_iter=3, lr=0.1).fit(X, y)
    assert estimator.partial_fit(X, y).score(X, y) > 0.9


@pytest.mark.parametrize(
    "name", ["module", "dataset__length", "iterator_train", "compile", "predict_nonlinearity"]
)
def test_skorchs_other_arguments_are_refused_with_the_reason(name):
    with pytest.raises(TypeError, match=f"`{name}` is not supported: "):
        classifier(**{name: None})
    with pytest.raises(ValueError, match="num_workers.*without a DataLoader"):
        classifier(iterator_train__num_workers=2).fit(X, y)

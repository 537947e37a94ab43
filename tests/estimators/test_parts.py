"""The parts of an estimator work alone, and tools can see its settings."""

import copy
import pickle
from dataclasses import FrozenInstanceError, fields

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from skorch.callbacks import Callback, Checkpoint

from riemattn import ClassicalClassifier, MAttClassifier, NetworkClassifier
from riemattn.estimators.matt import MAttRecipe
from riemattn.inputs.layout import Layout
from riemattn.inputs.reading import read_trials
from riemattn.inputs.settings import checked_settings
from riemattn.inputs.tasks import Classes, Targets
from riemattn.inputs.training_set import TrainingSet
from riemattn.inspection import describe
from riemattn.model.plan import Plan
from riemattn.model.records import RECORD_FIELDS
from riemattn.saving.archive import from_bytes, to_bytes
from riemattn.training.protocol import TrainingNet
from tests.estimators.zoo import (
    class_of,
    data,
    every_model,
    make,
    output,
)

X, y = data()
CPU = torch.device("cpu")


def test_tasks():
    classes = Classes.from_labels(["b", "a", "b"])
    assert classes.encode(np.array(["b", "a"])).tolist() == [1, 0]
    assert classes.apply_class_weight(np.array(list("abb")), np.ones(3), "balanced").tolist() == [
        1.5,
        0.75,
        0.75,
    ]
    values = np.array([10.0, 20, 60])
    assert_allclose(Targets.from_labels(values, bounded=True).encode(values)[:, 0], [0, 0.2, 1])
    coded = torch.from_numpy(Targets.from_labels(values).encode(values))
    assert_allclose(Targets.from_labels(values).decode(coded), values, 1e-6)


def test_a_recipe_makes_a_network_without_an_estimator():
    trials, task = read_trials(X), Classes.from_labels(y)
    recipe, settings = MAttRecipe(), checked_settings(MAttClassifier(n_filters=5))
    asked = Plan("MAtt", Layout.from_trials(trials, 64), task, 0, settings, settings)
    plan = recipe.resolve_settings(asked, TrainingSet.read(trials, y, task))
    network = recipe.network(plan, recipe.preparation(plan))
    assert network.output.in_features == plan.settings.n_segments * 15
    assert asked.settings.n_segments == "auto"
    with pytest.raises(FrozenInstanceError, match="set_params"):
        plan.settings.n_segments = 2


@pytest.mark.parametrize("name", ["ClassicalClassifier", "SpatioTemporalFusionClassifier"])
def test_no_later_edit_reaches_the_plan(name):
    weights = {0: 1, 1: 5}
    model = ClassicalClassifier(sfreq=64) if name.startswith("Classical") else make(name)
    before = describe(model.set_params(class_weight=weights).fit(X, y)).to_dict()
    weights[1] = 2
    model.plan_.values["class_weight"][0] = 3
    model.bands_.clear()
    for settings in (model.plan_.values, model.plan_.requested):
        with pytest.raises(TypeError, match="assignment"):
            settings["remove_hum"] = False
    assert describe(model).to_dict() == before
    assert copy.deepcopy(model.plan_).values == model.plan_.values


def test_the_plan_has_its_own_copy_of_a_modules_arguments():
    def module(n_outputs, sizes):
        layers = torch.nn.Flatten(), torch.nn.LazyLinear(sizes[0]), torch.nn.LazyLinear(n_outputs)
        return torch.nn.Sequential(*layers)

    model = NetworkClassifier(module, module__sizes=(sizes := [3]), max_epochs=1).fit(X, y)
    sizes[0] = 4
    assert describe(model).network.settings["module__sizes"] == [3]


class Witness(Callback):
    def on_epoch_end(self, net, **kwargs):
        assert all(hasattr(net, name) for name in TrainingNet.__annotations__)
        net.history.record("plan", id(net.plan_))
        net.history.record("devices", [net.device, net.get_params()["device"], clone(net).device])


def test_training_changes_neither_the_plan_nor_the_users_device(tmp_path):
    checkpoint = Checkpoint(monitor=None, f_pickle="model.pickle", dirname=tmp_path)
    model = make("MAttClassifier", device="auto", callbacks=[Witness(), checkpoint]).fit(X, y)
    assert model.history[:, "plan"] == [id(model.plan_)] * 2
    # skorch's users send tensors to `net.device`, so a callback reads the resolved one there.
    assert model.history[-1, "devices"] == [str(model.device_), "auto", "auto"]
    assert pickle.loads((tmp_path / "model.pickle").read_bytes()).device == model.device == "auto"


class Faster(MAttClassifier):
    lr = 0.1
    optimizer = torch.optim.SGD
    device = "cpu"


def test_an_attribute_of_a_subclass_is_a_new_default():
    assert (Faster().lr, Faster(lr=0.2).lr, MAttClassifier().lr) == (0.1, 0.2, 3e-3)
    model = clone(Faster(max_epochs=1, lr_schedule="constant", device="auto")).fit(X, y)
    assert isinstance(model.optimizer_, torch.optim.SGD)
    assert pickle.loads(pickle.dumps(model)).optimizer_.param_groups[0]["lr"] == 0.1


def test_every_fitted_part_is_saved():
    model = make("MAttClassifier").fit(X, y).model_
    assert {field.name for field in fields(model)} == {"recipe", "plan", *RECORD_FIELDS}


@every_model
def test_a_preparation_is_whole_in_its_saved_state(name):
    estimator, trials = make(name, max_epochs=0).fit(X, y), read_trials(data(random_state=1)[0])
    twin = estimator.model_.recipe.preparation(estimator.plan_)
    twin.from_state(from_bytes(estimator.__getstate__()["fitted"]).statistics)
    batches = (
        each.transform(trials, CPU).batch(np.arange(9)) for each in (twin, estimator.preparation_)
    )
    torch.testing.assert_close(*batches, rtol=0, atol=0)


def test_a_setting_with_an_off_value_needs_no_preset_entry_and_no_migration():
    assert class_of("SixthClassifier").from_paper("some-dataset").dropout == 0
    estimator = make("SixthClassifier").fit(X, y)
    state = estimator.__getstate__()
    record = from_bytes(state["fitted"])
    del record.requested["dropout"], record.settings["dropout"], state["params"]["dropout"]
    older = make("SixthClassifier")
    older.__setstate__(state | {"fitted": to_bytes(record)})
    assert (record.estimator, older.dropout, older.module_.hidden[2].rate) == (
        "SixthClassifier",
        0,
        0,
    )
    assert_array_equal(older.predict_proba(X), estimator.predict_proba(X))
    record.settings["seventh"] = 1
    with pytest.raises(ValueError, match="'seventh'.*Upgrade"):
        older.__setstate__(state | {"fitted": to_bytes(record)})


def test_a_layer_named_linear_is_not_taken_for_the_linear_path():
    estimator = make("SixthClassifier").fit(X, y)
    estimator.module_.linear = torch.nn.Linear(2, 2)
    before, new = estimator.predict_proba(X), data(random_state=1)
    assert abs(estimator.adapt(*new).predict_proba(X) - before).max() > 0.01


@every_model
def test_predicting_changes_no_attribute(name):
    estimator = make(name).fit(X, y)
    holders = (estimator, estimator.cleaner_, estimator.preparation_)
    before = [{name: id(value) for name, value in vars(each).items()} for each in holders]
    estimator.predict(X[:1])
    assert [{name: id(value) for name, value in vars(each).items()} for each in holders] == before


@every_model
def test_one_trial_is_predicted_under_autocast_as_two_are(name):
    estimator = make(name).fit(X, y)
    with torch.autocast("cpu", torch.bfloat16):
        assert_allclose(output(estimator, X[:1]), output(estimator, X[:2])[:1], atol=5e-3)

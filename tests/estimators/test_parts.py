"""The parts of an estimator work alone, and tools can see its settings."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from riemattn import MAttClassifier
from riemattn.estimators.matt import MAttRecipe
from riemattn.inputs.layout import Layout
from riemattn.inputs.reading import read_trials
from riemattn.inputs.settings import checked_settings
from riemattn.inputs.tasks import Classes, Targets
from riemattn.inputs.training_set import TrainingSet
from riemattn.model.plan import Plan
from riemattn.saving.archive import from_bytes, to_bytes
from tests.estimators.zoo import (
    class_of,
    data,
    every_estimator,
    every_model,
    make,
    output,
)

X, y = data()
CPU = torch.device("cpu")


@every_estimator
def test_few_classes_of_ours_stand_behind_an_estimator(name):
    assert sum(cls.__module__.startswith("riemattn") for cls in class_of(name).__mro__) <= 6


def test_tasks():
    classes = Classes.of(["b", "a", "b"])
    assert classes.encode(np.array(["b", "a"])).tolist() == [1, 0]
    assert classes.weigh(np.array(list("abb")), np.ones(3), "balanced").tolist() == [
        1.5,
        0.75,
        0.75,
    ]
    values = np.array([10.0, 20, 60])
    assert_allclose(Targets.of(values, bounded=True).encode(values)[:, 0], [0, 0.2, 1])
    coded = torch.from_numpy(Targets.of(values).encode(values))
    assert_allclose(Targets.of(values).decode(coded), values, 1e-6)


def test_a_recipe_makes_a_network_without_an_estimator():
    trials, task = read_trials(X), Classes.of(y)
    recipe, settings = MAttRecipe(), checked_settings(MAttClassifier(n_filters=5))
    asked = Plan("MAtt", Layout.of(trials, 64), task, 0, settings, settings)
    plan = recipe.decide(asked, TrainingSet.read(trials, y, task))
    network = recipe.network(plan, recipe.preparation(plan))
    assert network.output.in_features == plan.settings.n_segments * 15
    assert asked.settings.n_segments == "auto"
    with pytest.raises(FrozenInstanceError, match="set_params"):
        plan.settings.n_segments = 2


@every_model
def test_a_preparation_is_whole_in_its_saved_state(name):
    estimator, trials = make(name, max_epochs=0).fit(X, y), read_trials(data(random_state=1)[0])
    twin = estimator.model_.recipe.preparation(estimator.plan_)
    twin.restore(from_bytes(estimator.__getstate__()["fitted"]).statistics)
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

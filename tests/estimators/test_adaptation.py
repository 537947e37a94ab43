import copy
import dataclasses
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from riemattn import ClassicalClassifier, Covariances, FilterBank
from riemattn.deployment import export_program
from riemattn.inputs.totals import RunningTotals
from tests.classical.test_memory import RAW
from tests.estimators.zoo import (
    SFREQ,
    as_epochs,
    data,
    each_task,
    every_model,
    make,
    output,
)

X, y = data(160)
OLD, CALIBRATION, TEST = slice(40), slice(40, 100), slice(100, None)
NEW = X[:, [2, 1, 0, 3]] * np.array([1, 2, 1, 1])[:, None]  # One rhythm has moved, one has grown.


def error(estimator, trials):
    result = output(estimator, trials[TEST])
    return log_loss(y[TEST], result) if result.ndim == 2 else np.mean((result - y[TEST]) ** 2)


@every_model
def test_it_helps_a_new_person_and_harms_no_old_one(name):
    model = make(name, max_epochs=6).fit(X[OLD], y[OLD])
    same = copy.deepcopy(model).adapt(X[CALIBRATION], y[CALIBRATION])
    assert error(same, X) < error(model, X) + 0.01
    before = error(model, NEW)
    assert model.adapt(NEW[CALIBRATION], y[CALIBRATION]) is model
    assert error(model, NEW) < 0.9 * before


@each_task
@pytest.mark.filterwarnings("ignore:The predictions for the unlabelled trials were lopsided")
def test_without_labels_an_offset_is_removed(name):
    model = make(name).fit(X[OLD], y[OLD])
    decoders = model.model_.decoders
    decoders.ensemble.bias[-1] += 5
    model.model_ = dataclasses.replace(model.model_, decoders=decoders)

    def mean(trials):
        return output(model, trials).reshape(len(trials), -1)[:, -1].mean()

    assert mean(X[TEST]) > 0.75
    model.adapt(X[CALIBRATION])
    assert mean(X[CALIBRATION]) == pytest.approx(y[OLD].mean(), abs=0.06)


def test_trials_of_one_class_do_not_teach_that_it_is_the_only_one():
    model, rest = make("MAttClassifier").fit(X[OLD], y[OLD]), y[CALIBRATION] == 0
    before = model.predict_proba(X[TEST])
    model.adapt(X[CALIBRATION][rest], y[CALIBRATION][rest])
    assert abs(model.predict_proba(X[TEST]) - before).mean() < 0.05


def test_a_refusal_changes_nothing():
    model = make("MAttClassifier").fit(X[OLD], y[OLD])
    before = model.predict_proba(X)
    with pytest.raises(ValueError, match="the model's classes"):
        model.adapt(X, y + 1)
    model.model_ = dataclasses.replace(model.model_, totals=RunningTotals())  # As in format 2.
    with pytest.raises(ValueError, match="Pass `y`"):
        model.adapt(X)
    assert_allclose(model.predict_proba(X), before)


@pytest.mark.parametrize("step", [Covariances(), FunctionTransformer(lambda X: 1e6 * X)])
@config_context(enable_metadata_routing=True)
def test_a_target_that_skipped_the_transformers_is_not_used(step):
    target = {"X_target_labeled": NEW[CALIBRATION], "y_target_labeled": y[CALIBRATION]}
    pipeline = make_pipeline(step, make("MAttClassifier"))
    plain = pipeline.fit(X[OLD], y[OLD]).predict_proba(NEW)
    with pytest.warns(UserWarning, match="not adapted.*transform_input"):
        assert_allclose(pipeline.fit(X[OLD], y[OLD], **target).predict_proba(NEW), plain)
    pipeline.set_params(transform_input=["X_target_labeled"]).fit(X[OLD], y[OLD], **target)
    assert abs(pipeline.predict_proba(NEW) - plain).max() > 0.05


def people(n_people=4, n_trials=40):
    """Each has their own gains on the channels."""
    person = np.arange(n_people * n_trials) // n_trials
    trials, labels = data(len(person))
    return (
        trials * np.exp(np.random.default_rng(1).normal(size=(n_people, 4, 1)))[person],
        labels,
        person,
    )


@pytest.mark.parametrize(
    "step", ["passthrough", Covariances(), FilterBank([[4, 11], [11, 15]], sfreq=SFREQ)]
)
@pytest.mark.filterwarnings("ignore:With fewer than 4 groups")
def test_aligning_gives_a_new_person_the_covariance_of_the_others(step):
    trials, labels, person = people()
    trials = make_pipeline(step).fit_transform(trials)
    model = ClassicalClassifier(sfreq=SFREQ, align=True, **RAW)
    model.fit(trials[:120], labels[:120], groups=person[:120]).adapt(trials[120:140])
    layout, alignment = model.layout_, model.model_.alignment
    aligned = model.model_.clean(model.read_trials(trials[120:140]))
    assert abs(model.model_.calibration.map - np.eye(4)).max() > 0.5
    again = alignment.compute_map(aligned, layout, np.eye(2)[labels[120:140]], model.model_.moments)
    assert_allclose(again - np.eye(4), 0, atol=0.3)
    assert model.score(trials[140:], labels[140:]) > 0.85
    assert_allclose(
        model.predict_proba(trials[140:])[:1], model.predict_proba(trials[140:141]), atol=1e-4
    )


@pytest.mark.filterwarnings("ignore:With fewer than 4 groups")
def test_each_epochs_of_a_list_is_a_group_and_pure_groups_are_mentioned():
    trials, labels, person = people(2)
    model = ClassicalClassifier(sfreq=SFREQ, align=True)
    expected = model.fit(trials, labels, groups=person).predict_proba(trials)
    runs = [as_epochs(trials[person == each]) for each in range(2)]
    assert_allclose(model.fit(runs, labels).predict_proba(trials), expected, atol=1e-5)
    with pytest.warns(UserWarning, match="`align` removes"):
        model.fit(trials, np.arange(80) // 20 % 2, groups=np.arange(80) // 20)


@each_task
@pytest.mark.filterwarnings("ignore:The predictions for the unlabelled trials were lopsided")
@pytest.mark.filterwarnings("ignore:A group or a calibration is left unaligned")
@pytest.mark.filterwarnings("ignore:The unlabelled trials seem to be of one class")
def test_trial_by_trial_is_one_call_and_the_next_person_starts_afresh(name):
    model = make(name, align=True).fit(X[OLD], y[OLD])
    before = output(model, NEW[TEST])
    together = output(model.adapt(NEW[40:50], y[40:50]), NEW[TEST])
    assert abs(together - before).max() > 0.1
    assert_allclose(output(model.reset_adaptation(), NEW[TEST]), before)
    model.adapt(NEW[40:43])  # They get their labels later.
    for row in range(40, 50):
        model = pickle.loads(pickle.dumps(model)) if row == 45 else model
        model.adapt(NEW[[row]], y[[row]])
    assert_allclose(output(model, NEW[TEST]), together, atol=1e-4)


def test_a_persons_own_trials_win_as_they_grow():
    model = ClassicalClassifier(sfreq=SFREQ).fit(X[OLD], y[OLD])
    assert model.adapt(X[40:42], y[40:42]).score(X[TEST], y[TEST]) > 0.9
    model.reset_adaptation().adapt(X[CALIBRATION], 1 - y[CALIBRATION])
    assert model.score(X[TEST], 1 - y[TEST]) > 0.9
    assert model.partial_fit(X[100:110], y[100:110]).score(X[110:], 1 - y[110:]) > 0.9


@pytest.mark.parametrize(
    "name", ["MAttClassifier", "SpatioTemporalFusionClassifier", "SPDTransNetClassifier"]
)
def test_another_unit_leaves_the_model_as_it_was(name):
    model = make(name).fit(X[OLD], y[OLD])
    before = model.predict_proba(X)
    with pytest.warns(UserWarning, match="another unit.*changed nothing"):
        model.adapt(1e6 * X[CALIBRATION], y[CALIBRATION])
    assert_allclose(model.predict_proba(X), before)


def test_an_exported_program_has_the_calibration():
    model = ClassicalClassifier(sfreq=SFREQ, align=True, **RAW).fit(X[OLD], y[OLD])
    model.adapt(NEW[CALIBRATION], y[CALIBRATION])
    exported = export_program(model).module()(torch.from_numpy(NEW[:5]))
    assert_allclose(exported, model.predict_proba(NEW[:5]), atol=1e-4)


@pytest.mark.filterwarnings("ignore:The predictions for the unlabelled trials were lopsided")
def test_unlabelled_trials_that_come_with_the_fit_are_adapted_to():
    model = ClassicalClassifier(sfreq=SFREQ, align=True)
    expected = model.fit(X[OLD], y[OLD]).adapt(NEW[CALIBRATION]).predict_proba(NEW)
    assert_allclose(
        model.fit(X[OLD], y[OLD], X_target_unlabeled=NEW[CALIBRATION]).predict_proba(NEW), expected
    )

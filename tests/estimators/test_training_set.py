"""Weights, repeated trials, groups and warm fits mean the same to every part of a model."""

import copy
import pickle

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import is_classifier
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.utils.class_weight import compute_sample_weight
from skorch.dataset import ValidSplit

from riemattn import Covariances, EpochSequence, WindowedClassifier
from tests.estimators.zoo import (
    SFREQ,
    as_epochs,
    data,
    each_preparation,
    each_task,
    every_classifier,
    every_model,
    make,
    output,
)

X, y = data(96)
OLD, NEW, TEST = slice(32), slice(32, 64), slice(64, None)


@every_model
def test_integer_weights_act_like_repeated_trials(name):
    rng = np.random.default_rng(len(name))
    counts = rng.integers(0, 4, 32)
    expected = output(make(name).fit(X[OLD], y[OLD], counts), X[TEST])
    adjacent = np.repeat(np.arange(32), counts)
    copies = np.repeat(np.arange(32), (counts - 1).clip(0))
    appended = np.r_[np.flatnonzero(counts), rng.permutation(copies)]
    for rows in (adjacent, appended):
        assert_allclose(output(make(name).fit(X[rows], y[rows]), X[TEST]), expected, atol=1e-6)


@every_classifier
def test_shuffled_copies_of_noise_earn_no_confidence(name):
    """Shuffling changes which trials share a fold, so the result is not the same to the digit."""
    rng, labels = np.random.default_rng(0), np.arange(140) % 2
    noise, rows = rng.normal(size=(140, 4, 96)), rng.permutation(np.arange(160) % 40)
    model = make(name, linear_share=1, max_epochs=0).fit(noise[rows], labels[rows])
    assert model.predict_proba(noise[40:]).max(1).mean() < 0.65


@pytest.mark.parametrize(
    ("name", "class_weight"),
    [("MAttClassifier", "balanced"), ("SpatioTemporalFusionClassifier", {0: 1, 1: 5})],
)
def test_class_weight_is_the_equal_sample_weight_after_any_calls(name, class_weight):
    rng = np.random.default_rng(len(name))
    by_class, by_trial = make(name, class_weight=class_weight), make(name, class_weight=None)
    for call in ["partial_fit", *rng.permutation(["partial_fit", "labelled", "unlabelled"])]:
        rows = np.r_[
            rng.choice(np.flatnonzero(y == 0), 12, False), rng.choice(np.flatnonzero(y), 4, False)
        ]
        if call == "partial_fit":
            by_class.partial_fit(X[rows], y[rows])
            weights = compute_sample_weight(class_weight, y[rows])
            by_trial.partial_fit(X[rows], y[rows], sample_weight=weights)
        else:
            for each in (by_class, by_trial):
                each.adapt(X[rows], y[rows] if call == "labelled" else None)
        assert_allclose(by_trial.predict_proba(X), by_class.predict_proba(X), atol=1e-3)


@each_preparation
def test_no_calls_on_the_same_noise_change_the_classical_path(name):
    noise, labels = np.random.default_rng(0).normal(size=(60, 4, 96)), np.arange(60) % 2
    model = make(name, linear_share=1, max_epochs=0).fit(noise[:30], labels[:30])
    expected = output(model, noise[30:])
    model = pickle.loads(pickle.dumps(model)).partial_fit(noise[:30], labels[:30])
    with pytest.warns(UserWarning, match="`adapt` changed nothing"):
        model.adapt(noise[:20], labels[:20])
    model.set_params(warm_start=True).fit(noise[29::-1], labels[29::-1])
    assert_allclose(output(model, noise[30:]), expected, atol=1e-6)


@each_preparation
def test_later_trials_count_by_their_weight_beside_the_earlier_ones(name):
    model = make(name, max_epochs=6).fit(X[OLD], y[OLD])
    before = output(model, X[TEST])
    light, heavy = (
        output(
            copy.deepcopy(model).partial_fit(X[NEW], 1 - y[NEW], None, np.full(32, weight)), X[TEST]
        )
        for weight in (1e-6, 1e3)
    )
    assert_allclose(light, before, atol=1e-3)
    assert np.corrcoef(heavy.ravel(), before.ravel())[0, 1] < 0


@each_preparation
def test_negligible_trials_reach_no_learner(name):
    trials, labels = np.r_[X[OLD], 50 * X[NEW]], np.r_[y[OLD], 1 - y[NEW]]
    model = make(name).fit(trials, labels, np.repeat([1, 1e-6], 32))
    assert_allclose(
        output(model, X[TEST]), output(make(name).fit(X[OLD], y[OLD]), X[TEST]), atol=1e-4
    )


@pytest.mark.parametrize("name", ["MAttClassifier", "BiMAClassifier"])
def test_a_first_block_of_one_class_leaves_no_bias(name):
    first = y[OLD] == 0
    model = make(name).partial_fit(X[OLD][first], y[OLD][first], classes=[0, 1])
    model.partial_fit(X[NEW], y[NEW])
    assert_allclose(model.mean_design_[1], y[NEW].sum() / (32 + first.sum()))
    assert model.score(X[TEST], y[TEST]) > 0.8
    assert model.adapt(X[TEST]).score(X[TEST], y[TEST]) > 0.8


def people():
    """Twelve people with arbitrary labels, whose trials come in no order."""
    rng, person = np.random.default_rng(0), np.arange(120) % 12
    trials = rng.normal(size=(12, 4, 4))[person] @ rng.normal(size=(120, 4, 64))
    return trials, person % 2, person


@each_preparation
def test_a_group_stays_on_one_side_of_the_inner_folds(name):
    trials, labels, person = people()
    blind, told = (
        make(name, max_epochs=0)
        .fit(trials, labels, **given)
        .model_.decoders.ensemble.scores["power"]
        for given in ({}, {"groups": person})
    )
    assert told < blind - 0.2


@pytest.mark.parametrize("argument", ["groups", "subjects"])
def test_a_group_stays_on_one_side_of_the_validation_split(argument):
    trials, labels, person = people()
    seen = {}
    model = make("MAttClassifier", validation_fraction=0.3, max_epochs=1)
    original = model.get_split_datasets
    model.get_split_datasets = lambda *args: seen.setdefault("sets", original(*args))
    model.fit(trials, labels, **{argument: person})
    train, valid = (set(person[each.data.trials.rows]) for each in seen["sets"])
    assert (len(train), len(valid), train & valid) == (8, 4, set())


@pytest.mark.filterwarnings("ignore:The channels .* are flat")
def test_groups_are_routed_to_the_model_and_to_its_splitter():
    trials, labels, person = people()
    model = make_pipeline(make("MAttClassifier", train_split=ValidSplit(GroupKFold(4))))
    with config_context(enable_metadata_routing=True):
        options = {"cv": GroupKFold(3), "params": {"groups": person}, "return_estimator": True}
        fitted = cross_validate(model, trials, labels, **options)["estimator"][0][-1]
    assert sum(fitted.history[0, "batches", :, "valid_batch_size"]) == 20


def test_a_splitter_that_knows_no_groups_still_works_and_gets_no_copies():
    def without_groups(dataset, labels):
        return ValidSplit(4)(dataset)

    rows = np.r_[np.arange(28), np.arange(4)]
    model = make("MAttClassifier", train_split=without_groups).fit(X[rows], y[rows], groups=rows)
    assert sum(model.history[0, "batches", :, "valid_batch_size"]) == 4


@pytest.mark.parametrize(
    "wrap", [lambda each: each, lambda each: make_pipeline(Covariances(), each)]
)
@pytest.mark.filterwarnings("ignore:Too few groups or recordings")
def test_windows_of_one_recording_are_not_on_both_sides(wrap):
    rng, labels = np.random.default_rng(0), np.arange(16) % 2
    recordings = [rng.normal(size=(6, 6)) @ rng.normal(size=(6, 64 * 8)) for _ in labels]
    inner = wrap(make("MAttClassifier", validation_fraction=0.25, max_epochs=10))
    fitted = WindowedClassifier(inner, window=1).fit(recordings, labels).estimator_
    assert (fitted[-1] if hasattr(fitted, "steps") else fitted).history[-1, "valid_acc"] < 0.85
    with pytest.warns(UserWarning, match="validation scores will be too high"):
        WindowedClassifier(inner, window=1).fit(recordings, labels, groups=labels)


def runs_with_bad_channels():
    runs = [as_epochs(X[16 * index : 16 * index + 16]) for index in range(3)]
    for index, run in enumerate(runs):
        run.info["bads"] = [f"E{index}"]
    return runs


@each_preparation
def test_a_channel_that_is_bad_in_some_runs_is_repaired_in_those(name):
    model = make(name).fit(runs_with_bad_channels(), y[:48])
    assert model.ch_names_ == ["E0", "E1", "E2", "E3"]
    assert model.score(as_epochs(X[TEST]), y[TEST]) > (0.85 if is_classifier(model) else 0.4)


@pytest.mark.parametrize(
    "read",
    [
        lambda runs: make("MAttClassifier", repair_channels=False).fit(runs, y[:48]),
        Covariances().fit,
        EpochSequence,
    ],
)
def test_channels_that_are_left_out_are_named(read):
    with pytest.warns(UserWarning, match=r"\['E0', 'E1', 'E2'\].*left out; 1 remain"):
        read(runs_with_bad_channels())


@each_task
def test_a_fit_that_fails_in_adapting_leaves_the_model_as_it_was(name):
    model = make(name).fit(X[OLD], y[OLD])
    before = output(model, X[TEST])
    with pytest.raises(ValueError, match="inconsistent numbers"):
        model.fit(X[OLD], 1 - y[OLD], X_target_labeled=X[NEW], y_target_labeled=[0, 1])
    assert_allclose(output(model, X[TEST]), before)


def test_epochs_are_scored_by_the_kind_of_label_that_was_trained_on():
    events = np.column_stack([np.arange(96), np.zeros(96, int), y + 1])
    info = mne.create_info(4, SFREQ, "eeg")
    epochs = mne.EpochsArray(X, info, events, event_id={"left": 1, "right": 2})
    model = make("MAttClassifier")
    for trials in (epochs[OLD], X[OLD]):
        assert model.fit(trials, y[OLD] + 1).score(epochs[TEST]) == model.score(
            X[TEST], y[TEST] + 1
        )
    for other_labels in (y[OLD], 2 - y[OLD]):
        with pytest.raises(ValueError, match="Pass `y`"):
            model.fit(epochs[OLD], other_labels).score(epochs[TEST])

"""Where the parts of an estimator meet: resuming, copying, saving, reading y, and threads."""

import copy
import pickle
import stat
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from skorch.callbacks import Checkpoint, LoadInitState

from riemattn import ClassicalClassifier, ClassicalRegressor, Cleaner, MAttClassifier
from riemattn.inspection import attention_weights, describe, embed
from tests.estimators.zoo import SFREQ, data, each_task, make, output

X, y = data()


def resumable(name, folder):
    checkpoint = Checkpoint(monitor=None, dirname=folder)
    return make(name, callbacks=[checkpoint, LoadInitState(checkpoint)])


@each_task
@pytest.mark.parametrize("other", [np.random.default_rng(0).permutation(y), 1 - y])
def test_a_checkpoint_of_other_labels_is_refused(name, other, tmp_path):
    resumable(name, tmp_path).fit(X, y)
    with pytest.raises(ValueError, match="checkpoint.*labels"):
        resumable(name, tmp_path).fit(X, other)


def test_a_checkpoint_survives_rounding_in_the_trials(tmp_path):
    first = resumable("MAttClassifier", tmp_path).fit(X, y)
    second = resumable("MAttClassifier", tmp_path).fit(X * (1 + 1e-12), y)
    assert_allclose(second.predict_proba(X), first.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize(
    ("word", "given"),
    [
        ("weights", {"sample_weight": 1 + np.arange(24) % 3}),
        ("groups", {"groups": np.arange(24) // 6}),
    ],
)
def test_a_checkpoint_of_other_weights_or_groups_is_mentioned(word, given, tmp_path):
    resumable("MAttClassifier", tmp_path).fit(X, y)
    with pytest.warns(UserWarning, match=f"checkpoint.*{word}"):
        resumable("MAttClassifier", tmp_path).fit(X, y, **given)


class WithThreshold:
    def fit(self, X, y):
        self.threshold_ = 0.7
        return super().fit(X, y)


class ThresholdedNetwork(WithThreshold, MAttClassifier):
    def initialize_module(self):
        self.extra_ = torch.nn.Linear(2, 2)
        return super().initialize_module()


class ThresholdedDecoders(WithThreshold, ClassicalClassifier):
    pass


@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_keeps_what_a_subclass_has_learned(twin_of):
    assert twin_of(ThresholdedDecoders().fit(X, y)).threshold_ == 0.7
    network = ThresholdedNetwork(max_epochs=1).fit(X, y)
    twin = twin_of(network)
    assert twin.threshold_ == 0.7
    assert torch.equal(twin.extra_.weight, network.extra_.weight)
    assert any(twin.extra_.weight is each for each in twin.optimizer_.param_groups[0]["params"])


@pytest.mark.parametrize(
    "classes",
    [
        np.array(["left", "right"], np.dtypes.StringDType()),
        np.array(["left", "right"], object),
        np.array([b"left", b"right"]),
        np.array(["2020-01-01", "2021-01-01"], "datetime64[D]"),
        np.array([1, 2], "timedelta64[s]"),
        np.array([False, True]),
        np.array([1, 2], np.longdouble),
    ],
    ids=lambda classes: str(classes.dtype),
)
def test_labels_of_any_type_load_again(classes, tmp_path):
    model = ClassicalClassifier().fit(X, classes[y])
    model.save_params(tmp_path / "model.pt")
    loaded = ClassicalClassifier().load_params(tmp_path / "model.pt")
    assert loaded.classes_.dtype == model.classes_.dtype
    assert_array_equal(loaded.predict(X), classes[y])


@pytest.mark.parametrize("cls", [ClassicalClassifier, ClassicalRegressor])
def test_a_classical_estimator_loads_with_its_settings(cls, tmp_path):
    model = cls(sfreq=SFREQ, decoders="power", remove_hum=False).fit(X, y)
    model.save_params(tmp_path / "model.pt")
    loaded = cls().load_params(tmp_path / "model.pt")
    assert loaded.get_params() == model.get_params()
    assert_array_equal(output(loaded, X), output(model, X))
    with pytest.raises(ValueError, match=cls.__name__):
        MAttClassifier().load_params(tmp_path / "model.pt")


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_again_keeps_the_permissions(mode, tmp_path):
    (path := tmp_path / "model.pt").touch()
    path.chmod(mode)
    ClassicalClassifier().fit(X, y).save_params(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode


@pytest.mark.parametrize("read", [lambda *given: attention_weights(*given)["attention"], embed])
def test_threads_get_the_insides_of_their_own_trials(read):
    model, parts = make("MAttClassifier").fit(X, y), np.split(X, 8) * 8
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda part: read(model, part), parts))
    for part, found in zip(parts, together, strict=True):
        assert_allclose(found, read(model, part), atol=1e-5)


@pytest.mark.parametrize("cls", [ClassicalRegressor, ClassicalClassifier])
def test_a_missing_time_is_no_target(cls):
    times = (300 + 100 * y).astype("timedelta64[ms]")
    times[3] = np.timedelta64("NaT")
    with pytest.raises(ValueError, match="`y`.*trial 3"):
        cls().fit(X, times)


def test_a_cleaner_takes_the_targets_that_the_regressor_takes():
    targets = np.random.default_rng(0).normal(size=len(X))
    from_table, plain = (Cleaner(SFREQ).fit(X, each) for each in (targets.astype(object), targets))
    assert from_table.findings_ == plain.findings_


def test_single_samples_are_explained():
    with pytest.raises(ValueError, match="sliding"):
        ClassicalClassifier().fit(X[..., 0], y)


def test_a_preset_at_another_rate_is_not_called_published():
    model = MAttClassifier.from_paper("bcic-iv-2a", sfreq=500, expected_sfreq=None, max_epochs=1)
    assert describe(model.fit(X, y)).network.departures["sfreq"] == [500, 128]


def test_a_description_has_the_class_weights_and_claims_no_folds_that_were_not():
    model = ClassicalClassifier(class_weight={0: 10, 1: 1})
    weighted = describe(model.fit(X, y))
    assert weighted.to_dict()["decoders"]["class_weight"] == {"0": 10, "1": 1}
    assert "Cross-validation" in str(weighted)
    assert "class_weight" in str(weighted)
    assert "Cross-validation" not in str(describe(model.fit(X[:2], [0, 1])))

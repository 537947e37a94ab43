import copy
import io
import itertools
import pickle

import joblib
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from skorch.exceptions import DeviceWarning

import riemattn
from tests.estimators.zoo import (
    CLASSIFIERS,
    REGRESSORS,
    as_epochs,
    class_of,
    clean_output,
    data,
    each_preparation,
    make,
    output,
)

X, y = data()


def through_joblib(estimator):
    joblib.dump(estimator, buffer := io.BytesIO())
    return joblib.load(io.BytesIO(buffer.getvalue()))


WAYS = [lambda e: pickle.loads(pickle.dumps(e)), through_joblib, copy.deepcopy]


@pytest.mark.parametrize(
    ("name", "duplicate"), list(zip(CLASSIFIERS[1::2] + REGRESSORS[::2], itertools.cycle(WAYS)))
)
def test_a_copy_predicts_and_trains_alike(name, duplicate):
    original = duplicate(make(name, optimizer__eps=1e-6, device="auto")).fit(as_epochs(X), y)
    twin = duplicate(original)
    assert twin.get_params() == original.get_params()
    assert (twin.history, twin.ch_names_) == (original.history, original.ch_names_)
    assert_array_equal(output(twin, X), output(original, X))
    assert_allclose(
        output(twin.partial_fit(X, y), X), output(original.partial_fit(X, y), X), atol=1e-6
    )


@pytest.mark.parametrize(
    ("name", "use_safetensors"),
    list(zip(CLASSIFIERS[::2] + REGRESSORS[1::2], itertools.cycle([False, True]))),
)
def test_one_file_carries_the_model(name, use_safetensors, tmp_path):
    original = make(name).fit(X, y)
    original.save_params(tmp_path / "model", use_safetensors=use_safetensors)
    loaded = class_of(name)(lr=0.5, device="cpu").load_params(
        tmp_path / "model", use_safetensors=use_safetensors
    )
    assert_array_equal(output(loaded, X), clean_output(name))
    assert loaded.get_params() == original.get_params() | {"lr": 0.5, "random_state": None}


@pytest.mark.parametrize(
    "classes",
    [np.array(["z", "é"]), np.array(["a", "b"], object), np.array([False, True]), np.int8([3, 7])],
)
def test_labels_keep_their_type(classes):
    make("MAttClassifier").fit(X, classes[y]).save_params(buffer := io.BytesIO())
    loaded = riemattn.MAttClassifier().load_params(io.BytesIO(buffer.getvalue()))
    assert_array_equal(loaded.classes_, classes, strict=True)


@each_preparation
def test_a_pickle_holds_no_live_module(name):
    modules = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Watching(io.BytesIO(pickle.dumps(make(name).fit(X, y)))).load()
    own = {module for module in modules if module.startswith(("riemattn", "skorch", "tests"))}
    assert own == {class_of(name).__module__}
    assert b"torch._utils" not in pickle.dumps(
        make(name).fit(X, y).__getstate__() | {"fitted": None}
    )


def test_a_bad_setting_made_after_the_fit_does_not_lose_the_model():
    estimator = make("MAttClassifier").fit(X, y).set_params(optimizer__typo=1, n_filters=-1)
    loaded = pickle.loads(pickle.dumps(estimator))
    assert loaded.get_params() == estimator.get_params()
    assert_array_equal(output(loaded, X), clean_output("MAttClassifier"))


def test_a_model_from_a_missing_gpu_loads_on_the_cpu():
    content = pickle.dumps(make("MAttClassifier").fit(X, y).set_params(device="cuda:99"))
    with pytest.warns(DeviceWarning):
        loaded = pickle.loads(content)
    assert_array_equal(output(loaded, X), clean_output("MAttClassifier"))


def resaved(change):
    def damage(content):
        tensors = torch.load(io.BytesIO(content))
        torch.save(tensors | change(tensors), buffer := io.BytesIO())
        return buffer.getvalue()

    return damage


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-300], "damaged"),
        (lambda content: b"", "damaged"),
        (lambda content: pickle.dumps({"weight": 1}), "damaged"),
        (resaved(lambda tensors: {"3": tensors["3"] + 1}), "checksum"),
        (resaved(lambda tensors: {"format_version": torch.tensor(99)}), "version 99.*Upgrade"),
    ],
)
@pytest.mark.filterwarnings("ignore:Detected pickle protocol")
def test_unreadable_files_are_refused_and_lose_nothing(damage, message):
    estimator = make("MAttClassifier").fit(X, y)
    estimator.save_params(buffer := io.BytesIO())
    with pytest.raises(ValueError, match=message):
        estimator.load_params(io.BytesIO(damage(buffer.getvalue())))
    assert_array_equal(output(estimator, X), clean_output("MAttClassifier"))
    state = estimator.__getstate__()
    with pytest.raises(ValueError, match=message):
        make("MAttClassifier").__setstate__(state | {"fitted": damage(state["fitted"])})


def test_a_foreign_checkpoint_that_has_a_format_version_is_refused(tmp_path):
    torch.save({"format_version": 3, "model": {"weight": torch.zeros(1)}}, tmp_path / "other.pt")
    with pytest.raises(ValueError, match="damaged, or is not a riemattn model"):
        riemattn.ClassicalClassifier().load_params(tmp_path / "other.pt")


def test_another_models_file_is_refused(tmp_path):
    make("MAttClassifier").fit(X, y).save_params(tmp_path / "model")
    with pytest.raises(ValueError, match="holds a MAttClassifier"):
        riemattn.MAttRegressor().load_params(tmp_path / "model")


def test_a_failed_save_keeps_the_old_file(tmp_path):
    estimator, path = make("MAttClassifier").fit(X, y), tmp_path / "history.json"
    estimator.save_params(f_history=path)
    before = path.read_text()
    estimator.history.record("unsaveable", object())
    with pytest.raises(TypeError):
        estimator.save_params(f_history=path)
    assert path.read_text() == before
    assert list(tmp_path.iterdir()) == [path]

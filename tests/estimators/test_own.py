"""An estimator for any module."""

import copy
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from skorch.callbacks import Checkpoint, LoadInitState
from torch.nn.utils.parametrizations import orthogonal

from riemattn import Covariances, NetworkClassifier, NetworkRegressor, inspection, nn
from riemattn.deployment import export_program
from tests.estimators.zoo import SFREQ, as_epochs, data, make, output
from tests.saved.pin import Stop

X, y = data(60)
QUICK = {"max_epochs": 8, "batch_size": 8, "lr": 0.02, "random_state": 0, "device": "cpu"}


class Blocks(torch.nn.Sequential):
    def __init__(self, n_channels, n_outputs, depth=1, activation=torch.nn.Identity):
        super().__init__(
            nn.SegmentCovariances(2),
            *(nn.SPDAttention(n_channels, n_channels, 0.5) for _ in range(depth)),
            nn.TangentVectors(),
            torch.nn.Flatten(),
            orthogonal(torch.nn.Linear(n_channels * (n_channels + 1), 8)),
            activation(),
            torch.nn.Dropout(0.1),
            torch.nn.Linear(8, n_outputs),
        )


def fitted(module=Blocks, **settings):
    return NetworkClassifier(module, **QUICK | settings).fit(X[:40], y[:40])


def test_the_module_learns_by_itself_from_epochs_and_any_labels():
    labels = np.array(["left", "right"])[y]
    model = NetworkClassifier(Blocks, **QUICK).fit(as_epochs(X[:40]), labels[:40])
    assert model.score(as_epochs(X[40:]), labels[40:]) > 0.85
    assert (model.model_.decoders, model.cleaner_.remedies_) == (None, None)
    assert NetworkRegressor(Blocks, **QUICK).fit(X[:40], 5 + y[:40]).score(X[40:], 5 + y[40:]) > 0.5


def test_it_is_given_the_sizes_that_it_takes():
    given = {}

    def build(n_chans, n_times, n_outputs, sfreq, scale=1):
        given.update(n_chans=n_chans, n_times=n_times, sfreq=sfreq, scale=scale)
        return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.LazyLinear(n_outputs))

    fitted(build, sfreq=SFREQ, module__scale=3, max_epochs=0)
    assert given == {"n_chans": 4, "n_times": 96, "sfreq": SFREQ, "scale": 3}
    with pytest.raises(ValueError, match="sampling rate"):
        fitted(build)


def test_a_search_reaches_the_module():
    search = GridSearchCV(
        NetworkClassifier(Blocks, **QUICK | {"max_epochs": 1}), {"module__depth": [2]}, cv=2
    )
    model = search.fit(X, y).best_estimator_
    assert list(inspection.attention_weights(model, X)) == ["1.attention", "2.attention"]
    assert "module__depth=2" in str(inspection.describe(model))
    assert '"module": "Blocks"' in json.dumps(inspection.describe(model).to_dict())


def test_torchs_own_dropout_is_seeded_in_threads_and_after_a_resume(tmp_path):
    before, expected = torch.get_rng_state(), fitted().predict_proba(X)
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(5)
    with ThreadPoolExecutor(2) as pool:
        for model in pool.map(lambda _: fitted(), range(2)):
            assert_array_equal(model.predict_proba(X), expected)
    fitted(callbacks=[Stop(monitor=None, dirname=tmp_path)])
    resuming = [LoadInitState(Checkpoint(monitor=None, dirname=tmp_path))]
    assert_allclose(fitted(callbacks=resuming).predict_proba(X), expected, atol=1e-5)


@pytest.mark.parametrize("is_instance", [False, True])
def test_a_module_with_parametrisations_pickles_and_trains_on(is_instance):
    module = Blocks(4, 2) if is_instance else Blocks
    first = copy.deepcopy(module.state_dict()) if is_instance else {}
    model = fitted(module)
    twin = pickle.loads(pickle.dumps(model))
    assert_array_equal(twin.predict_proba(X), model.predict_proba(X))
    assert_allclose(*(output(each.partial_fit(X, y), X) for each in (twin, model)), atol=1e-5)
    assert_allclose(*(output(each.fit(X, y), X) for each in (twin, model)), atol=1e-5)
    for name, weight in first.items():
        assert torch.equal(module.state_dict()[name], weight)


def test_a_file_opens_with_its_own_module_and_no_other(tmp_path):
    model, path = fitted(module__depth=2, module__activation=torch.nn.ELU), tmp_path / "model.pt"
    model.save_params(path)
    loaded = NetworkClassifier(Blocks, module__activation=torch.nn.ELU).load_params(path)
    assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    others = [nn.MAtt, Blocks, None]
    for other in [
        *map(NetworkClassifier, others),
        copy.deepcopy(loaded).set_params(module__depth=1),
    ]:
        with pytest.raises(ValueError, match="another module"):
            other.load_params(path)
    with pytest.raises(ValueError, match="module__depth"):
        model.set_params(module__depth=3).partial_fit(X, y)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(X), loaded.predict_proba(X))


def test_cleaning_decoders_inspection_and_export_work_on_request():
    model = fitted(sfreq=SFREQ, linear_share="auto", repair_channels=True)
    assert model.decoder_weights_["power"] > 0.5
    assert inspection.embed(model, X).shape == (60, 8)
    assert inspection.saliency(model, X[:4]).any()
    assert model.adapt(X[40:50], y[40:50]).score(X[50:], y[50:]) > 0.8
    plain = fitted()
    exported = export_program(plain).module()(torch.from_numpy(X[:3]))
    assert_allclose(exported, plain.predict_proba(X[:3]), atol=1e-4)


def test_matrices_reach_the_module_as_matrices():
    layers = nn.TangentVectors(), torch.nn.Linear(10, 2)
    model = make_pipeline(Covariances(), NetworkClassifier(torch.nn.Sequential(*layers), **QUICK))
    assert model.fit(X[:40], y[:40]).score(X[40:], y[40:]) > 0.85


def test_refusals():
    with pytest.raises(ValueError, match=r"\(2, 2\).*it gave \(2, 384\)"):
        fitted(torch.nn.Flatten)
    with pytest.raises(ValueError, match="`module` must be"):
        fitted(None)
    convolution = torch.nn.Sequential(torch.nn.Conv1d(4, 2, 96), torch.nn.Flatten())
    with pytest.raises(ValueError, match="torch.nn.Linear"):
        inspection.embed(fitted(convolution), X)


def test_each_part_of_a_fitted_model_gives_its_own_answer():
    model = make("MAttClassifier").fit(X, y)
    share, alone = model.linear_share_, make("MAttClassifier", linear_share=0).fit(X, y)
    network, decoders = (model.with_share(each).forward(X) for each in (0, 1))
    assert_allclose(network, alone.forward(X), atol=1e-5)
    assert_allclose(model.forward(X), (1 - share) * network + share * decoders, atol=1e-4)
    with pytest.raises(ValueError, match="no classical decoders"):
        alone.with_share(0.5)


@pytest.mark.parametrize(
    ("package", "name"),
    [
        ("braindecode", "EEGNet"),
        ("braindecode", "ShallowFBCSPNet"),
        ("spd_learn", "SPDNet"),
        ("spd_learn", "TSMNet"),
    ],
)
@pytest.mark.filterwarnings("ignore:subspacedim is None")
def test_the_models_of_other_libraries(package, name):
    module = getattr(pytest.importorskip(f"{package}.models"), name)
    trials, labels = data(100, n_times=128)
    model = NetworkClassifier(module, sfreq=SFREQ, **QUICK | {"max_epochs": 20}).fit(
        trials[:70], labels[:70]
    )
    assert pickle.loads(pickle.dumps(model)).score(trials[70:], labels[70:]) > 0.8


def test_our_layers_mix_with_spd_learns():
    theirs = pytest.importorskip("spd_learn.modules")
    layers = [nn.SegmentCovariances(2), nn.SPDAttention(4, 4), theirs.BiMap(4, 3), theirs.ReEig()]
    module = torch.nn.Sequential(
        *layers, nn.TangentVectors(), torch.nn.Flatten(), torch.nn.Linear(12, 2)
    )
    assert pickle.loads(pickle.dumps(fitted(module))).score(X[40:], y[40:]) > 0.8

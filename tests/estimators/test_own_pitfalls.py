"""Modules of the user's own that could give wrong numbers, or misleading errors."""

import copy
import io
import pickle

import mne
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from riemattn import NetworkClassifier, NetworkRegressor, inspection, nn
from riemattn.datasets import make_raw
from tests.estimators.zoo import SFREQ, data

X, y = data(48)


def tangent(n_outputs, ending=None):
    layers = nn.SegmentCovariances(), nn.TangentVectors(), torch.nn.Flatten()
    endings = {None: [], "softmax": [torch.nn.Softmax(1)], "in prediction": [SoftmaxInPrediction()]}
    return torch.nn.Sequential(*layers, torch.nn.LazyLinear(n_outputs), *endings[ending])


def attending(n_channels, n_outputs):
    layers = nn.SegmentCovariances(2), nn.SPDAttention(n_channels, n_channels), nn.TangentVectors()
    return torch.nn.Sequential(*layers, torch.nn.Flatten(), torch.nn.LazyLinear(n_outputs))


def filtering(n_channels, n_outputs):
    return torch.nn.Sequential(nn.FrontEnd(n_channels, 4, 4, 17, 1), *tangent(n_outputs)[1:])


class SoftmaxInPrediction(torch.nn.Module):
    def forward(self, logits):
        return logits if self.training else logits.softmax(1)


class LogVariance(torch.nn.Module):
    """Has a fixed random buffer, a weight that is not contiguous, and two heads."""

    def __init__(self, n_channels, n_outputs, mixes=True):
        super().__init__()
        self.register_buffer("gains", torch.rand(n_channels, 1) + 0.5, persistent=False)
        self.maps = torch.nn.Parameter(torch.linalg.qr(torch.randn(n_channels, n_channels)).Q)
        self.heads = torch.nn.ModuleList(torch.nn.Linear(n_channels, n_outputs) for _ in range(2))
        self.mixes = mixes

    def forward(self, trials):
        powers = (self.maps.T @ (self.gains * trials) if self.mixes else trials).var(2).log()
        return self.heads[0](powers) + self.heads[1](powers.tanh())


def own(module, kind=NetworkClassifier, **settings):
    return kind(module, **{"max_epochs": 4, "random_state": 0, "device": "cpu"} | settings)


def saved(model):
    model.save_params(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize("ending", ["softmax", "in prediction"])
def test_a_last_softmax_is_not_applied_twice(ending):
    expected = own(tangent, lr=0.1).fit(X, y).predict_proba(X)
    model = own(tangent, lr=0.1, module__ending=ending).fit(X, y)
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(each.predict_proba(X), expected, atol=1e-4)


@pytest.mark.parametrize("module", [tangent, attending])
def test_our_layers_take_an_average_reference_and_a_flat_trial(module):
    referenced = X - X.mean(1, keepdims=True)
    model = own(module, max_epochs=30, lr=0.03).fit(referenced, y)
    referenced[5, 2] = referenced[6] = 0
    assert model.score(referenced, y) > 0.85


def test_trials_that_give_nan_are_named_and_training_is_not_blamed():
    spoilt, model = X.copy(), own(LogVariance, module__mixes=False).fit(X, y)
    spoilt[[5, 9], 2] = 0
    for call in (model.predict, lambda X: model.fit(X, y)):
        with pytest.raises(RuntimeError, match=r"not finite for the trials \[5, 9\]\."):
            call(spoilt)


def test_another_layer_inside_a_block_is_refused():
    def network(activation):
        return torch.nn.Sequential(
            torch.nn.Sequential(*tangent(8), activation), torch.nn.Linear(8, 2)
        )

    model = own(network(torch.nn.ReLU())).fit(X, y)
    loaded = own(network(torch.nn.ReLU())).load_params(saved(model))
    assert_allclose(loaded.predict_proba(X), model.predict_proba(X))
    with pytest.raises(ValueError, match="another module"):
        own(network(torch.nn.Sigmoid())).load_params(saved(model))


def test_a_copy_after_further_training_has_the_same_fixed_buffers():
    model = own(LogVariance, random_state=np.random.RandomState(0)).fit(X, y)
    for _ in range(2):
        model.partial_fit(X, y)
        assert_allclose(copy.deepcopy(model).predict_proba(X), model.predict_proba(X))


def test_a_pickled_optimizer_goes_on_alike_with_weights_that_are_not_contiguous():
    model = own(LogVariance).fit(X, y)
    assert not model.module_.maps.is_contiguous()
    twin = pickle.loads(pickle.dumps(model))
    torch.testing.assert_close(*(each.partial_fit(X, y).module_.maps for each in (model, twin)))


def test_the_embedding_has_every_head():
    first, second = np.hsplit(inspection.embed(own(LogVariance).fit(X, y), X), 2)
    assert_allclose(np.tanh(first), second, atol=1e-5)


def test_the_positions_of_the_channels_reach_the_module_also_after_loading():
    given = []

    def placed(n_outputs, chs_info):
        given.append(chs_info)
        return tangent(n_outputs)

    epochs = mne.Epochs(make_raw("ssvep", 12, random_state=0), tmax=1, preload=True)
    epochs.info["bads"] = ["Fp1"]
    with pytest.warns(UserWarning, match="marked bad"):
        own(placed).load_params(saved(own(placed).fit(epochs)))
    assert len(given) == 2
    for chs_info in given:
        assert [each["ch_name"] for each in chs_info] == epochs.ch_names[1:]
        assert_allclose(
            [c["loc"][:3] for c in chs_info], [c["loc"][:3] for c in epochs.info["chs"][1:]]
        )


@pytest.mark.parametrize("kind", [NetworkClassifier, NetworkRegressor])
def test_a_front_end_can_start_from_designed_filters(kind):
    def separation(filter_init):
        model = own(filtering, kind, sfreq=SFREQ, max_epochs=1, lr=1e-9, filter_init=filter_init)
        features = inspection.embed(model.fit(X, y), X)
        return np.abs(np.corrcoef(y, features.T)[0, 1:]).max()

    assert separation("supervised") > max(0.9, separation("random"))
    with pytest.raises(ValueError, match="needs a `riemattn.nn.FrontEnd`"):
        own(tangent, kind, filter_init="supervised").fit(X, y)


def test_saliency_of_a_recurrent_layer_does_without_cudnn():
    class Recurrent(torch.nn.GRU):
        def forward(self, trials):
            uses_cudnn.append(trials.requires_grad and torch.backends.cudnn.enabled)
            return super().forward(trials.mT)[0].mean(1)

    uses_cudnn = []
    model = own(Recurrent(4, 2, batch_first=True), max_epochs=1).fit(X, y)
    assert inspection.saliency(model, X[:2]).any()
    assert not any(uses_cudnn)
    assert torch.backends.cudnn.enabled


def test_there_is_no_paper():
    with pytest.raises(ValueError, match="has no paper"):
        NetworkClassifier.from_paper("bcic-iv-2a")

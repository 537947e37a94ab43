"""The control that removes attention, and nothing else."""

import functools
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from skorch.callbacks import Callback

from riemattn import EpochSequence, NetworkClassifier, nn
from riemattn.inspection import attention_weights, describe
from riemattn.nn.attention import AttentionMap
from tests.estimators.zoo import CLASSIFIERS, data, make, network_alone

X, y = data()


class FirstWeights(Callback):
    def on_train_begin(self, net, **kwargs):
        self.weights_ = {name: each.clone() for name, each in net.module_.state_dict().items()}


@pytest.mark.parametrize(
    ("name", "settings"),
    [(name, {}) for name in [*CLASSIFIERS[:4], "MAttRegressor"]]
    + [("SPDTransNetClassifier", {"context": 1})]
    + [
        ("MAttClassifier", {"pooling": "attention"}),
        ("CorAttClassifier", {"attention": "euclidean"}),
    ],
)
def test_the_weights_are_equal_and_the_parameters_start_alike(name, settings):
    plain, uniform = (
        network_alone(name, uniform_attention=flag, mute_bursts=False, **settings)
        .set_params(callbacks=[("first", FirstWeights())])
        .fit(X, y)
        for flag in (False, True)
    )
    first = [dict(each.callbacks_)["first"].weights_ for each in (plain, uniform)]
    torch.testing.assert_close(*first, rtol=0, atol=0)
    assert max(np.ptp(each, axis=-1).max() for each in attention_weights(plain, X).values()) > 1e-5
    for weights in attention_weights(pickle.loads(pickle.dumps(uniform)), X).values():
        assert_allclose(np.ptp(weights, axis=-1), 0, atol=1e-7)
    assert "replaced by equal ones" in " ".join(str(describe(uniform)).split())


def test_the_padding_of_a_night_gets_no_weight():
    model = make("SPDTransNetClassifier", uniform_attention=True, context=3, n_groups=1)
    weights = attention_weights(model.fit(EpochSequence(X), y), EpochSequence(X))[
        "across.0.attention"
    ]
    assert_allclose(weights[0, 0] / weights[0].sum(), [0, 0.5, 0.5], atol=1e-6)
    assert_allclose(weights[1, 0] / weights[1].sum(), 1 / 3, atol=1e-6)


@pytest.mark.parametrize(
    ("layer", "sizes"),
    [
        (nn.SPDAttention, (4, 3)),
        (nn.CorrelationAttention, (4,)),
        (nn.MaskedSelfAttention, (4,)),
        (nn.StructurePreservingAttention, (4,)),
        (nn.AttentionPooling, (4,)),
        (nn.MAtt, (4, 96, 2)),
        (nn.CorAtt, (4, 96, 2)),
        (functools.partial(nn.BiMA, n_fft=96, bins=(4, 20)), (4, 96, 2)),
    ],
)
def test_the_public_layers_offer_it(layer, sizes):
    inputs = torch.randn(2, 4, 96) if len(sizes) == 3 else torch.randn(2, 5, 4)
    if layer in (nn.SPDAttention, nn.CorrelationAttention):
        inputs = nn.Correlations()(nn.SegmentCovariances(3)(torch.randn(2, 4, 96)))
    module, seen = layer(*sizes, uniform_attention=True), []
    for weight in module.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    for each in module.modules():
        if isinstance(each, AttentionMap):
            each.register_forward_hook(lambda _, __, weights: seen.append(weights))
    module(inputs)
    assert seen
    assert all((each == each[..., :1]).all() for each in seen)


def test_a_network_without_attention_is_refused():
    module = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.LazyLinear(2))
    with pytest.raises(ValueError, match="would change nothing"):
        NetworkClassifier(module, uniform_attention=True).fit(X, y)

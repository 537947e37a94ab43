import numpy as np
import pytest
from numpy.testing import assert_allclose

from riemattn import EpochSequence
from riemattn.inspection import attention_weights, embed
from tests.estimators.zoo import (
    data,
    every_classifier,
    make,
)
from tests.planted import EPOCHS, fitted

pytestmark = pytest.mark.xdist_group("planted")  # So that those models are fitted once.

SHAPES = {
    "MAttClassifier": {"attention": (4, 4)},
    "CorAttClassifier": {"blocks.0.attention": (4, 4)},
    "BiMAClassifier": {
        "streams.native.2.attention": (1, 48, 48),
        "streams.spectral.2.attention": (1, 41, 41),
    },
    "SpatioTemporalFusionClassifier": {"streams.temporal": (5,), "fusion": (2,)},
    "SPDTransNetClassifier": {"within.0.attention": (18, 18), "across.0.attention": (6, 6)},
}


@pytest.mark.parametrize("name", SHAPES)
def test_attention_weights(name):
    weights = attention_weights(fitted(name), EPOCHS)
    assert {layer: each.shape[1:] for layer, each in weights.items()} == SHAPES[name]
    for layer, each in weights.items():
        total = (
            getattr(fitted(name).module_.get_submodule(layer), "head_weights", np.ones(1))
            .sum()
            .item()
        )
        assert_allclose(each.sum(-1), np.full(each.shape[:-1], total), atol=1e-5)
        assert len(each) == len(EPOCHS)


def test_weights_belong_to_the_rows_of_a_sequence():
    X, y = data()
    estimator, sequence = make("SPDTransNetClassifier").fit(EpochSequence(X), y), EpochSequence(X)
    whole = attention_weights(estimator, sequence)
    for layer, each in attention_weights(estimator, sequence[[20, 3]]).items():
        assert_allclose(each, whole[layer][[20, 3]], atol=1e-5)


@every_classifier
def test_the_embedding_is_the_last_layers_input(name):
    X, y = data()
    bypasses = dict.fromkeys(make(name).get_params().keys() & {"linear_share"}, 0)
    estimator = make(name, **bypasses).fit(X, y)
    last = estimator.module_.output
    logits = embed(estimator, X) @ last.weight.detach().numpy().T + last.bias.detach().numpy()
    assert_allclose(logits, estimator.forward(X), atol=1e-4)
    assert not last._forward_pre_hooks

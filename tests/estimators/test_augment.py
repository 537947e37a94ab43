import pytest
import torch
from numpy.testing import assert_allclose

from tests.estimators.zoo import data, make

X, y = data(48)


def fitted(augment, name="MAttClassifier", **settings):
    return make(name, linear_share=0, max_epochs=5, augment=augment, **settings).fit(X, y)


def test_it_gets_each_training_batch_at_the_users_rate_and_no_other():
    seen = []

    def note(trials, target):
        seen.append(trials.shape)
        return trials

    model = fitted(note, validation_fraction=0.5, sfreq=512)
    assert_allclose(
        model.predict_proba(X),
        fitted(None, validation_fraction=0.5, sfreq=512, downsampling=1).predict_proba(X),
    )
    assert seen == [(24, 4, 96)] * 5


def test_what_it_returns_is_trained_on():
    assert fitted(lambda trials, target: (trials, 1 - target)).score(X, 1 - y) > 0.9


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_a_mixture_of_targets_is_weighed(share):
    def mix(trials, target):
        return trials, (target, 1 - target, torch.full((len(target),), share))

    expected = fitted(lambda trials, target: (trials, target if share else 1 - target))
    assert_allclose(fitted(mix).predict_proba(X), expected.predict_proba(X), atol=1e-4)


def test_refusals():
    with pytest.raises(ValueError, match="of the shape that it got"):
        fitted(lambda trials, target: trials[..., 1:])
    with pytest.raises(ValueError, match="needs batches of signals"):
        fitted(lambda trials, target: trials, "SPDTransNetClassifier")

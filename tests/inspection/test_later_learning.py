"""What is said of a model that was fine-tuned or adapted, and how MOABB tells models apart."""

import json
import pickle

import numpy as np
import pytest

from riemattn import MAttClassifier
from riemattn.inspection import describe
from tests.estimators.zoo import data, make, network_alone

X, y = data(120)


def paragraph(model):
    return " ".join(str(describe(model)).split())


def test_the_subjects_own_decoders_are_described():
    model = network_alone("MAttClassifier").fit(X[:60], y[:60]).adapt(X[60:], y[60:])
    assert "network alone" not in paragraph(model)
    assert "classical decoders solved on the new subject's labelled trials" in paragraph(model)
    facts = json.loads(json.dumps(describe(model).to_dict()))
    assert "power" in facts["calibration"]["own_decoders"]
    assert any("Barachant" in each for each in facts["references"])


def test_they_can_be_left_out_also_of_moabbs_calibration():
    shuffled = np.random.default_rng(0).permutation(y[:40])
    model = network_alone("MAttClassifier", filter_init="random", lr=1e-9)
    target = {"X_target_labeled": X[40:80], "y_target_labeled": y[40:80]}
    assert model.fit(X[:40], shuffled, **target).score(X[80:], y[80:]) > 0.9
    model.set_params(adapt_decoders=False).fit(X[:40], shuffled, **target)
    for each in (model, pickle.loads(pickle.dumps(model)).partial_fit(X[:40], shuffled)):
        assert "The answer came from the network alone" in paragraph(each)
        assert not each.model_.calibration.own.ensemble.layers
        assert each.model_.calibration.gain == 1


def test_fine_tuning_is_described_call_by_call():
    model = make("MAttClassifier", lr=0.003, max_epochs=3).fit(X[:100], y[:100])
    model.set_params(max_epochs=2, lr=0.0003).partial_fit(X[100:110], y[100:110])
    text = paragraph(pickle.loads(pickle.dumps(model.partial_fit(X[110:], y[110:]))))
    first, then = text.split("first trained")[1].split("then trained")
    assert all(each in first for each in ("on 100 trials", "for 3 epochs", "rate of 0.003 "))
    assert all(each in then for each in ("20 trials in 2 calls", "for 4 epochs", "rate of 0.0003 "))


def test_the_paragraph_counts_the_departures_and_names_an_ablation():
    model = make("MAttClassifier", attention=None).fit(X[:24], y[:24])
    departures = describe(model).to_dict()["network"]["departures"]
    assert f"in {len(departures)} settings" in paragraph(model)
    assert "attention=None" in paragraph(model)
    assert "gain_jitter" not in paragraph(model)


def closure(level):
    def add(trials, targets):
        return trials + level, targets

    return add


class Shift:
    def __init__(self, level):
        self.level = level

    def add(self, trials, targets):
        return trials + self.level, targets


@pytest.mark.parametrize(
    "augment",
    [closure, lambda level: lambda X, y, by=level: (X + by, y), lambda level: Shift(level).add],
)
def test_functions_that_hold_other_values_have_another_digest(augment):
    get_digest = pytest.importorskip("moabb.analysis.results").get_digest
    first, same, other = (get_digest(MAttClassifier(augment=augment(each))) for each in (1, 1, 2))
    assert first == same != other

"""The whole life of a model: any order of learning, adapting, trimming, saving and copying.

For a longer search, set ``RIEMATTN_LIVES`` to the number of lives of each of all eight kinds of model.
"""

import copy
import functools
import io
import itertools
import os
import pickle
import re
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from skorch.exceptions import SkorchTrainingImpossibleError

import riemattn
from tests.estimators.zoo import SFREQ, make, output

HIGH_SCORE = 0.75  # The first fit has over 0.85, and chance is a third or an R2 of zero.
# No other warning excuses a low score: a guard that warns must also protect the model.
CAUSES = "are flat|adapts on the assumption"


def trials(levels, seed, is_classification):
    """The first channel's amplitude follows the level, from -1 to 1, which gives the label."""
    y = np.floor(1.5 * levels + 1.5).astype(int) if is_classification else 50 + 10 * levels
    X = np.random.default_rng(seed).normal(size=(len(y), 4, 96))
    X[:, 0] *= np.exp(0.6 * (y - 1) if is_classification else 0.8 * levels)[:, None]
    return X, y


def spread(n_trials, seed):
    return np.random.default_rng(seed).permutation(np.linspace(-0.99, 0.99, n_trials))


@functools.cache
def first_fit(name, align):
    is_network = name.startswith("MAtt")
    model = make(name, max_epochs=4) if is_network else getattr(riemattn, name)(sfreq=SFREQ)
    X, y = trials(spread(60, 0), 0, name.endswith("Classifier"))
    return model.set_params(align=align).fit(X, y, groups=np.arange(60) // 20)


def is_trimmed_network(model):
    try:
        getattr(model, "check_training_readiness", lambda: None)()
    except SkorchTrainingImpossibleError:
        return True
    return False


def saved_and_loaded(model):
    files = {"f_params": io.BytesIO()}
    if hasattr(model, "module_") and not is_trimmed_network(model):
        files |= {"f_optimizer": io.BytesIO(), "f_history": io.StringIO()}
    model.save_params(**files)
    files = {name: type(file)(file.getvalue()) for name, file in files.items()}
    return clone(model).load_params(**files)


COPIERS = [copy.deepcopy, saved_and_loaded, lambda model: pickle.loads(pickle.dumps(model))]
batches = st.fixed_dictionaries(
    {
        "n_trials": st.sampled_from([1, 2, 5, 12, 40]),
        "level": st.none() | st.sampled_from([-0.9, 0, 0.5, 0.9]),  # One class, or a narrow range.
        "flat": st.sampled_from([None, None, None, 0, 2]),
        "seed": st.integers(2, 10**6),
    }
)


class Life(RuleBasedStateMachine):
    """Does each step to a model and to its latest copy."""

    def __init__(self, name, align):
        super().__init__()
        self.model, self.twin = copy.deepcopy(first_fit(name, align)), None
        self.is_classification = name.endswith("Classifier")
        self.test = trials(spread(60, 1), 1, self.is_classification)
        self.excused = set()  # The methods that have named a cause, and have not been undone.

    def batch(self, n_trials, level, flat, seed):
        levels = spread(n_trials, seed) if n_trials > 1 else np.zeros(1)
        X, y = trials(
            levels if level is None else level + levels / 20, seed, self.is_classification
        )
        if flat is not None:
            X[:, flat] = 0
        return X, y

    def call(self, method, *arguments, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for each in filter(None, (self.model, self.twin)):
                getattr(each, method)(*arguments, **options)
        if any(re.search(CAUSES, str(each.message)) for each in caught):
            self.excused.add(method)

    @precondition(lambda self: not is_trimmed_network(self.model))
    @rule(batch=batches, has_groups=st.booleans())
    def partial_fit(self, batch, has_groups):
        X, y = self.batch(**batch)
        self.call(
            "partial_fit", X, y, groups=np.full(len(y), batch["seed"]) if has_groups else None
        )

    @rule(batch=batches, has_labels=st.booleans())
    def adapt(self, batch, has_labels):
        X, y = self.batch(**batch)
        self.call("adapt", X, y if has_labels else None)

    @rule()
    def reset_adaptation(self):
        self.call("reset_adaptation")
        self.excused.discard("adapt")

    @rule()
    def trim(self):
        before = output(self.model, self.test[0])
        self.call("trim_for_prediction")
        assert_array_equal(output(self.model, self.test[0]), before)

    @precondition(lambda self: hasattr(self.model, "with_share"))
    @rule(share=st.sampled_from([0.6, 0.9, 1]))
    def with_share(self, share):
        self.model = self.model.with_share(share)
        self.twin = self.twin and self.twin.with_share(share)

    @rule(copier=st.sampled_from(COPIERS))
    def copy(self, copier):
        self.twin = copier(self.model)

    @rule(method=st.sampled_from(["partial_fit", "adapt"]), fault=st.sampled_from(["X", "y"]))
    def refuse(self, method, fault):
        X, y = self.batch(12, None, None, 2)
        X, y = (X[:, :3], y) if fault == "X" else (X, np.append(y[1:], np.nan))
        before = output(self.model, self.test[0])
        with pytest.raises(Exception, match="channels|NaN|missing|trimmed"):
            getattr(self.model, method)(X, y)  # Not the copy, which so shows any hidden change.
        assert_array_equal(output(self.model, self.test[0]), before)

    @invariant()
    def the_copy_predicts_the_same(self):
        if self.twin is not None:
            X = self.test[0]
            assert_allclose(output(self.twin, X), output(self.model, X), rtol=1e-4, atol=1e-4)

    @invariant()
    def the_score_is_high_or_a_warning_has_said_why(self):
        assert self.excused or self.model.score(*self.test) > HIGH_SCORE


KINDS = list(itertools.product(["Classical", "MAtt"], ["Classifier", "Regressor"], [True, False]))
if "RIEMATTN_LIVES" not in os.environ:
    KINDS = [KINDS[index] for index in (0, 3, 5, 6)]  # These hold every pair of the three choices.


@pytest.mark.parametrize(("model", "task", "align"), KINDS)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_model_survives_any_life(model, task, align):
    assert first_fit(model + task, align).score(*Life(model + task, align).test) > 0.85
    run_state_machine_as_test(
        lambda: Life(model + task, align),
        settings=settings(
            max_examples=int(os.environ.get("RIEMATTN_LIVES", 6)),
            stateful_step_count=12,
            suppress_health_check=list(HealthCheck),
            phases=[Phase.generate],  # A life is short enough to read without shrinking it.
        ),
    )

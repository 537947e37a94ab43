"""What holds for every transformer."""

import pickle

import numpy as np
import pyriemann.estimation
import pyriemann.tangentspace
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from riemattn import (
    CorrelationMatrices,
    Covariances,
    FilterBank,
    FilterBankDE,
    PCARankReducer,
    Recenter,
    TangentSpace,
)
from tests.estimators.test_equivalent_input import FORMS
from tests.estimators.zoo import SFREQ, as_epochs, data

X, y = data(40)
MATRICES = Covariances().fit_transform(X)
OF_TRIALS = [
    Covariances(),
    CorrelationMatrices(),
    FilterBank(sfreq=SFREQ),
    FilterBankDE(sfreq=SFREQ),
    Recenter(),
]
ALL = [(t, X) for t in OF_TRIALS] + [
    (t, MATRICES) for t in (PCARankReducer(), TangentSpace(), Recenter())
]
every_transformer = pytest.mark.parametrize(
    ("transformer", "given"), ALL, ids=[str(t) for t, _ in ALL]
)


@every_transformer
def test_clone_pickle_and_untouched_input(transformer, given):
    before, fitted = given.copy(), clone(transformer)
    expected = fitted.fit_transform(given)
    assert_array_equal(given, before)
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).transform(given), expected)
    assert b"torch" not in pickle.dumps(fitted)
    with pytest.raises(ValueError, match="newer"):
        clone(transformer).__setstate__(fitted.__getstate__() | {"format_version": 99})


@pytest.mark.parametrize("transformer", OF_TRIALS, ids=str)
@pytest.mark.parametrize(
    "form", [f for f in FORMS if not any(w in f for w in ("volts", "tesla", "unit", "offset"))]
)
@pytest.mark.filterwarnings("ignore:A group has fewer trials than")
@pytest.mark.filterwarnings("ignore:The channels .* are marked bad")
def test_forms_of_input(transformer, form, tmp_path):
    given = FORMS[form](X.copy(), tmp_path)
    is_by_run = isinstance(transformer, Recenter) and form == "list of epochs"
    runs = {"groups": np.arange(len(X)) > 0} if is_by_run else {}
    expected = clone(transformer).fit_transform(X, **runs)
    assert_array_equal(clone(transformer).fit_transform(given), expected)


@pytest.mark.parametrize("transformer", OF_TRIALS, ids=str)
def test_channels_by_name_and_sampling_rate(transformer):
    fitted = clone(transformer).fit(as_epochs(X))
    assert_array_equal(
        fitted.transform(as_epochs(X).reorder_channels(["E2", "E0", "E3", "E1"])),
        fitted.transform(X),
    )
    with pytest.raises(ValueError, match="sampling rate"):
        fitted.transform(as_epochs(X, sfreq=100))


@every_transformer
def test_errors_leave_the_fit(transformer, given):
    fitted, broken = clone(transformer).fit(given), given.copy()
    expected, broken[3, 1, 1] = fitted.transform(given), np.nan
    for method in (fitted.fit, fitted.transform):
        with pytest.raises(ValueError, match="trial 3, channel 1"):
            method(broken)
        with pytest.raises(ValueError, match="dimensions"):
            method(given[0])
    with pytest.raises(ValueError, match="channels"):
        fitted.transform(given[:, :3, :3])
    assert_array_equal(fitted.transform(given), expected)
    for name in transformer.get_params():
        with pytest.raises(ValueError, match=f"`{name}`"):
            clone(transformer).set_params(**{name: -1}).fit(given)
    if not isinstance(transformer, Covariances | CorrelationMatrices):
        with pytest.raises(NotFittedError):
            clone(transformer).transform(given)


BANK = FilterBank([(8, 11.5), (11.5, 15)], sfreq=SFREQ)


@pytest.mark.parametrize(
    "steps",
    [
        [Covariances(), PCARankReducer(), TangentSpace()],
        [pyriemann.estimation.Covariances(), Recenter(), TangentSpace("logeuclid")],
        [Recenter(), Covariances("oas"), PCARankReducer(3), pyriemann.tangentspace.TangentSpace()],
        [BANK, Recenter(), Covariances(), PCARankReducer(), Recenter(), TangentSpace()],
        [BANK, CorrelationMatrices(), TangentSpace("olm")],
        [BANK, FilterBankDE(sfreq=SFREQ), StandardScaler()],
        [FilterBankDE("rhythms", sfreq=2 * SFREQ, log_power=True), StandardScaler()],
    ],
)
def test_pipelines_decode_in_any_unit(steps):
    pipeline = clone(make_pipeline(*steps, LogisticRegression()))
    assert cross_val_score(pipeline, X, y, cv=2, error_score="raise").mean() > 0.7
    expected = pipeline.fit(X, y).predict_proba(X)
    assert_allclose(pipeline.fit(X * 1e-8, y).predict_proba(X * 1e-8), expected, atol=1e-6)


def test_search_over_every_step():
    steps = FilterBank(), Covariances(), PCARankReducer(), TangentSpace(), LogisticRegression()
    grid = {
        "filterbank__bands": [[(8, 15)], [(20, 30)]],
        "covariances__assume_centered": [True],
        "pcarankreducer__n_components": [1, "auto"],
        "tangentspace__metric": ["logeuclid"],
    }
    search = GridSearchCV(make_pipeline(*steps), grid, cv=2, error_score="raise").fit(
        as_epochs(X), y
    )
    assert search.best_params_["filterbank__bands"] == [(8, 15)]
    assert search.best_estimator_[1].kwds == {"assume_centered": True}

"""An artefact that goes with the labels is kept, and must then be mentioned."""

import warnings

import numpy as np
import pytest

from riemattn import ClassicalClassifier, ClassicalRegressor, Cleaner

SFREQ, SUBJECTS = 128, np.arange(16).repeat(12)
y, TIMES = SUBJECTS % 2, np.arange(256) / SFREQ


def spoilt(fault, strengths, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(len(y), 3, len(TIMES)))
    frequency, size = {"hum": (50, 2), "drift": (0.2, 30)}[fault]
    wave = np.sin(2 * np.pi * (frequency * TIMES + rng.random((len(y), 1, 1))))
    return X + size * strengths[:, None, None] * wave


def confounds(estimator, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.fit(*arguments, **options)
    return [str(each.message) for each in caught if "confound" in str(each.message)]


@pytest.mark.parametrize(
    ("kind", "groups"),
    [
        (ClassicalClassifier, None),
        (ClassicalRegressor, SUBJECTS),
        (Cleaner, None),
        (Cleaner, SUBJECTS),
    ],
)
@pytest.mark.parametrize("fault", ["hum", "drift"])
def test_a_fault_of_one_group_is_named_with_its_remedy(fault, kind, groups):
    (message,) = confounds(kind(sfreq=SFREQ), spoilt(fault, y), y, groups=groups)
    assert fault in message
    assert "raw.filter" in message
    assert not confounds(kind(sfreq=SFREQ, **{f"remove_{fault}": False}), spoilt(fault, y), y)


def test_subjects_who_differ_by_chance_are_no_confound():
    n_kept = n_warned = 0
    for seed in range(20):
        X = spoilt("hum", np.random.default_rng(seed).lognormal(0, 1, 16)[SUBJECTS], seed)
        n_warned += len(confounds(cleaner := Cleaner(SFREQ), X, y, groups=SUBJECTS))
        n_kept += any(each.is_kept and each.fault == "hum at 50 Hz" for each in cleaner.findings_)
    assert n_kept >= 4, "the windows would have raised that many alarms"
    assert n_warned <= 1

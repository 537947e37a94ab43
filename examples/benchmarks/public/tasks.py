"""Tasks on whole public datasets, which MOABB downloads: the default folder of ``accuracy.py``."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from moabb import datasets
from moabb.paradigms import P300, SSVEP, LeftRightImagery, MotorImagery
from sklearn.metrics import accuracy_score, roc_auc_score


class Task(NamedTuple):
    """A dataset, how to cut it, and whether to test on a later session or on another subject."""

    dataset: Callable[[], Any]
    paradigm: Callable[..., Any]
    sfreq: float
    score: Callable = accuracy_score
    across_subjects: bool = False


class Part(NamedTuple):
    """Trials (n_trials, n_channels, n_times), and the label, session and subject of each."""

    X: np.ndarray
    y: np.ndarray
    session: np.ndarray
    subject: np.ndarray


# MOABB's usual band ends at 45 Hz, below the harmonics that TRCA's upper bands read.
WIDE_SSVEP = partial(SSVEP, fmin=6, fmax=90)
TASKS = {
    "bcic-iv-2a": Task(datasets.BNCI2014_001, MotorImagery, 128),
    "bcic-iv-2b": Task(datasets.BNCI2014_004, LeftRightImagery, 125),
    "p300-bnci": Task(datasets.BNCI2014_009, P300, 128, roc_auc_score),
    "nakanishi": Task(datasets.Nakanishi2015, WIDE_SSVEP, 256, across_subjects=True),
}


def splits(name: str) -> Iterator[tuple[Part, Part]]:
    """Yield a training and a test part for each subject."""
    task = TASKS[name]
    X, y, metadata = task.paradigm(resample=task.sfreq).get_data(task.dataset())
    whole = Part(X, y, metadata["session"].to_numpy(), metadata["subject"].to_numpy())
    for subject in np.unique(whole.subject):
        own = whole.subject == subject
        last = whole.session == max(whole.session[own])
        masks = (~own, own) if task.across_subjects else (own & ~last, own & last)
        train, test = (Part(*(field[mask] for field in whole)) for mask in masks)
        yield train, test

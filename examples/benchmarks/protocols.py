"""How each paper cuts, splits and scores its datasets."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from rows import Row
from sklearn import metrics

from riemattn.metrics import itr

# The electrodes of MAMEM's 256-channel net near PO7, PO3, POz, PO4, PO8, O1, Oz and O2.
OCCIPITAL = ("E97", "E109", "E119", "E140", "E161", "E116", "E126", "E150")


class Cut(NamedTuple):
    """How MOABB filters and cuts a dataset. ``start`` is in seconds from the start of its interval."""

    dataset: str
    band: tuple[float, float]
    start: float
    seconds: float
    channels: tuple[str, ...] | None = None
    pieces: int = 1  # Consecutive trials cut from each of MOABB's.


class Protocol(NamedTuple):
    """A split, its measures (the published one first), and a cut if MOABB has the dataset."""

    split: str
    measures: tuple[str, ...]
    cut: Cut | None = None
    repeats: int = 1


_MANIFOLD = {
    "bcic-iv-2a": Protocol(
        "1 / 2", ("accuracy",), Cut("BNCI2014_001", (4, 38), 0.5, 438 / 128), 10
    ),
    "mamem-ii": Protocol(
        "1-3 / 4 / 5", ("accuracy",), Cut("MAMEM2", (1, 50), 0, 1, OCCIPITAL, 4), 10
    ),
    "bci-ern": Protocol("1-3 / 4 / 5", ("AUC",), repeats=10),
}
_PROTOCOLS = {
    "MAtt": _MANIFOLD,
    "CorAtt": _MANIFOLD,
    # This model filters for itself; MOABB has to filter, so it gets the amplifier's own band.
    "SpatioTemporalFusion": {
        "bcic-iv-2a": Protocol(
            "1 / 2", ("accuracy", "kappa"), Cut("BNCI2014_001", (0.5, 100), 0, 4)
        ),
        "bcic-iv-2b": Protocol(
            "1-3 / 4-5", ("accuracy", "kappa"), Cut("BNCI2014_004", (0.5, 100), 0.4, 4)
        ),
        "seed": Protocol("1-9 / 10-15", ("accuracy",)),
        "seed-vig": Protocol("5 folds", ("RMSE", "correlation")),
    },
    "BiMA": {
        "nakanishi": Protocol(
            "subjects", ("accuracy", "ITR"), Cut("Nakanishi2015", (6, 80), 0.135, 1.25)
        ),
        "mamem-ii": Protocol(
            "subjects", ("accuracy", "ITR"), Cut("MAMEM2", (1, 50), 0, 0.5, OCCIPITAL, 4)
        ),
    },
    "SPDTransNet": {"mass-ss3": Protocol("nights", ("macro-F1", "macro accuracy"))},
}
N_FOLDS_OF_NIGHTS = 31
UNSCORED_AT_EACH_END = 24  # Epochs of a test night.


def protocol_of(row: Row) -> Protocol:
    """Look up a row's protocol."""
    return _PROTOCOLS[row.model][row.dataset]


def groups_tested(split: str, subjects: list[int]) -> Iterator[tuple[list[int], list[int]]]:
    """Yield the subjects that one fit tests, and the others that it trains on."""
    n_groups = min(len(subjects), N_FOLDS_OF_NIGHTS) if split == "nights" else len(subjects)
    for tested in np.array_split(subjects, n_groups):
        others = [each for each in subjects if each not in tested]
        yield tested.tolist(), others if split in ("subjects", "nights") else []


def folds(split: str, session: np.ndarray, is_tested: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Yield masks (n_trials,) of the training, validation and test trials."""
    nothing = np.zeros(len(session), bool)
    if split in ("subjects", "nights"):
        yield [~is_tested, nothing, is_tested]
    elif split == "5 folds":
        fold = np.arange(len(session)) * 5 // len(session)
        yield from ([fold != index, nothing, fold == index] for index in range(5))
    else:
        spans = [[int(end) for end in span.split("-")] for span in split.split(" / ")]
        train, *valid, test = ((session >= span[0]) & (session <= span[-1]) for span in spans)
        if not all(part.any() for part in (train, *valid, test)):
            raise ValueError(
                f"The split is {split}, but `session` holds {np.unique(session)}. Number from 1."
            )
        yield [train, valid[0] if valid else nothing, test]


def away_from_ends(night: np.ndarray) -> np.ndarray:
    """Mark the epochs (n_epochs,) that SPDTransNet's authors score, given the night of each."""
    is_scored = np.zeros(len(night), bool)
    for label in np.unique(night):
        rows = np.flatnonzero(night == label)
        is_scored[rows[UNSCORED_AT_EACH_END:-UNSCORED_AT_EACH_END]] = True
    return is_scored


def score(row: Row, estimator: Any, X: Any, y: np.ndarray) -> dict[str, float]:
    """Give the paper's measures, in its units."""
    guess = estimator.predict(X)
    formulas = {
        "accuracy": lambda: 100 * metrics.accuracy_score(y, guess),
        "kappa": lambda: metrics.cohen_kappa_score(y, guess),
        "AUC": lambda: 100 * metrics.roc_auc_score(y, estimator.decision_function(X)),
        "ITR": lambda: itr(np.mean(y == guess), len(estimator.classes_), row.seconds),
        "macro-F1": lambda: 100 * metrics.f1_score(y, guess, average="macro"),
        "macro accuracy": lambda: 100 * metrics.balanced_accuracy_score(y, guess),
        "RMSE": lambda: metrics.root_mean_squared_error(y, guess),
        "correlation": lambda: np.corrcoef(y, guess)[0, 1],
    }
    return {name: float(formulas[name]()) for name in protocol_of(row).measures}

"""What an estimator of windows or of a stream needs from the estimator of trials that it holds."""

import math

from numpy.typing import NDArray
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from riemattn.base.estimator import Estimator
from riemattn.features.base import Transformer
from riemattn.inputs.layout import Layout
from riemattn.inputs.reading import TrialsLike


def layout_of(estimator: BaseEstimator) -> Layout:
    """Describe the trials that a fitted estimator or pipeline takes."""
    first = estimator
    while isinstance(first, Pipeline):
        first = first[0]
    if isinstance(first, Estimator) and first.layout_.are_signals:
        return first.layout_
    if isinstance(first, Transformer) and len(first.shape_) == 2:
        n_channels, n_times = first.shape_
        return Layout(n_channels, n_times, first.ch_names_, getattr(first, "sfreq_", None))
    raise TypeError(
        f"Cannot tell which signals this {type(first).__name__} was fitted on. Pass an estimator "
        "of riemattn that was fitted on trials, or a pipeline that begins with `Cleaner()`."
    )


def fit_with_groups(estimator: BaseEstimator, X: NDArray, y: NDArray, groups: NDArray) -> None:
    """Pass the groups to an estimator, or to those steps of a pipeline, that take them."""
    with config_context(enable_metadata_routing=False):  # Which would refuse the prefixes.
        estimator.fit(X, y, **dict.fromkeys(_names_of_groups(estimator), groups))


def _names_of_groups(estimator: BaseEstimator) -> list[str]:
    if isinstance(estimator, Pipeline):
        return [
            f"{name}__{each}" for name, step in estimator.steps for each in _names_of_groups(step)
        ]
    is_search = hasattr(estimator, "cv") and hasattr(estimator, "refit")  # It takes **params.
    return ["groups"] if is_search or has_fit_parameter(estimator, "groups") else []


def the_rate(rates: list[float | None]) -> float:
    """Give the sampling rate on which all agree that are known."""
    known = sorted({float(rate) for rate in rates if rate})
    if not known:
        raise ValueError(
            "`window` is in seconds and needs the sampling rate: set `sfreq`, or pass Raws."
        )
    if not math.isclose(known[0], known[-1], rel_tol=1e-5):
        raise ValueError(
            f"The recordings and the `sfreq` settings have several sampling rates: {known} Hz. "
            "Resample the recordings to one."
        )
    return known[0]


def agree_on_rate(estimator: BaseEstimator, others: list[float | None]) -> float:
    """Find the one sampling rate among an estimator's settings and others, and set it in every step."""
    rates = {
        name: v for name, v in estimator.get_params().items() if name.split("__")[-1] == "sfreq"
    }
    sfreq = the_rate([*others, *rates.values()])
    estimator.set_params(**dict.fromkeys(rates, sfreq))
    return sfreq


def probabilities_of(classifier: BaseEstimator, X: TrialsLike) -> NDArray:
    """Give probabilities (n_trials, n_classes). A classifier that has none is sure of its labels."""
    if hasattr(classifier, "predict_proba"):
        return classifier.predict_proba(X)
    return (classifier.predict(X)[:, None] == classifier.classes_).astype(float)

"""Helpers for meta-estimators that wrap an estimator of trials.

The windowed estimators and ``OnlineDecoder`` use them. The wrapped estimator may be one of riemattn's,
any other scikit-learn estimator, a Pipeline, or a search such as ``GridSearchCV``.
"""

from numpy.typing import NDArray
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from riemattn.base.estimator import Estimator
from riemattn.cleaning.cleaner import Cleaner
from riemattn.features.base import Transformer
from riemattn.features.recenter import Recenter
from riemattn.inputs.annotated import DescribedTrials
from riemattn.inputs.layout import Layout, is_same_rate
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.trials import Trials


def layout_of(estimator: BaseEstimator) -> Layout:
    """Return the channels, length and sampling rate of the trials that a fitted estimator takes."""
    first = _first_step(estimator)
    if isinstance(first, Estimator) and first.layout_.are_signals:
        return first.layout_
    if isinstance(first, Transformer) and len(first.shape_) == 2:
        n_channels, n_times = first.shape_
        known = first.ch_names_, getattr(first, "sfreq_", None), first.tmin_
        layout = Layout(n_channels, n_times, *known, band=first.band_)
        return getattr(first, "layout_", layout)  # A Cleaner has a complete layout.
    raise TypeError(
        f"Cannot tell which signals this {type(first).__name__} was fitted on. Pass an estimator "
        "of riemattn that was fitted on trials, or a pipeline that begins with `Cleaner()`."
    )


def _first_step(estimator: BaseEstimator) -> BaseEstimator:
    """Return the estimator that receives X first, looking inside pipelines and searches."""
    if isinstance(estimator, Pipeline):
        return _first_step(estimator[0])
    if _is_search(estimator):
        return _first_step(getattr(estimator, "best_estimator_", estimator.estimator))
    return estimator


def _is_search(estimator: BaseEstimator) -> bool:
    return all(hasattr(estimator, name) for name in ("cv", "refit", "estimator"))


def repairs_channels(estimator: BaseEstimator) -> bool:
    """Check whether an estimator, or its first step, rebuilds channels that are all zero."""
    first = _first_step(estimator)
    return isinstance(first, Estimator | Cleaner) and first.repair_channels


def aligns_groups(estimator: BaseEstimator) -> bool:
    """Check whether an estimator, or any step in it, maps each group to a common mean covariance."""
    steps = [estimator, *estimator.get_params().values()]
    return any(
        isinstance(step, Recenter) or (isinstance(step, Estimator) and step.align) for step in steps
    )


def as_input(estimator: BaseEstimator, trials: Trials) -> TrialsLike:
    """Return ``trials`` unchanged for a riemattn estimator, which reads lazily, and else as an array."""
    return trials if isinstance(estimator, Estimator) else DescribedTrials.of(trials)


def fit_with_groups(estimator: BaseEstimator, X: TrialsLike, y: NDArray, groups: NDArray) -> None:
    """Fit an estimator, passing ``groups`` to it or to each step of a pipeline that accepts them."""
    # Metadata routing would refuse prefixed names such as `step__groups`.
    with config_context(enable_metadata_routing=False):
        estimator.fit(X, y, **dict.fromkeys(_group_param_names(estimator), groups))


def _group_param_names(estimator: BaseEstimator) -> list[str]:
    """List the fit parameters, such as ``groups`` or ``step__groups``, by which groups can be passed."""
    if isinstance(estimator, Pipeline):
        return [
            f"{name}__{param}"
            for name, step in estimator.steps
            for param in _group_param_names(step)
        ]
    # A search has no argument `groups`, but takes it among its `**params`.
    takes_groups = _is_search(estimator) or has_fit_parameter(estimator, "groups")
    return ["groups"] if takes_groups else []


def common_sfreq(rates: list[float | None]) -> float:
    """Return the first known sampling rate. Raise an error if none is known, or if they disagree."""
    known = [float(rate) for rate in rates if rate]
    if not known:
        raise ValueError(
            "`window` is in seconds and needs the sampling rate: set `sfreq`, or pass Raws."
        )
    if not is_same_rate(min(known), max(known)):
        raise ValueError(
            f"The recordings and the `sfreq` settings have several sampling rates: "
            f"{sorted(set(known))} Hz. Resample the recordings to one."
        )
    return known[0]


def set_common_sfreq(estimator: BaseEstimator, others: list[float | None]) -> float:
    """Set every ``sfreq`` in an estimator to the rate on which those settings and ``others`` agree.

    Returns that sampling rate.
    """
    rates = {
        name: value
        for name, value in estimator.get_params().items()
        if name.split("__")[-1] == "sfreq"
    }
    sfreq = common_sfreq([*others, *rates.values()])
    estimator.set_params(**dict.fromkeys(rates, sfreq))
    return sfreq


def predict_probabilities(classifier: BaseEstimator, X: TrialsLike) -> NDArray:
    """Return probabilities (n_trials, n_classes), or one-hot predictions without ``predict_proba``."""
    if hasattr(classifier, "predict_proba"):
        return classifier.predict_proba(X)
    return (classifier.predict(X)[:, None] == classifier.classes_).astype(float)

"""What an estimator of windows or of a stream needs from the estimator of trials that it holds."""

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
    """Describe the trials that a fitted estimator or pipeline takes."""
    first = _first_step(estimator)
    if isinstance(first, Estimator) and first.layout_.are_signals:
        return first.layout_
    if isinstance(first, Transformer) and len(first.shape_) == 2:
        n_channels, n_times = first.shape_
        known = first.ch_names_, getattr(first, "sfreq_", None), first.tmin_
        layout = Layout(n_channels, n_times, *known, band=first.band_)
        return getattr(first, "layout_", layout)  # A Cleaner keeps a whole one.
    raise TypeError(
        f"Cannot tell which signals this {type(first).__name__} was fitted on. Pass an estimator "
        "of riemattn that was fitted on trials, or a pipeline that begins with `Cleaner()`."
    )


def _first_step(estimator: BaseEstimator) -> BaseEstimator:
    if isinstance(estimator, Pipeline):
        return _first_step(estimator[0])
    if _is_search(estimator):
        return _first_step(getattr(estimator, "best_estimator_", estimator.estimator))
    return estimator


def _is_search(estimator: BaseEstimator) -> bool:
    return all(hasattr(estimator, name) for name in ("cv", "refit", "estimator"))


def repairs_channels(estimator: BaseEstimator) -> bool:
    """Tell whether an estimator, or the first step in it, rebuilds channels that read zero."""
    first = _first_step(estimator)
    return isinstance(first, Estimator | Cleaner) and first.repair_channels


def aligns_groups(estimator: BaseEstimator) -> bool:
    """Tell whether an estimator, or any step in it, moves each group to a common mean."""
    steps = [estimator, *estimator.get_params().values()]
    return any(
        isinstance(step, Recenter) or (isinstance(step, Estimator) and step.align) for step in steps
    )


def as_input(estimator: BaseEstimator, trials: Trials) -> TrialsLike:
    """Give trials as they are to an estimator of ours, which reads on demand, and else as an array."""
    return trials if isinstance(estimator, Estimator) else DescribedTrials.of(trials)


def fit_with_groups(estimator: BaseEstimator, X: TrialsLike, y: NDArray, groups: NDArray) -> None:
    """Pass the groups to an estimator, or to those steps of a pipeline, that take them."""
    with config_context(enable_metadata_routing=False):  # Which would refuse the prefixes.
        estimator.fit(X, y, **dict.fromkeys(_names_of_groups(estimator), groups))


def _names_of_groups(estimator: BaseEstimator) -> list[str]:
    if isinstance(estimator, Pipeline):
        return [
            f"{name}__{each}" for name, step in estimator.steps for each in _names_of_groups(step)
        ]
    takes_groups = _is_search(estimator) or has_fit_parameter(estimator, "groups")
    return ["groups"] if takes_groups else []  # A search takes them among its **params.


def the_rate(rates: list[float | None]) -> float:
    """Give the first sampling rate that is known, if all those that are known agree."""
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

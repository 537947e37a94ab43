"""Find the network's estimator inside a search, a pipeline or a calibration."""

from typing import Any

from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from riemattn.estimators.base import Estimator


def unwrap(estimator: Any) -> tuple[Estimator, list[Any]]:
    """Return the fitted estimator of ours, and the transformers in front of it.

    Of the folds of a calibration it is the first, since two networks' insides cannot be averaged.
    """
    if isinstance(estimator, Estimator):
        estimator.check_is_fitted()
        return estimator, []
    if isinstance(estimator, FrozenEstimator):
        return unwrap(estimator.estimator)
    if isinstance(estimator, Pipeline):
        net, in_front = unwrap(estimator[-1])
        steps = [step for _, step in estimator.steps[:-1] if hasattr(step, "transform")]
        return net, steps + in_front
    if hasattr(estimator, "best_estimator_"):
        return unwrap(estimator.best_estimator_)
    if hasattr(estimator, "fit"):
        check_is_fitted(estimator)
    if isinstance(estimator, CalibratedClassifierCV):
        return unwrap(estimator.calibrated_classifiers_[0].estimator)
    raise TypeError(
        "Expected a fitted riemattn estimator, or a Pipeline, a CalibratedClassifierCV or a search "
        f"with refit=True that holds one; got {type(estimator).__name__}."
    )


def unwrap_with(estimator: Any, X: Any) -> tuple[Estimator, Any]:
    """Return the fitted estimator of ours, and X as it reaches that."""
    net, in_front = unwrap(estimator)
    for step in in_front:
        X = step.transform(X)
    return net, X


def bare(estimator: Any, purpose: str) -> Estimator:
    """Return the estimator of ours whose outputs are those of ``estimator``, for the same input."""
    while hasattr(estimator, "best_estimator_") or (
        isinstance(estimator, Pipeline) and len(estimator) == 1
    ):
        estimator = estimator[0] if isinstance(estimator, Pipeline) else estimator.best_estimator_
    if (net := unwrap(estimator)[0]) is not estimator:
        raise TypeError(
            f"{purpose} would leave out the rest of this {type(estimator).__name__}. Pass the riemattn "
            "estimator itself, and apply the other steps yourself."
        )
    return net

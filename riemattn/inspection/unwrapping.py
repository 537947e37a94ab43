"""Find the network's estimator inside a search or a pipeline."""

from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from riemattn.estimators.base import Estimator


def unwrap(estimator: Any, X: Any = None) -> tuple[Estimator, Any]:
    """Return the fitted estimator of ours, and X as it reaches that."""
    if isinstance(estimator, Estimator):
        estimator.check_is_fitted()
        return estimator, X
    if isinstance(estimator, Pipeline):
        return unwrap(
            estimator[-1], X if X is None or len(estimator) == 1 else estimator[:-1].transform(X)
        )
    if hasattr(estimator, "best_estimator_"):
        return unwrap(estimator.best_estimator_, X)
    if hasattr(estimator, "fit"):
        check_is_fitted(estimator)
    raise TypeError(
        "Expected a fitted riemattn estimator, or a Pipeline or a search with refit=True that "
        f"holds one; got {type(estimator).__name__}."
    )

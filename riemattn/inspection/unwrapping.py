"""Find our estimator inside a search, a pipeline, a calibration or a windowed estimator."""

from typing import Any

from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from riemattn.base.estimator import Estimator
from riemattn.base.network import NetworkEstimator
from riemattn.estimators.windowed import Windowed


def unwrap(estimator: Any, stop_at: Any = ()) -> tuple[Any, list[Any]]:
    """Return the fitted estimator of ours, and the transformers in front of it.

    Of the folds of a calibration it is the first, since two networks' insides cannot be averaged.
    An instance of the classes ``stop_at`` is taken instead, wherever in a pipeline it stands.
    """
    if isinstance(estimator, Estimator):
        estimator.check_is_fitted()
        return estimator, []
    if isinstance(estimator, FrozenEstimator):
        return unwrap(estimator.estimator, stop_at)
    if isinstance(estimator, Pipeline):
        steps = [step for _, step in estimator.steps]
        wanted = next(
            (k for k, step in enumerate(steps) if isinstance(step, stop_at)), len(steps) - 1
        )
        found, in_front = unwrap(steps[wanted], stop_at)
        return found, [step for step in steps[:wanted] if hasattr(step, "transform")] + in_front
    if hasattr(estimator, "best_estimator_"):
        return unwrap(estimator.best_estimator_, stop_at)
    if hasattr(estimator, "fit"):
        check_is_fitted(estimator)
    if isinstance(estimator, stop_at):
        return estimator, []
    if isinstance(estimator, Windowed):
        return unwrap(estimator.estimator_, stop_at)
    if isinstance(estimator, CalibratedClassifierCV):
        return unwrap(estimator.calibrated_classifiers_[0].estimator, stop_at)
    raise TypeError(
        "Expected a fitted riemattn estimator, or a Pipeline, a CalibratedClassifierCV or a search "
        f"with refit=True that holds one; got {type(estimator).__name__}."
    )


def unwrap_with_trials(estimator: Any, X: Any, stop_at: Any = ()) -> tuple[Any, Any]:
    """Return the fitted estimator of ours, and X as it reaches that.

    Recordings reach the estimator inside a windowed one as equally many windows of each.
    """
    net, X, _ = unwrap_with_labels(estimator, X, None, stop_at)
    return net, X


def unwrap_with_labels(estimator: Any, X: Any, y: Any, stop_at: Any = ()) -> tuple[Any, Any, Any]:
    """Do what :func:`unwrap_with_trials` does, and give each window the label of its recording in ``y``."""
    net, in_front = unwrap(estimator, (stop_at, Windowed))
    for step in in_front:
        X = step.transform(X)
    if not isinstance(net, Windowed) or isinstance(net, stop_at):
        return net, X, y
    windows, owners = net.sampled_windows(X)
    y = None if y is None else net._task.read(y, owners.max() + 1)[owners]
    return unwrap_with_labels(net.estimator_, windows, y, stop_at)


def unwrap_strictly(estimator: Any, purpose: str) -> Estimator:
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


def require_network(estimator: Estimator) -> NetworkEstimator:
    """Refuse an estimator that has no network to look into."""
    if not isinstance(estimator, NetworkEstimator):
        raise TypeError(
            f"A {type(estimator).__name__} has no network. See its `decoder_weights_` and "
            "`patterns_`, or use `saliency`."
        )
    return estimator

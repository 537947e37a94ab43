"""Find the riemattn estimator inside a search, a pipeline, a calibrator or a windowed estimator.

The functions of ``inspection``, ``plotting`` and ``deployment`` accept such wrappers, and call this
module to reach the fitted estimator and to pass X through the steps in front of it.
"""

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from riemattn.base.estimator import Estimator
from riemattn.base.network import NetworkEstimator
from riemattn.estimators.windowed import Windowed
from riemattn.inputs.reading import TrialsLike

# The second argument of `isinstance`.
ClassInfo = type | tuple["ClassInfo", ...]


def unwrap(
    estimator: BaseEstimator, stop_at: ClassInfo = ()
) -> tuple[BaseEstimator, list[BaseEstimator]]:
    """Return the fitted riemattn estimator inside any wrappers, and the transformers in front of it.

    Of a ``CalibratedClassifierCV`` it returns the estimator of the first fold, since the internals of
    several networks cannot be averaged. If an instance of the classes ``stop_at`` is met on the way, in
    any step of a pipeline, that instance is returned instead.
    """
    if isinstance(estimator, Estimator):
        estimator.check_is_fitted()
        return estimator, []
    if isinstance(estimator, FrozenEstimator):
        return unwrap(estimator.estimator, stop_at)
    if isinstance(estimator, Pipeline):
        steps = [step for _, step in estimator.steps]
        position = next(
            (index for index, step in enumerate(steps) if isinstance(step, stop_at)), len(steps) - 1
        )
        inner, in_front = unwrap(steps[position], stop_at)
        return inner, [step for step in steps[:position] if hasattr(step, "transform")] + in_front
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


def unwrap_with_trials(
    estimator: BaseEstimator, X: TrialsLike, stop_at: ClassInfo = ()
) -> tuple[BaseEstimator, TrialsLike]:
    """Return the estimator that :func:`unwrap` finds, and X after the transformers in front of it.

    Unless ``stop_at`` includes ``Windowed``, a windowed estimator is unwrapped too. The recordings in X
    are then cut into equally many windows each.
    """
    net, X, _ = unwrap_with_labels(estimator, X, None, stop_at)
    return net, X


def unwrap_with_labels(
    estimator: BaseEstimator, X: TrialsLike, y: ArrayLike | None, stop_at: ClassInfo = ()
) -> tuple[BaseEstimator, TrialsLike, ArrayLike | None]:
    """Do what :func:`unwrap_with_trials` does, and also return labels that match the returned trials.

    If recordings are cut into windows, each window gets the label that its recording has in ``y``.
    """
    net, in_front = unwrap(estimator, (stop_at, Windowed))
    for step in in_front:
        X = step.transform(X)
    if not isinstance(net, Windowed) or isinstance(net, stop_at):
        return net, X, y
    windows, recording_index = net.sampled_windows(X)
    y = None if y is None else net._task.read(y, recording_index.max() + 1)[recording_index]
    return unwrap_with_labels(net.estimator_, windows, y, stop_at)


def unwrap_strictly(estimator: BaseEstimator, purpose: str) -> Estimator:
    """Return the riemattn estimator inside searches and one-step pipelines, and refuse other wrappers.

    Other wrappers change the inputs or outputs, which the caller would silently leave out.
    ``purpose`` names the caller in the error message.
    """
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
    """Return the estimator if it has a network, and otherwise raise a TypeError."""
    if not isinstance(estimator, NetworkEstimator):
        raise TypeError(
            f"A {type(estimator).__name__} has no network. See its `decoder_weights_` and "
            "`patterns_`, or use `saliency`."
        )
    return estimator

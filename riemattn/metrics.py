"""The information transfer rate of a brain-computer interface, as a function and as a scorer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import xlogy
from sklearn.base import BaseEstimator
from sklearn.metrics import accuracy_score

from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.rules import POSITIVE, integer

__all__ = ["itr", "make_itr_scorer"]


def itr(accuracy: ArrayLike, n_classes: int, duration: float) -> float | NDArray:
    """Compute Wolpaw's information transfer rate, in bits per minute.

    ``(60 / D) (log2 K + P log2 P + (1 - P) log2((1 - P) / (K - 1)))``, and zero at or below chance.
    It is not linear in the accuracy, so compute it for each subject and then average.

    Parameters
    ----------
    accuracy : float or array-like
        ``P``, between 0 and 1.
    n_classes : int
        ``K``, the number of targets.
    duration : float
        ``D``, the seconds that a selection takes, including any pause.

    Returns
    -------
    float or ndarray of the shape of accuracy
        The rate in bits per minute.

    See Also
    --------
    make_itr_scorer : The same rate as a scikit-learn scorer.

    Examples
    --------
    >>> from riemattn.metrics import itr
    >>> float(itr(1.0, n_classes=4, duration=2))
    60.0
    """
    integer(2).check("n_classes", n_classes)
    POSITIVE.check("duration", duration)
    p = np.asarray(accuracy, dtype=float)
    if not ((p >= 0) & (p <= 1)).all():
        raise ValueError(
            f"`accuracy` must lie between 0 and 1, not be a percentage; got {accuracy!r}."
        )
    nats = np.log(n_classes) + xlogy(p, p) + xlogy(1 - p, (1 - p) / (n_classes - 1))
    return np.where(p > 1 / n_classes, np.maximum(nats, 0) / np.log(2) * 60 / duration, 0.0)[()]


def make_itr_scorer(duration: float, n_classes: int | None = None) -> Callable[..., float]:
    """Make a scorer of the information transfer rate, for scikit-learn's ``scoring``.

    Parameters
    ----------
    duration : float
        The seconds that a selection takes, including any pause.
    n_classes : int, optional
        The number of targets. By default the fitted classifier's number of classes is used, since a
        test fold may lack some classes.

    Returns
    -------
    callable
        ``scorer(estimator, X, y)``, in bits per minute.

    See Also
    --------
    itr : The formula.

    Examples
    --------
    >>> from sklearn.dummy import DummyClassifier
    >>> from riemattn.metrics import make_itr_scorer
    >>> X, y = [[0], [1]], [0, 1]
    >>> make_itr_scorer(duration=2)(DummyClassifier().fit(X, y), X, y)
    0.0
    """
    # Check the arguments now, instead of failing later inside a search.
    itr(1, 2 if n_classes is None else n_classes, duration)
    return _ITRScorer(duration, n_classes)


@dataclass(frozen=True)
class _ITRScorer:
    """The scorer of :func:`make_itr_scorer`. It is a class, not a closure, so that it can be pickled."""

    duration: float
    n_classes: int | None

    def __call__(self, estimator: BaseEstimator, X: TrialsLike, y: ArrayLike) -> float:
        accuracy = accuracy_score(y, estimator.predict(X))
        return float(itr(accuracy, self.n_classes or len(estimator.classes_), self.duration))

"""The information transfer rate of a BCI."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import xlogy
from sklearn.metrics import accuracy_score

from riemattn.inputs.rules import POSITIVE, integer

__all__ = ["itr", "make_itr_scorer"]


def itr(accuracy: ArrayLike, n_classes: int, duration: float) -> float | NDArray:
    """Compute Wolpaw's information transfer rate, in bits a minute.

    ``(60 / D) (log2 K + P log2 P + (1 - P) log2((1 - P) / (K - 1)))``, and zero at or below chance.
    It is not linear in the accuracy, so take it for each subject and then average.

    Parameters
    ----------
    accuracy : float or array-like
        ``P``, between 0 and 1.
    n_classes : int
        ``K``, the number of targets.
    duration : float
        ``D``, the seconds that a selection takes, with any pause.

    Returns
    -------
    float or ndarray of the shape of accuracy
        The rate.

    See Also
    --------
    make_itr_scorer : The same as a scorer.

    Examples
    --------
    >>> from riemattn.metrics import itr
    >>> float(itr(1.0, n_classes=4, duration=2))
    60.0
    """
    integer(2).check("n_classes", n_classes)
    POSITIVE.check("duration", duration)
    hit = np.asarray(accuracy, dtype=float)
    if not ((hit >= 0) & (hit <= 1)).all():
        raise ValueError(
            f"`accuracy` must lie between 0 and 1, not be a percentage; got {accuracy!r}."
        )
    nats = np.log(n_classes) + xlogy(hit, hit) + xlogy(1 - hit, (1 - hit) / (n_classes - 1))
    return np.where(hit > 1 / n_classes, np.maximum(nats, 0) / np.log(2) * 60 / duration, 0.0)[()]


def make_itr_scorer(duration: float, n_classes: int | None = None) -> Callable[..., float]:
    """Make a scorer of the information transfer rate, for scikit-learn's ``scoring``.

    Parameters
    ----------
    duration : float
        The seconds that a selection takes, with any pause.
    n_classes : int, optional
        The number of targets. By default that of the fitted classifier, as a fold may lack some.

    Returns
    -------
    callable
        ``scorer(estimator, X, y)``, in bits a minute.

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
    itr(
        1, 2 if n_classes is None else n_classes, duration
    )  # Refuse now what would fail in a search.
    return _ITRScorer(duration, n_classes)


@dataclass(frozen=True)
class _ITRScorer:
    duration: float
    n_classes: int | None

    def __call__(self, estimator: Any, X: Any, y: ArrayLike) -> float:
        accuracy = accuracy_score(y, estimator.predict(X))
        return float(itr(accuracy, self.n_classes or len(estimator.classes_), self.duration))

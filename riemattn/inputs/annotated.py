"""An array of trials that tells the next step of a pipeline what an array cannot."""

import numpy as np
from numpy.typing import NDArray


class Annotated(np.ndarray):
    """What a transformer gives. Any array that is made from it knows nothing, as it may be decimated.

    Attributes
    ----------
    sfreq : float or None
        The sampling rate of the Epochs that the trials came from.
    is_recentred : bool
        Whether they have been through ``Recenter``.
    """

    sfreq: float | None = None
    is_recentred = False

    def __array_wrap__(  # type: ignore[override]
        self, array: NDArray, context: object = None, return_scalar: bool = False
    ) -> NDArray:
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain


def annotated(
    trials: NDArray, source: object, sfreq: float | None, recentred: bool = False
) -> NDArray:
    """Note the facts on a transformer's result, with those of its ``source``, if there are any."""
    sfreq, recentred = sfreq or carried_sfreq(source), recentred or is_recentred(source)
    if not sfreq and not recentred:
        return trials
    result = trials.view(Annotated)
    result.sfreq, result.is_recentred = sfreq, recentred
    return result


def carried_sfreq(X: object) -> float | None:
    """Give the sampling rate that a transformer has noted."""
    return X.sfreq if isinstance(X, Annotated) else None


def is_recentred(X: object) -> bool:
    """Tell whether trials come from ``Recenter``."""
    return isinstance(X, Annotated) and X.is_recentred

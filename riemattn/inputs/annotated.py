"""An array of trials that tells the next step of a pipeline what an array cannot."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.trials import Trials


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


class DescribedTrials(Annotated):
    """An array that any estimator can read, and from which ours read all that ``Trials`` knows.

    Only a selection of whole trials, as a splitter makes, keeps that knowledge.
    """

    described: Trials | None = None

    @classmethod
    def of(cls, trials: Trials) -> "DescribedTrials":
        """Copy the values of some trials."""
        array = trials.read().view(cls)
        array.described = replace(trials, data=np.empty(0), marks=None)
        return array

    @property
    def _trials(self) -> Any:
        """What ``open_trials`` reads in place of the array."""
        if self.described is None:
            return self
        return replace(self.described, data=self.view(np.ndarray), rows=np.arange(len(self)))

    def __getitem__(self, index: Any) -> Any:
        result = super().__getitem__(index)
        rows, *others = index if isinstance(index, tuple) and index else (index,)
        are_rows = isinstance(rows, slice) or np.ndim(rows) == 1
        if are_rows and all(each is Ellipsis for each in others):
            result.described = self.described
        return result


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

"""Subclasses of ndarray that carry metadata, such as the sampling rate, through a pipeline.

``Cleaner`` and ``Recenter`` return an ``Annotated`` array, so that a later estimator still knows what was
done to the trials and at which rate they were sampled. The windowed estimators and the live decoder pass
``DescribedTrials`` to the pipelines and third-party estimators that they wrap.
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.trials import Trials


class Annotated(np.ndarray):
    """A transformer's output, with metadata for the next step of a pipeline.

    Slices, copies and results of arithmetic do not inherit the metadata, because they may have been
    downsampled.

    Attributes
    ----------
    sfreq : float or None
        The sampling rate of the Epochs that the trials came from.
    is_recentred : bool
        Whether the trials have been through ``Recenter``.
    """

    sfreq: float | None = None
    is_recentred = False

    def __array_wrap__(  # type: ignore[override]
        self, array: NDArray, context: object = None, return_scalar: bool = False
    ) -> NDArray:
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain


class DescribedTrials(Annotated):
    """An array of trials that also carries the metadata of a ``Trials``, such as the channel names.

    Any estimator can read it as a plain array, and riemattn's own also read the metadata, which are kept
    in ``described`` as a ``Trials`` without data. They survive only a selection of whole trials, such as
    a cross-validation splitter makes.
    """

    described: Trials | None = None

    @classmethod
    def of(cls, trials: Trials) -> "DescribedTrials":
        """Copy the values of ``trials`` into a new array, and attach their metadata."""
        array = trials.read().view(cls)
        array.described = replace(trials, data=np.empty(0), marks=None)
        return array

    @property
    def _trials(self) -> Trials | Self:
        """The array as ``Trials`` if it still has metadata. ``open_trials`` looks for this attribute."""
        if self.described is None:
            return self
        return replace(self.described, data=self.view(np.ndarray), rows=np.arange(len(self)))

    def __getitem__(self, index: Any) -> Any:
        result = super().__getitem__(index)
        rows, *other_axes = index if isinstance(index, tuple) and index else (index,)
        selects_rows = isinstance(rows, slice) or np.ndim(rows) == 1
        if selects_rows and all(axis_index is Ellipsis for axis_index in other_axes):
            result.described = self.described
        return result


def annotated(
    trials: NDArray, source: object, sfreq: float | None, recentred: bool = False
) -> NDArray:
    """Attach metadata to a transformer's output ``trials``, or return a plain array if there are none.

    Metadata that ``source``, the transformer's input, already carried are passed on.
    """
    sfreq, recentred = sfreq or carried_sfreq(source), recentred or is_recentred(source)
    if not sfreq and not recentred:
        return trials
    result = trials.view(Annotated)
    result.sfreq, result.is_recentred = sfreq, recentred
    return result


def carried_sfreq(X: object) -> float | None:
    """Return the sampling rate that an earlier transformer attached to X, or None."""
    return X.sfreq if isinstance(X, Annotated) else None


def is_recentred(X: object) -> bool:
    """Check whether X is marked as having been through ``Recenter``."""
    return isinstance(X, Annotated) and X.is_recentred

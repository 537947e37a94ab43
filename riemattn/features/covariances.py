"""Transformers from trials to covariance and correlation matrices.

``Recenter``, the ``preparation`` package and the spatial patterns also call the two functions directly.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from riemattn.features.base import FeatureNames, Transformer, apply_type_gains
from riemattn.geometry.correlation import to_correlation
from riemattn.inputs.amplitude import channel_type_gains
from riemattn.inputs.layout import require_samples
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.rules import CALLABLE, integer, one_of, real
from riemattn.inputs.trials import Trials

# These pyriemann estimators scale with the square of the signal, so the signal may be rescaled for them.
# That is necessary because some have absolute tolerances, which are too coarse for EEG in volts.
_SCALE_EQUIVARIANT = ("hub", "lwf", "mcd", "oas", "sch", "stu")


def sample_covariances(signals: NDArray) -> NDArray:
    """Compute covariances (..., n, n) of float64 signals (..., n, n_times), centring these in place."""
    signals -= signals[..., :1].copy()  # A constant then has a variance of exactly zero.
    signals -= signals.mean(-1, keepdims=True)
    return signals @ signals.mT / signals.shape[-1]


def estimate_matrices(
    estimate: Callable[[NDArray], NDArray], trials: Trials, n_segments: int = 1
) -> NDArray:
    """Estimate a matrix for each trial, band and segment, reading the trials in chunks.

    ``estimate`` maps signals (..., n, n_times) to matrices (..., n, n). The result has the shape
    (n_trials, n_bands * n_segments, n, n), or (n_trials, n, n) with no band axis and one segment.
    """
    require_samples(trials.shape[2], 2 * n_segments, "a covariance of each segment")
    n_trials, n, _, *bands = trials.shape
    matrices = np.empty((n_trials, *bands, n_segments, n, n))
    for span in trials.spans():
        chunk = np.moveaxis(trials.read(span), 3, 1) if bands else trials.read(span)
        for index, segment in enumerate(np.array_split(chunk, n_segments, -1)):
            matrices[span, ..., index, :, :] = estimate(np.ascontiguousarray(segment))
    return matrices.reshape(n_trials, -1, n, n) if bands or n_segments > 1 else matrices[:, 0]


class _MatrixEstimator(Transformer):
    """Base class of the two transformers. Like pyriemann's, they can transform without ``fit``."""

    n_segments = 1

    def fit(self, X: TrialsLike, y: ArrayLike | None = None) -> Self:
        """Record the channels and bands, against which ``transform`` then checks its input.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times[, n_bands]), or mne.Epochs
            The trials.
        y : None
            Ignored.

        Returns
        -------
        self
            The transformer.
        """
        trials = self._read_to_fit(X, y)
        first = apply_type_gains(trials.select(slice(1)), channel_type_gains(trials))
        # Estimate one matrix, so that a bad argument fails in `fit` and not in `transform`.
        estimate_matrices(self._estimate, first, self.n_segments)
        self._set_fitted(trials)
        return self

    def transform(self, X: TrialsLike) -> NDArray:
        """Estimate one matrix for each trial and band.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times[, n_bands]), or mne.Epochs
            The trials.

        Returns
        -------
        ndarray of shape (n_trials[, n_bands], n_channels, n_channels)
            The matrices, in float64. Segments share the band axis: all the segments of the first band,
            then all those of the second, and so on.
        """
        if "shape_" in vars(self):
            return estimate_matrices(self._estimate, self._read_to_transform(X), self.n_segments)
        trials = self._read_to_fit(X)
        trials = apply_type_gains(trials, channel_type_gains(trials))
        return estimate_matrices(self._estimate, trials, self.n_segments)

    def get_feature_names_out(self, input_features: FeatureNames | None = None) -> NDArray:
        """Return the channel names of each matrix, for the next step of a pipeline."""
        prefixes = [f"segment{k}:" for k in range(self.n_segments)] if self.n_segments > 1 else [""]
        bands = self._channel_names_by_band(input_features)
        names = [prefix + name for band in bands for prefix in prefixes for name in band]
        return np.array(names, object)

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def _estimate(self, signals: NDArray) -> NDArray:
        raise NotImplementedError


class Covariances(_MatrixEstimator):
    """Estimate the covariance matrix of each trial, with pyriemann's estimators and values.

    Parameters
    ----------
    estimator : str or callable, default="scm"
        As in :func:`pyriemann.geometry.covariance.covariances`: "scm", "cov", "corr", "lwf",
        "oas", "sch", "mcd", "hub", "stu", "tyl", or a function of one trial.
    n_segments : int, default=1
        The number of consecutive segments into which a trial is split. Each gets its own matrix.
    **kwds
        Passed to the estimator. They are kept by ``clone`` and can be tuned.

    See Also
    --------
    CorrelationMatrices : The same, but with every channel's variance scaled to one.
    TangentSpace : Turns the matrices into vectors.

    Examples
    --------
    >>> from riemattn import Covariances
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> Covariances("oas", n_segments=3).fit_transform(X).shape
    (120, 3, 8, 8)
    """

    _rules = {"estimator": one_of("scm", "cov", "corr", "tyl", *_SCALE_EQUIVARIANT) | CALLABLE}
    _rules |= {"n_segments": integer(1)}

    def __init__(
        self, estimator: str | Callable = "scm", *, n_segments: int = 1, **kwds: Any
    ) -> None:
        self.estimator = estimator
        self.n_segments = n_segments
        self.kwds = kwds

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return ``estimator``, ``n_segments`` and the estimator's keyword arguments."""
        return {"estimator": self.estimator, "n_segments": self.n_segments} | self.kwds

    def set_params(self, **params: Any) -> Self:
        """Set ``estimator`` or ``n_segments``. Any other name is a keyword argument of the estimator."""
        self.estimator = params.pop("estimator", self.estimator)
        self.n_segments = params.pop("n_segments", self.n_segments)
        self.kwds = self.kwds | params
        return self

    def _estimate(self, signals: NDArray) -> NDArray:
        if self.estimator == "scm" and not self.kwds:
            return sample_covariances(signals)
        from pyriemann.geometry.covariance import covariances  # It takes a second to import.

        scale = np.ones((*signals.shape[:-2], 1, 1))
        if self.estimator in _SCALE_EQUIVARIANT and "init" not in self.kwds:
            # A power of two, so that rescaling adds no rounding error.
            scale = 2.0 ** np.frexp(signals.std(-1, keepdims=True).max(-2, keepdims=True))[1]
        try:
            matrices = (
                covariances(signals / scale, estimator=self.estimator, **self.kwds) * scale**2
            )
        except TypeError as error:
            raise ValueError(
                f"The estimator {self.estimator!r} cannot take {self.kwds}: {error}"
            ) from error
        except np.linalg.LinAlgError as error:
            raise self._undefined_error() from error
        if not np.isfinite(matrices).all():
            raise self._undefined_error()
        return matrices

    def _undefined_error(self) -> ValueError:
        return ValueError(
            f"The estimator {self.estimator!r} is undefined for some trial, which has flat or "
            'dependent channels. Use "scm" followed by `PCARankReducer()`, or "oas".'
        )


class CorrelationMatrices(_MatrixEstimator):
    """Estimate the Pearson correlation matrix of each trial. A flat channel correlates with nothing.

    Parameters
    ----------
    shrinkage : float in [0, 1], default=0
        The result is ``(1 - shrinkage) C + shrinkage I``, which has full rank even if the data do not.
    n_segments : int, default=1
        The number of consecutive segments into which a trial is split. Each gets its own matrix.

    See Also
    --------
    Covariances : The same, but keeping the channels' variances.

    Examples
    --------
    >>> from riemattn import CorrelationMatrices
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> CorrelationMatrices().fit_transform(X).shape
    (120, 8, 8)
    """

    _rules = {"shrinkage": real(0, 1, "[]"), "n_segments": integer(1)}
    _depends_on_unit = False

    def __init__(self, shrinkage: float = 0.0, *, n_segments: int = 1) -> None:
        self.shrinkage = shrinkage
        self.n_segments = n_segments

    def _estimate(self, signals: NDArray) -> NDArray:
        return to_correlation(torch.from_numpy(sample_covariances(signals)), self.shrinkage).numpy()

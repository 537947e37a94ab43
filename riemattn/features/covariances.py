"""From trials to covariance and correlation matrices."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.features.base import Transformer
from riemattn.geometry.correlation import to_correlation
from riemattn.inputs.layout import require_samples
from riemattn.inputs.rules import CALLABLE, one_of, real
from riemattn.inputs.trials import Trials

# These scale with the square of the signal, but some have absolute tolerances that volts fall under.
_SCALE_FREE = ("hub", "lwf", "mcd", "oas", "sch", "stu")


def sample_covariances(signals: NDArray) -> NDArray:
    """Compute centred covariances (..., n, n) of float64 signals (..., n, n_times), in place."""
    signals -= signals[..., :1].copy()  # A constant then has a variance of exactly zero.
    signals -= signals.mean(-1, keepdims=True)
    return signals @ signals.mT / signals.shape[-1]


def per_band(estimate: Callable[[NDArray], NDArray], trials: Trials) -> NDArray:
    """Estimate a matrix for each trial and band: (n_trials, n, n) or (n_trials, n_bands, n, n)."""
    require_samples(trials.shape[2], 2, "a covariance")
    n_trials, n, _, *bands = trials.shape
    matrices = np.empty((n_trials, *bands, n, n))
    for span in trials.spans():
        chunk = trials.read(span)
        matrices[span] = estimate(
            np.ascontiguousarray(np.moveaxis(chunk, 3, 1)) if bands else chunk
        )
    return matrices


class _MatrixEstimator(Transformer):
    """Learns nothing but the channels, and like pyriemann's also works without ``fit``."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Note the channels and bands.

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
        trials = self._read_to_fit(X)
        per_band(self._estimate, trials.select(slice(1)))  # Shows a bad argument now, not later.
        self._remember(trials)
        return self

    def transform(self, X: Any) -> NDArray:
        """Estimate one matrix for each trial and band.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times[, n_bands]), or mne.Epochs
            The trials.

        Returns
        -------
        ndarray of shape (n_trials[, n_bands], n_channels, n_channels)
            The matrices, in float64.
        """
        return per_band(
            self._estimate, self._read(X) if "shape_" in vars(self) else self._read_to_fit(X)
        )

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
    **kwds
        Passed to the estimator. They are kept by ``clone`` and can be tuned.
    """

    _rules = {"estimator": one_of("scm", "cov", "corr", "tyl", *_SCALE_FREE) | CALLABLE}

    def __init__(self, estimator: str | Callable = "scm", **kwds: Any) -> None:
        self.estimator = estimator
        self.kwds = kwds

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get ``estimator`` and its keyword arguments."""
        return {"estimator": self.estimator} | self.kwds

    def set_params(self, **params: Any) -> Self:
        """Set ``estimator`` or its keyword arguments."""
        self.estimator = params.pop("estimator", self.estimator)
        self.kwds = self.kwds | params
        return self

    def _estimate(self, signals: NDArray) -> NDArray:
        if self.estimator == "scm" and not self.kwds:
            return sample_covariances(signals)
        from pyriemann.geometry.covariance import covariances  # It takes a second to import.

        unit = np.ones((*signals.shape[:-2], 1, 1))
        if self.estimator in _SCALE_FREE and "init" not in self.kwds:
            unit = 2.0 ** np.frexp(signals.std(-1, keepdims=True).max(-2, keepdims=True))[1]
        try:
            matrices = covariances(signals / unit, estimator=self.estimator, **self.kwds) * unit**2
        except TypeError as error:
            raise ValueError(
                f"The estimator {self.estimator!r} cannot take {self.kwds}: {error}"
            ) from error
        except np.linalg.LinAlgError as error:
            raise self._undefined() from error
        if not np.isfinite(matrices).all():
            raise self._undefined()
        return matrices

    def _undefined(self) -> ValueError:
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
    """

    _rules = {"shrinkage": real(0, 1, "[]")}

    def __init__(self, shrinkage: float = 0.0) -> None:
        self.shrinkage = shrinkage

    def _estimate(self, signals: NDArray) -> NDArray:
        return to_correlation(torch.from_numpy(sample_covariances(signals)), self.shrinkage).numpy()

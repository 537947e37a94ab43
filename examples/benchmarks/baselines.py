"""The classical pipelines that a user would compare with, by development task."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyriemann.estimation import XdawnCovariances
from scipy.linalg import eigh
from scipy.signal import butter, detrend, sosfiltfilt
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, normalize

from riemattn import Covariances, FilterBank, TangentSpace

LOGISTIC = LogisticRegression(max_iter=1000)


class TRCA(ClassifierMixin, BaseEstimator):
    """Ensemble TRCA on a filter bank (Nakanishi et al., 2018). MOABB's takes only Epochs."""

    def __init__(self, sfreq: float) -> None:
        self.sfreq = sfreq

    def fit(self, X: np.ndarray, y: np.ndarray) -> "TRCA":
        """Find each band's filters and templates."""
        self.classes_, self.bands_ = np.unique(y), []
        for signals in self._bands(X):
            groups = [signals[y == label] for label in self.classes_]
            means = np.array([group.mean(0) for group in groups])
            pairs = zip(
                means @ means.mT, [(group @ group.mT).mean(0) for group in groups], strict=True
            )
            filters = np.array([eigh(*pair)[1][:, -1] for pair in pairs])
            self.bands_.append((filters, normalize((filters @ means).reshape(len(means), -1))))
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        """Classify trials (n_trials, n_channels, n_times)."""
        scores = 0
        for index, signals in enumerate(self._bands(X)):
            filters, templates = self.bands_[index]
            sources = normalize((filters @ signals).reshape(len(X), -1))
            scores += ((index + 1) ** -1.25 + 0.25) * sources @ templates.T
        return self.classes_[np.argmax(scores, 1)]

    def _bands(self, X: np.ndarray) -> list[np.ndarray]:
        top = min(90, 0.45 * self.sfreq)
        designs = (
            butter(4, [low, top], "band", fs=self.sfreq, output="sos") for low in (7, 15, 23, 31)
        )
        return [detrend(sosfiltfilt(design, X), type="constant") for design in designs]


def binned(X: np.ndarray, n_bins: int = 16) -> np.ndarray:
    """Average each channel in equal bins, less its mean: (n_trials, n_channels * n_bins)."""
    pieces = np.array_split(detrend(X, type="constant"), n_bins, -1)
    return np.hstack([piece.mean(-1) for piece in pieces])


def tangent_space(bands: Any, last: BaseEstimator, sfreq: float) -> BaseEstimator:
    """Put a linear model behind the tangent vectors of some bands."""
    steps = FilterBank(bands, sfreq=sfreq), Covariances("oas"), TangentSpace()
    return make_pipeline(*steps, clone(last))


def harmonics(X: np.ndarray, sfreq: float) -> np.ndarray:
    """Filter into bands of 1 Hz around ssvep-exo's stimuli and their second harmonics."""
    centres = [harmonic * stimulus for stimulus in (13, 17, 21) for harmonic in (1, 2)]
    designs = [butter(2, [f - 0.5, f + 0.5], "band", fs=sfreq, output="sos") for f in centres]
    return np.stack([sosfiltfilt(design, X) for design in designs], -1)


def ssvep(sfreq: float) -> BaseEstimator:
    """Read SSVEP of unknown phase by the tangent space of its narrow bands."""
    bank = FunctionTransformer(harmonics, kw_args={"sfreq": sfreq})
    return make_pipeline(bank, Covariances("oas"), TangentSpace(), clone(LOGISTIC))


def waveform(sfreq: float) -> BaseEstimator:
    """Read the binned waveform by shrinkage LDA."""
    return make_pipeline(FunctionTransformer(binned), LinearDiscriminantAnalysis("lsqr", "auto"))


def xdawn(sfreq: float) -> BaseEstimator:
    """Read an evoked response by xDAWN and the tangent space."""
    return make_pipeline(XdawnCovariances(4, estimator="oas"), TangentSpace(), clone(LOGISTIC))


# Each makes a pipeline from the sampling rate.
PEERS: dict[str, Callable[[float], BaseEstimator]] = {
    "bcic-iv-2a": partial(tangent_space, [(8, 32)], LOGISTIC),
    "bcic-iv-2b": partial(tangent_space, [(low, low + 4) for low in range(8, 32, 4)], LOGISTIC),
    "physionet-motor": partial(tangent_space, [(8, 30)], LOGISTIC),
    "physionet-few": partial(tangent_space, [(8, 32)], LOGISTIC),
    "arithmetic": partial(tangent_space, "rhythms", LOGISTIC),
    "occipital-alpha": partial(tangent_space, "rhythms", RidgeCV(np.logspace(-1, 4, 11))),
    "ssvep-exo": ssvep,
    "p300-speller": xdawn,
    "p300-bnci": xdawn,
    "nakanishi": TRCA,
    "nakanishi-own": TRCA,
    "nakanishi-two": TRCA,
    "depression": partial(tangent_space, "rhythms", LOGISTIC),
    "physionet-pooled": waveform,
    "uci-erp": waveform,
}

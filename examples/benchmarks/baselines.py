"""The classical pipelines that a user would compare with, one for each development task."""

import numpy as np
from pyriemann.estimation import XdawnCovariances
from scipy.linalg import eigh
from scipy.signal import butter, detrend, sosfiltfilt
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler, normalize

from riemattn import Covariances, FilterBank, FilterBankDE, TangentSpace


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


def classical(task: str, sfreq: float) -> BaseEstimator:
    """Make the classical method for a task's kind of data."""
    logistic = LogisticRegression(max_iter=1000)
    if "nakanishi" in task:
        return TRCA(sfreq)
    if task in ("physionet-pooled", "uci-erp"):
        return make_pipeline(
            FunctionTransformer(binned), LinearDiscriminantAnalysis("lsqr", "auto")
        )
    if "p300" in task:
        return make_pipeline(XdawnCovariances(4, estimator="oas"), TangentSpace(), logistic)
    if task == "dreams-sleep":
        return make_pipeline(FilterBankDE(sfreq=sfreq, window=30), StandardScaler(), logistic)
    if task == "anaesthesia":
        return make_pipeline(FilterBankDE(sfreq=sfreq, window=5), HistGradientBoostingRegressor())
    bands = {
        "bcic-iv-2a": [(8, 32)],
        "bcic-iv-2b": [(low, low + 4) for low in range(8, 32, 4)],
        "physionet-motor": [(8, 30)],
        "physionet-few": [(8, 32)],
        "ssvep-exo": [(centre - 1, centre + 1) for centre in (13, 17, 21)],
    }.get(task, "rhythms")
    last = RidgeCV(np.logspace(-1, 4, 11)) if task == "occipital-alpha" else logistic
    return make_pipeline(FilterBank(bands, sfreq=sfreq), Covariances("oas"), TangentSpace(), last)

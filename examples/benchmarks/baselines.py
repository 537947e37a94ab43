"""The classical pipelines that a user would compare with, one for each development task."""

import numpy as np
from pyriemann.estimation import XdawnCovariances
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from riemattn import Covariances, FilterBank, FilterBankDE, TangentSpace


class CCA(ClassifierMixin, BaseEstimator):
    """Picks the frequency, named by its label, whose first three harmonics correlate best."""

    def __init__(self, sfreq: float) -> None:
        self.sfreq = sfreq

    def fit(self, X: np.ndarray, y: np.ndarray) -> "CCA":
        """Note the frequencies."""
        self.classes_ = np.unique(y)
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        """Classify trials (n_trials, n_channels, n_times)."""
        cycles = (
            self.classes_.astype(float)[:, None, None]
            * np.outer(np.arange(X.shape[-1]), [1, 2, 3])
            / self.sfreq
        )
        references = np.linalg.qr(
            np.dstack([np.sin(2 * np.pi * cycles), np.cos(2 * np.pi * cycles)])
        ).Q
        signals = np.linalg.qr((X - X.mean(-1, keepdims=True)).mT).Q
        return self.classes_[np.linalg.svdvals(signals.mT[:, None] @ references)[..., 0].argmax(1)]


def classical(task: str, sfreq: float) -> BaseEstimator:
    """Make a task's baseline."""
    logistic = LogisticRegression(max_iter=1000)
    if task == "nakanishi":
        return CCA(sfreq)
    if task == "p300-speller":
        return make_pipeline(XdawnCovariances(4, estimator="oas"), TangentSpace(), logistic)
    if task == "dreams-sleep":
        return make_pipeline(FilterBankDE(sfreq=sfreq, window=30), StandardScaler(), logistic)
    bands = {
        "bcic-iv-2b": [(low, low + 4) for low in range(8, 32, 4)],
        "physionet-motor": [(8, 30)],
        "ssvep-exo": [(centre - 1, centre + 1) for centre in (13, 17, 21)],
    }.get(task, "rhythms")
    last = RidgeCV(np.logspace(-1, 4, 11)) if task == "occipital-alpha" else logistic
    return make_pipeline(FilterBank(bands, sfreq=sfreq), Covariances("oas"), TangentSpace(), last)

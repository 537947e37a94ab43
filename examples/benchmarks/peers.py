"""Score the peers that are not the usual pipeline of a task: EEGNet, MiniRocket and band powers.

``python examples/benchmarks/peers.py FOLDER [--tasks bonn]``, with the development tasks of
``accuracy.py``. It needs the ``benchmark`` extra.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accuracy import measure
from folders import load
from measure import use_threads
from scipy.signal import welch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

N_STEPS, BATCH_SIZE = 1500, 32
BAND_EDGES = (0.5, 4, 8, 11, 16, 30, 45)


class EEGNet(ClassifierMixin, BaseEstimator):
    """braindecode's EEGNet, trained by AdamW in one cycle on standardised channels."""

    def fit(self, X: np.ndarray, y: np.ndarray) -> "EEGNet":
        """Train on trials (n_trials, n_channels, n_times)."""
        from braindecode import models

        torch.manual_seed(0)
        self.classes_, codes = np.unique(y, return_inverse=True)
        self.scale_ = X.std((0, 2))[:, None]
        self.module_ = models.EEGNet(X.shape[1], len(self.classes_), X.shape[2])
        optimizer = torch.optim.AdamW(self.module_.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=N_STEPS)
        trials, labels = self._scaled(X), torch.from_numpy(codes)
        n_passes = math.ceil(N_STEPS * BATCH_SIZE / len(X))
        order = torch.cat([torch.randperm(len(X)) for _ in range(n_passes)])
        for rows in order.split(BATCH_SIZE)[:N_STEPS]:
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(self.module_(trials[rows]), labels[rows]).backward()
            optimizer.step()
            schedule.step()
        return self

    @torch.no_grad()
    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        """Give the probabilities (n_trials, n_classes)."""
        return self.module_.eval()(self._scaled(X)).softmax(1).numpy()

    def _scaled(self, X: np.ndarray) -> torch.Tensor:
        return torch.from_numpy((X - X.mean(2, keepdims=True)) / self.scale_).float()


def minirocket(sfreq: float) -> BaseEstimator:
    """Make aeon's MiniRocket, with its defaults."""
    from aeon.classification.convolution_based import MiniRocketClassifier

    return MiniRocketClassifier(random_state=0)


def log_band_powers(X: np.ndarray, sfreq: float) -> np.ndarray:
    """Give (n_trials, n_channels * n_bands), by Welch's method."""
    frequencies, density = welch(X, sfreq, nperseg=min(X.shape[2], round(2 * sfreq)))
    band = np.digitize(frequencies, BAND_EDGES)
    powers = [density[..., band == index].mean(2) for index in range(1, len(BAND_EDGES))]
    return np.log(np.hstack(powers) + 1e-12 * density.mean())  # A trial may be flat.


def on_band_powers(last: BaseEstimator, sfreq: float) -> BaseEstimator:
    """Put an estimator behind the standardised log band powers."""
    powers = FunctionTransformer(log_band_powers, kw_args={"sfreq": sfreq})
    return make_pipeline(powers, StandardScaler(), last)


# Each makes an estimator from the sampling rate.
PEERS: dict[str, Callable[[float], Any]] = {
    "bcic-iv-2b": lambda sfreq: EEGNet(),
    "bonn": minirocket,
    "slow-potentials": minirocket,
    "dreams-sleep": partial(on_band_powers, LogisticRegression(max_iter=1000)),
    "spindles": partial(on_band_powers, LogisticRegression(max_iter=1000)),
    "anaesthesia": partial(on_band_powers, HistGradientBoostingRegressor(random_state=0)),
}


def main() -> None:
    """Print each task's mean score over its splits."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tasks", nargs="+", choices=PEERS, default=list(PEERS))
    arguments = parser.parse_args()
    use_threads(1)
    for task in arguments.tasks:
        definition, splits = load(arguments.folder.resolve(), task)
        scores = []
        for train, test in splits:
            estimator = PEERS[task](definition.sfreq).fit(train.X, train.y)
            scores.append(measure(estimator, test.X, test.y, definition.score)["score"])
        print(f"{task}: {np.mean(scores):.3f}", flush=True)


if __name__ == "__main__":
    main()

"""The fusion model's two kinds of features, through the public transformers."""

import math
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.signal import butter, iirnotch, tf2sos

from riemattn.features import Covariances, FilterBank, FilterBankDE, PCARankReducer, TangentSpace
from riemattn.kernels.iir import zero_phase
from riemattn.inputs.amplitude import CLIP, channel_gains, standardise
from riemattn.inputs.trials import Trials

FEATURE_SIZE = 0.1  # Of the weighted features. Small inputs keep the network near linear at first.
MAX_AUTO_FEATURES = 2**15
MAX_COVARIANCE_BYTES = 2**33
T = TypeVar("T")


class FusionFeatures:
    """Turns trials into the network's inputs.

    Parameters
    ----------
    settings : dict
        The estimator's, with the bands resolved.
    sfreq : float
        The sampling rate in Hz.
    state : dict
        What ``fit_transform`` learns, as plain values and arrays. It is filled in place.
    """

    def __init__(self, settings: dict[str, Any], sfreq: float, state: dict[str, Any]) -> None:
        self.settings, self.sfreq, self.state = settings, sfreq, state

    def fit_transform(self, trials: Trials, design: NDArray) -> dict[str, torch.Tensor]:
        """Learn from training trials and their design (n_trials, n_outputs), and transform them."""
        self.state["gains"] = channel_gains(trials)
        if self.settings["preprocess"]:
            self.state["peak"] = max(np.ptp(chunk, axis=-1).max() for chunk in trials.chunks())
        entropy = FilterBankDE(
            self.settings["bands"], sfreq=self.sfreq, window=self.settings["window"], log_power=True
        )
        self.state["entropy"] = entropy.fit(
            self._clean(trials.read(trials.sample(2**20)))
        ).__getstate__()
        features = self._measure(trials)
        if "spatial" in features:
            features["spatial"] = self._fit_tangent_space(features["spatial"])
        self.state["scaling"] = {
            name: _scaling(values, design if self.settings["weight_features"] else None)
            for name, values in features.items()
        }
        return self._scale(features)

    def transform(self, trials: Trials) -> dict[str, torch.Tensor]:
        """Give ``temporal`` (n_trials, n_windows, n_features) and ``spatial`` (n_trials, n_features)."""
        features = self._measure(trials)
        if "spatial" in features:
            reduced = _restore(PCARankReducer, self.state["reducer"]).transform(
                self._shrink(features["spatial"])
            )
            features["spatial"] = _restore(TangentSpace, self.state["tangent"]).transform(reduced)
        return self._scale(features)

    def _clean(self, chunk: NDArray) -> NDArray:
        if not self.settings["preprocess"]:
            return standardise(chunk, self.state["gains"])
        chunk = standardise(chunk, (self.state["gains"] > 0) / self.state["peak"])
        band = butter(5, [0.5, 70], "bandpass", fs=self.sfreq, output="sos")
        return zero_phase(np.concatenate([band, tf2sos(*iirnotch(50, 30, self.sfreq))]), chunk)

    def _measure(self, trials: Trials) -> dict[str, NDArray]:
        """Filter a few trials at a time, once for both streams; "spatial" is covariances so far."""
        streams, (n_trials, n_channels, _) = self.settings["streams"], trials.shape
        if (
            streams != "temporal"
            and 8 * n_trials * len(self.settings["bands"]) * n_channels**2 > MAX_COVARIANCE_BYTES
        ):
            raise ValueError(
                "X is too large: its covariance matrices exceed the limit of "
                f"{MAX_COVARIANCE_BYTES >> 30} GB. Use fewer `bands`, channels or trials."
            )
        bank, entropy = (
            FilterBank(self.settings["bands"], sfreq=self.sfreq),
            _restore(FilterBankDE, self.state["entropy"]),
        )
        parts: dict[str, list[NDArray]] = {"temporal": [], "spatial": []}
        for chunk in map(self._clean, trials.chunks()):
            banded = bank.fit_transform(chunk)
            if streams != "spatial":
                parts["temporal"].append(entropy._features(chunk, banded))
            if streams != "temporal":
                parts["spatial"].append(Covariances().transform(banded))
        return {name: np.concatenate(chunks) for name, chunks in parts.items() if chunks}

    def _fit_tangent_space(self, covariances: NDArray) -> NDArray:
        self.state["band_power"] = (
            np.median(np.einsum("tbcc->tb", covariances), 0) / covariances.shape[-1]
        )
        covariances = self._shrink(covariances)
        reducer = PCARankReducer(self.settings["n_components"]).fit(covariances)
        cap = max(1, math.isqrt(2 * MAX_AUTO_FEATURES // covariances.shape[1]))
        if self.settings["n_components"] == "auto" and reducer.n_components_ > cap:
            reducer = PCARankReducer(cap).fit(covariances)
        tangent = TangentSpace(tsupdate=False)
        vectors = tangent.fit_transform(reducer.transform(covariances))
        tangent.set_params(tsupdate=self.settings["tsupdate"])
        self.state.update(reducer=reducer.__getstate__(), tangent=tangent.__getstate__())
        return vectors

    def _shrink(self, covariances: NDArray) -> NDArray:
        np.einsum("tbcc->tbc", covariances)[:] += (
            self.settings["shrinkage"] * self.state["band_power"][:, None]
        )
        return covariances

    def _scale(self, features: dict[str, NDArray]) -> dict[str, torch.Tensor]:
        return {
            name: torch.from_numpy(((features[name] - mean) * gain).clip(-CLIP, CLIP)).float()
            for name, (mean, gain) in self.state["scaling"].items()
        }


def _scaling(features: NDArray, design: NDArray | None) -> tuple[NDArray, NDArray]:
    """Find each feature's mean and gain, from (n_trials[, n_windows], n_features).

    Band features get unit variance, and tangent vectors keep their geometry. Given a design, each
    is then weighted by its correlation with it.
    """
    rows = features.reshape(-1, features.shape[-1])
    mean, spread = rows.mean(0), rows.std(0)
    gain = (
        (spread > 1e-6) / np.maximum(spread, 1e-6) if features.ndim == 3 else np.ones_like(spread)
    )
    if design is not None and design.std(0).any():
        by_trial = features.reshape(len(features), -1, len(mean)).mean(1) - mean
        targets = (design - design.mean(0)) / np.maximum(design.std(0), 1e-6)
        gain = (
            gain * np.linalg.norm(targets.T @ by_trial, axis=0) / np.maximum(by_trial.std(0), 1e-6)
        )
        gain *= FEATURE_SIZE / max(np.sqrt(np.mean((gain * spread) ** 2)), 1e-6)
    return mean, gain


def _restore(cls: type[T], state: dict[str, Any]) -> T:
    transformer: Any = cls.__new__(cls)
    transformer.__setstate__(state)
    return transformer

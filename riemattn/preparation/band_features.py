"""The fusion model's two kinds of features, through the public transformers."""

import math
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.signal import butter, iirnotch, tf2sos

from riemattn.backend.iir import zero_phase
from riemattn.features import FilterBankDE, PCARankReducer, TangentSpace
from riemattn.features.bands import resolve_bands
from riemattn.features.covariances import sample_covariances
from riemattn.features.filter_bank import filter_into
from riemattn.geometry.flat import upper_triangle
from riemattn.inputs.amplitude import CLIP, channel_gains, standardise, warn_of_other_unit
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Inputs, Preparation, TensorInputs, trust_of

FEATURE_SIZE = 0.1  # Of the weighted features. Small inputs keep the network near linear at first.
MAX_AUTO_FEATURES = 2**15
MAX_COVARIANCE_BYTES = 2**33
T = TypeVar("T")


@dataclass
class BandState:
    """What :class:`BandFeatures` learns. A transformer is kept as its ``__getstate__``."""

    gains: NDArray  # (n_channels,)
    peak: float = 1.0  # Half the range of the filtered training trials,
    middle: float = 0.0  # and its middle as a multiple of that.
    band_power: Any = None  # (n_bands,)
    entropy: dict[str, Any] = field(default_factory=dict)
    reducer: dict[str, Any] = field(default_factory=dict)
    tangent: dict[str, Any] = field(default_factory=dict)
    scaling: dict[str, tuple[NDArray, NDArray]] = field(default_factory=dict)  # Means and gains.


@dataclass
class BandFeatures(Preparation[BandState]):
    """Gives band entropies and tangent vectors. The fields are the fusion model's settings."""

    sfreq: float
    bands: Any
    streams: str
    preprocess: bool
    window: float
    n_components: int | str
    shrinkage: float
    riemannian: bool
    tsupdate: bool | int
    weight_features: bool

    State = BandState

    def fit_transform(self, trials: Trials, design: NDArray, device: torch.device) -> Inputs:
        """Learn from training trials and their design (n_trials, n_outputs), and transform them."""
        self.state = BandState(channel_gains(trials))
        if self.preprocess:
            self._fit_range(trials)
        entropy = FilterBankDE(
            self.bands or "auto", sfreq=self.sfreq, window=self.window, log_power=True
        )
        self.state.entropy = entropy.fit(
            self._clean(trials.read(trials.sample(2**20)))
        ).__getstate__()
        features = self._measure(trials)
        if "spatial" in features:
            features["spatial"] = self._fit_tangent_space(features["spatial"])
        self.state.scaling = {
            name: _scaling(values, design.astype(float) if self.weight_features else None)
            for name, values in features.items()
        }
        return TensorInputs(self._scale(features) | trust_of(trials), device)

    def transform(self, trials: Trials, device: torch.device) -> Inputs:
        """Give ``temporal`` (n_trials, n_windows, n_features) and ``spatial`` (n_trials, n_features)."""
        warn_of_other_unit(trials, self.state.gains)
        features = self._measure(trials)
        if "spatial" in features:
            reducer = _restore(PCARankReducer, self.state.reducer)
            reduced = reducer.transform(self._shrink(features["spatial"]))
            features["spatial"] = self._flatten(reduced)
        return TensorInputs(self._scale(features) | trust_of(trials), device)

    def _fit_range(self, trials: Trials) -> None:
        # First to about the right size, since the filters get clipped signals.
        self.state.peak = max(np.ptp(chunk, axis=2).max() for chunk in trials.chunks())
        extremes = [(each.min(), each.max()) for each in map(self._clean, trials.chunks())]
        low, high = float(np.min(extremes)), float(np.max(extremes))
        self.state.peak *= (high - low) / 2
        self.state.middle = (high + low) / (high - low)

    def _flatten(self, covariances: NDArray) -> NDArray:
        if not self.riemannian:
            relative = covariances / self.state.band_power.clip(1e-300)[:, None, None]
            return upper_triangle(torch.from_numpy(relative), isometric=True).flatten(1).numpy()
        tangent = _restore(TangentSpace, self.state.tangent)
        n_batches = math.ceil(len(covariances) / self.tsupdate) if self.tsupdate > 1 else 1
        return np.concatenate(list(map(tangent.transform, np.array_split(covariances, n_batches))))

    def _clean(self, chunk: NDArray) -> NDArray:
        if not self.preprocess:
            return standardise(chunk, self.state.gains)
        chunk = standardise(chunk, (self.state.gains > 0) / self.state.peak)
        if chunk.ndim == 4:  # The bands are filtered already.
            return chunk
        band = butter(5, [0.5, 70], "bandpass", fs=self.sfreq, output="sos")
        sections = np.concatenate([band, tf2sos(*iirnotch(50, 30, self.sfreq))])
        return zero_phase(sections, chunk) - self.state.middle

    def _measure(self, trials: Trials) -> dict[str, NDArray]:
        """Filter a few trials at a time, once for both streams; "spatial" is covariances so far."""
        streams, (n_trials, n_channels, _, *given) = self.streams, trials.shape
        bands = [] if given else resolve_bands(self.bands, self.sfreq)
        n_bytes = 8 * n_trials * (given[0] if given else len(bands)) * n_channels**2
        if streams != "temporal" and n_bytes > MAX_COVARIANCE_BYTES:
            raise ValueError(
                "X is too large: its covariance matrices exceed the limit of "
                f"{MAX_COVARIANCE_BYTES >> 30} GB. Use fewer `bands`, channels or trials."
            )
        entropy = _restore(FilterBankDE, self.state.entropy)
        parts: dict[str, list[NDArray]] = {"temporal": [], "spatial": []}
        for chunk in map(self._clean, trials.chunks()):
            banded = chunk if given else filter_into(chunk, bands, self.sfreq)
            if streams != "spatial":
                parts["temporal"].append(entropy.features_of(None if given else chunk, banded))
            if streams != "temporal":
                parts["spatial"].append(sample_covariances(np.moveaxis(banded, 3, 1)))
        return {name: np.concatenate(chunks) for name, chunks in parts.items() if chunks}

    def _fit_tangent_space(self, covariances: NDArray) -> NDArray:
        self.state.band_power = (
            np.median(np.einsum("tbcc->tb", covariances), 0) / covariances.shape[-1]
        )
        covariances = self._shrink(covariances)
        reducer = PCARankReducer(self.n_components).fit(covariances)
        cap = max(1, math.isqrt(2 * MAX_AUTO_FEATURES // covariances.shape[1]))
        if self.n_components == "auto" and reducer.n_components_ > cap:
            reducer = PCARankReducer(cap).fit(covariances)
        self.state.reducer = reducer.__getstate__()
        if not self.riemannian:
            return self._flatten(reducer.transform(covariances))
        tangent = TangentSpace(tsupdate=False)
        vectors = tangent.fit_transform(reducer.transform(covariances))
        tangent.set_params(tsupdate=bool(self.tsupdate))
        self.state.tangent = tangent.__getstate__()
        return vectors

    def _shrink(self, covariances: NDArray) -> NDArray:
        np.einsum("tbcc->tbc", covariances)[:] += self.shrinkage * self.state.band_power[:, None]
        return covariances

    def _scale(self, features: dict[str, NDArray]) -> dict[str, torch.Tensor]:
        return {
            name: torch.from_numpy(((features[name] - mean) * gain).clip(-CLIP, CLIP)).float()
            for name, (mean, gain) in self.state.scaling.items()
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

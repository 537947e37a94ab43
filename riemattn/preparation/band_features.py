"""The fusion model's two kinds of features, through the public transformers."""

import math
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.signal import butter, iirnotch, tf2sos

from riemattn.backend.iir import zero_phase
from riemattn.features import FilterBankDE, PCARankReducer, TangentSpace
from riemattn.features.bands import resolve_bands
from riemattn.features.covariances import sample_covariances
from riemattn.features.filter_bank import filter_into
from riemattn.geometry.affine import riemannian_mean, whitened_log
from riemattn.geometry.flat import upper_triangle
from riemattn.geometry.spectral import invsqrtm
from riemattn.inputs.amplitude import CLIP, channel_gains, standardise, warn_of_other_unit
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Inputs, Preparation, TensorInputs, trust_argument

FEATURE_SIZE = 0.1  # Of the weighted features. Small inputs keep the network near linear at first.
SCALING_VALUES = 2**20  # Enough to find a channel's amplitude.
TRIALS_PER_CHUNK = 64  # Bounds the memory of the filtered signals.
MAX_AUTO_FEATURES = 2**13  # Bounds the first layer, which would overfit and be slow.
MAX_COVARIANCE_BYTES = 2**33  # More would not fit a laptop.
REFERENCE_TRIALS = 256  # More hardly move the principal components, or the tangent space.
REFERENCE_TOLERANCE = 1e-6  # The features are float32.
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
        self._entropy = entropy.fit(self._clean(trials.read(trials.sample(SCALING_VALUES))))
        self.state.entropy = entropy.__getstate__()
        features = self._measure(trials)
        if "spatial" in features:
            features["spatial"] = self._fit_tangent_space(features["spatial"])
        self.state.scaling = {
            name: _scaling(values, design.astype(float) if self.weight_features else None)
            for name, values in features.items()
        }
        return TensorInputs(self._scale(features) | trust_argument(trials), device)

    def transform(self, trials: Trials, device: torch.device) -> Inputs:
        """Give ``temporal`` (n_trials, n_windows, n_features) and ``spatial`` (n_trials, n_features)."""
        warn_of_other_unit(trials, self.state.gains)
        features = self._measure(trials)
        if "spatial" in features:
            features["spatial"] = self._flatten(self._shrink(features["spatial"]), may_adapt=True)
        return TensorInputs(self._scale(features) | trust_argument(trials), device)

    def choices(self) -> dict[str, object]:
        """Give the rank that was found."""
        return {"n_components": self.state.reducer.get("n_components_")}

    def from_state(self, saved: dict[str, Any]) -> Self:
        """Take a saved state, and make its transformers."""
        super().from_state(saved)
        self._entropy = _restore(FilterBankDE, self.state.entropy)
        if self.state.reducer:
            self._hold_spatial_steps()
        return self

    def _hold_spatial_steps(self) -> None:
        self._reducer = _restore(PCARankReducer, self.state.reducer)
        if self.riemannian:
            self._tangent = _restore(TangentSpace, self.state.tangent)
            self._whitening = invsqrtm(torch.tensor(self._tangent.reference_)).unsqueeze(1)

    def _fit_range(self, trials: Trials) -> None:
        # First to about the right size, since the filters get clipped signals.
        self.state.peak = max(np.ptp(chunk, axis=2).max() for chunk in trials.chunks())
        extremes = [(each.min(), each.max()) for each in map(self._clean, trials.chunks())]
        low, high = float(np.min(extremes)), float(np.max(extremes))
        self.state.peak *= (high - low) / 2
        self.state.middle = (high + low) / (high - low)

    def _flatten(self, covariances: NDArray, may_adapt: bool = False) -> NDArray:
        """Turn covariances (n_trials, n_bands, n, n) into the spatial stream's features."""
        parts = torch.from_numpy(covariances).split(TRIALS_PER_CHUNK)
        bands = torch.cat([self._reducer.reduced(part.transpose(0, 1)) for part in parts], 1)
        if not self.riemannian:
            power = torch.from_numpy(self.state.band_power.clip(1e-300))
            points = bands / power[:, None, None, None]
        elif self.tsupdate and may_adapt:
            n_batches = math.ceil(len(covariances) / self.tsupdate) if self.tsupdate > 1 else 1
            batches = np.array_split(bands.transpose(0, 1).numpy(), n_batches)
            return np.concatenate(list(map(self._tangent.transform, batches)))
        else:
            parts = bands.split(TRIALS_PER_CHUNK, 1)
            points = torch.cat([whitened_log(part, self._whitening) for part in parts], 1)
        return upper_triangle(points, isometric=True).transpose(0, 1).flatten(1).numpy()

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
        parts: dict[str, list[NDArray]] = {"temporal": [], "spatial": []}
        for chunk in map(self._clean, trials.chunks()):
            banded = chunk if given else filter_into(chunk, bands, self.sfreq)
            if streams != "spatial":
                parts["temporal"].append(
                    self._entropy.features_of(None if given else chunk, banded)
                )
            if streams != "temporal":
                parts["spatial"].append(sample_covariances(np.moveaxis(banded, 3, 1)))
        return {name: np.concatenate(chunks) for name, chunks in parts.items() if chunks}

    def _fit_tangent_space(self, covariances: NDArray) -> NDArray:
        traces = np.einsum("tbcc->tb", covariances)
        self.state.band_power = np.median(traces, 0) / covariances.shape[-1]
        covariances = self._shrink(covariances)
        sample = covariances[
            Trials.from_array(covariances).sample(REFERENCE_TRIALS * covariances[0].size)
        ]
        reducer = PCARankReducer(self.n_components).fit(sample)
        cap = max(1, math.isqrt(2 * MAX_AUTO_FEATURES // covariances.shape[1]))
        if self.n_components == "auto" and reducer.n_components_ > cap:
            reducer.n_components_, reducer.filters_ = cap, reducer.filters_[..., :cap].copy()
        self.state.reducer = reducer.__getstate__()
        if self.riemannian:
            bands = reducer.reduced(torch.from_numpy(sample).transpose(0, 1))
            means = torch.stack([riemannian_mean(band, tol=REFERENCE_TOLERANCE) for band in bands])
            tangent = TangentSpace().fit(means.unsqueeze(0).numpy())
            self.state.tangent = tangent.set_params(tsupdate=bool(self.tsupdate)).__getstate__()
        self._hold_spatial_steps()
        return self._flatten(covariances)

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
    is_band_features = features.ndim == 3
    gain = (spread > 1e-6) / np.maximum(spread, 1e-6) if is_band_features else np.ones_like(spread)
    if design is not None and design.std(0).any():
        by_trial = features.reshape(len(features), -1, len(mean)).mean(1) - mean
        targets = (design - design.mean(0)) / np.maximum(design.std(0), 1e-6)
        gain *= np.linalg.norm(targets.T @ by_trial, axis=0) / np.maximum(by_trial.std(0), 1e-6)
        gain *= FEATURE_SIZE / max(np.sqrt(np.mean((gain * spread) ** 2)), 1e-6)
    return mean, gain


def _restore(cls: type[T], state: dict[str, Any]) -> T:
    transformer: Any = cls.__new__(cls)
    transformer.__setstate__(state)
    return transformer

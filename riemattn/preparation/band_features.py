"""The preparation of the fusion model: band entropies, and tangent vectors of band covariances.

Both are computed with the public transformers of ``riemattn.features``. The recipe in
``estimators.fusion`` creates this preparation.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.signal import butter, iirnotch, tf2sos

from riemattn.backend.iir import zero_phase_filter
from riemattn.features import FilterBankDE, PCARankReducer, TangentSpace
from riemattn.features.bands import Bands, resolve_bands
from riemattn.features.base import Transformer
from riemattn.features.covariances import sample_covariances
from riemattn.features.filter_bank import filter_into
from riemattn.geometry.affine import riemannian_mean, whitened_log
from riemattn.geometry.flat import upper_triangle
from riemattn.geometry.spectral import invsqrtm
from riemattn.inputs.amplitude import CLIP, channel_gains, standardise, warn_of_other_unit
from riemattn.inputs.parts import SavedState
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Inputs, Preparation, TensorInputs, trust_argument

# The root mean square of the weighted features. Small inputs keep the network nearly linear at first.
FEATURE_SIZE = 0.1
SCALING_VALUES = 2**20  # Enough values to estimate a channel's amplitude.
# Bounds the memory that the reduction and the logarithms of covariances need.
TRIALS_PER_CHUNK = 64
MAX_AUTO_FEATURES = 2**13  # With more tangent features, the first layer would overfit and be slow.
MAX_COVARIANCE_BYTES = 2**33  # More would not fit in a laptop's memory.
REFERENCE_TRIALS = 256  # More trials hardly change the principal components or the tangent space.
# The Riemannian mean need not be more precise than the float32 features.
REFERENCE_TOLERANCE = 1e-6
T = TypeVar("T", bound=Transformer)


@dataclass
class BandState:
    """What :class:`BandFeatures` learns. The field names are part of the file format.

    Attributes
    ----------
    gains : ndarray of shape (n_channels,)
        The factors that scale the channels to an amplitude of one; zero for a flat channel.
    peak, middle : float
        With ``preprocess``, ``x / peak - middle`` maps the filtered training trials to [-1, 1].
    band_power : ndarray of shape (n_bands,), or None
        The typical variance of a channel in each band. None without the spatial stream.
    entropy, reducer, tangent : dict
        The ``__getstate__`` of the fitted ``FilterBankDE``, ``PCARankReducer`` and ``TangentSpace``. The
        last two are empty if they are not used.
    scaling : dict of str to tuple of ndarray
        For each stream, the mean (n_features,) to subtract and the gain (n_features,) to multiply by.
    """

    gains: NDArray
    peak: float = 1.0
    middle: float = 0.0
    band_power: Any = None
    entropy: SavedState = field(default_factory=dict)
    reducer: SavedState = field(default_factory=dict)
    tangent: SavedState = field(default_factory=dict)
    scaling: dict[str, tuple[NDArray, NDArray]] = field(default_factory=dict)


@dataclass
class BandFeatures(Preparation[BandState]):
    """Computes band entropies for the temporal stream, and tangent vectors for the spatial stream.

    The fields are the fusion model's settings of the same names.
    """

    sfreq: float
    bands: str | Bands | None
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
        """Fit the transformers and the feature scaling to training trials, and return their inputs."""
        self.state = BandState(channel_gains(trials))
        if self.preprocess:
            self._fit_range(trials)
        entropy = FilterBankDE(
            self.bands or "auto", sfreq=self.sfreq, window=self.window, log_power=True
        )
        self._entropy = entropy.fit(self._clean(trials.read(trials.sample(SCALING_VALUES))))
        self.state.entropy = entropy.__getstate__()
        features = self._entropies_and_covariances(trials)
        if "spatial" in features:
            features["spatial"] = self._fit_tangent_space(features["spatial"])
        self.state.scaling = {
            name: _fit_feature_scaling(
                values, design.astype(float) if self.weight_features else None
            )
            for name, values in features.items()
        }
        return TensorInputs(self._scale(features) | trust_argument(trials), device)

    def transform(self, trials: Trials, device: torch.device) -> Inputs:
        """Compute the inputs of the streams that are in use.

        They are ``temporal`` (n_trials, n_windows, n_features) and ``spatial`` (n_trials, n_features).
        """
        warn_of_other_unit(trials, self.state.gains)
        features = self._entropies_and_covariances(trials)
        if "spatial" in features:
            features["spatial"] = self._spatial_features(
                self._shrink(features["spatial"]), allow_tsupdate=True
            )
        return TensorInputs(self._scale(features) | trust_argument(trials), device)

    def choices(self) -> dict[str, object]:
        """Return the rank of the reduced covariances, which resolves ``n_components="auto"``."""
        return {"n_components": self.state.reducer.get("n_components_")}

    def from_state(self, saved: SavedState) -> Self:
        """Restore a saved state and its transformers, and return this preparation."""
        super().from_state(saved)
        self._entropy = _restore_transformer(FilterBankDE, self.state.entropy)
        if self.state.reducer:
            self._restore_spatial_transformers()
        return self

    def _restore_spatial_transformers(self) -> None:
        self._reducer = _restore_transformer(PCARankReducer, self.state.reducer)
        if self.riemannian:
            self._tangent = _restore_transformer(TangentSpace, self.state.tangent)
            self._whitening = invsqrtm(torch.tensor(self._tangent.reference_)).unsqueeze(1)

    def _fit_range(self, trials: Trials) -> None:
        """Learn ``peak`` and ``middle``, which map the filtered training trials to [-1, 1]."""
        # Begin with a rough scale, because `_clean` clips the scaled signals before it filters them.
        self.state.peak = max(np.ptp(chunk, axis=2).max() for chunk in trials.chunks())
        extremes = [(signals.min(), signals.max()) for signals in map(self._clean, trials.chunks())]
        low, high = float(np.min(extremes)), float(np.max(extremes))
        self.state.peak *= (high - low) / 2
        self.state.middle = (high + low) / (high - low)

    def _spatial_features(self, covariances: NDArray, allow_tsupdate: bool = False) -> NDArray:
        """Turn covariances (n_trials, n_bands, n, n) into the spatial features (n_trials, n_features).

        With ``allow_tsupdate``, the setting ``tsupdate`` may take the tangent space's reference from
        these trials.
        """
        parts = torch.from_numpy(covariances).split(TRIALS_PER_CHUNK)
        bands = torch.cat([self._reducer.reduced(part.transpose(0, 1)) for part in parts], 1)
        if not self.riemannian:
            power = torch.from_numpy(self.state.band_power.clip(1e-300))
            points = bands / power[:, None, None, None]
        elif self.tsupdate and allow_tsupdate:
            n_batches = math.ceil(len(covariances) / self.tsupdate) if self.tsupdate > 1 else 1
            batches = np.array_split(bands.transpose(0, 1).numpy(), n_batches)
            return np.concatenate(list(map(self._tangent.transform, batches)))
        else:
            parts = bands.split(TRIALS_PER_CHUNK, 1)
            points = torch.cat([whitened_log(part, self._whitening) for part in parts], 1)
        return upper_triangle(points, isometric=True).transpose(0, 1).flatten(1).numpy()

    def _clean(self, chunk: NDArray) -> NDArray:
        """Scale a chunk of trials. With ``preprocess``, apply the paper's band-pass and notch too."""
        if not self.preprocess:
            return standardise(chunk, self.state.gains)
        chunk = standardise(chunk, (self.state.gains > 0) / self.state.peak)
        if chunk.ndim == 4:  # The bands are filtered already.
            return chunk
        band = butter(5, [0.5, 70], "bandpass", fs=self.sfreq, output="sos")
        sections = np.concatenate([band, tf2sos(*iirnotch(50, 30, self.sfreq))])
        return zero_phase_filter(sections, chunk) - self.state.middle

    def _entropies_and_covariances(self, trials: Trials) -> dict[str, NDArray]:
        """Compute the entropies, as "temporal", and the band covariances, as "spatial".

        The trials are filtered a few at a time, and only once for both streams.
        """
        streams, (n_trials, n_channels, _, *band_axis) = self.streams, trials.shape
        bands = [] if band_axis else resolve_bands(self.bands, self.sfreq)
        n_bytes = 8 * n_trials * (band_axis[0] if band_axis else len(bands)) * n_channels**2
        if streams != "temporal" and n_bytes > MAX_COVARIANCE_BYTES:
            raise ValueError(
                "X is too large: its covariance matrices exceed the limit of "
                f"{MAX_COVARIANCE_BYTES >> 30} GB. Use fewer `bands`, channels or trials."
            )
        parts: dict[str, list[NDArray]] = {"temporal": [], "spatial": []}
        for chunk in map(self._clean, trials.chunks()):
            banded = chunk if band_axis else filter_into(chunk, bands, self.sfreq)
            if streams != "spatial":
                parts["temporal"].append(
                    self._entropy.compute_features(None if band_axis else chunk, banded)
                )
            if streams != "temporal":
                parts["spatial"].append(sample_covariances(np.moveaxis(banded, 3, 1)))
        return {name: np.concatenate(chunks) for name, chunks in parts.items() if chunks}

    def _fit_tangent_space(self, covariances: NDArray) -> NDArray:
        """Fit the rank reduction and the tangent space to covariances, and return their features."""
        traces = np.einsum("tbcc->tb", covariances)
        self.state.band_power = np.median(traces, 0) / covariances.shape[-1]
        covariances = self._shrink(covariances)
        sample = covariances[
            Trials.from_array(covariances).sample(REFERENCE_TRIALS * covariances[0].size)
        ]
        reducer = PCARankReducer(self.n_components).fit(sample)
        max_rank = max(1, math.isqrt(2 * MAX_AUTO_FEATURES // covariances.shape[1]))
        if self.n_components == "auto" and reducer.n_components_ > max_rank:
            reducer.n_components_ = max_rank
            reducer.filters_ = reducer.filters_[..., :max_rank].copy()
        self.state.reducer = reducer.__getstate__()
        if self.riemannian:
            bands = reducer.reduced(torch.from_numpy(sample).transpose(0, 1))
            means = torch.stack([riemannian_mean(band, tol=REFERENCE_TOLERANCE) for band in bands])
            tangent = TangentSpace().fit(means.unsqueeze(0).numpy())
            self.state.tangent = tangent.set_params(tsupdate=bool(self.tsupdate)).__getstate__()
        self._restore_spatial_transformers()
        return self._spatial_features(covariances)

    def _shrink(self, covariances: NDArray) -> NDArray:
        """Add ``shrinkage`` times each band's typical variance to the diagonals, in place."""
        np.einsum("tbcc->tbc", covariances)[:] += self.shrinkage * self.state.band_power[:, None]
        return covariances

    def _scale(self, features: dict[str, NDArray]) -> dict[str, torch.Tensor]:
        return {
            name: torch.from_numpy(((features[name] - mean) * gain).clip(-CLIP, CLIP)).float()
            for name, (mean, gain) in self.state.scaling.items()
        }


def _fit_feature_scaling(features: NDArray, design: NDArray | None) -> tuple[NDArray, NDArray]:
    """Compute the mean and the gain of each feature, from features (n_trials[, n_windows], n_features).

    The gains give the temporal features unit variance. Tangent vectors get gains of one, which keeps
    their geometry. If a design matrix is given, each gain is then weighted by how strongly the feature
    correlates with it.
    """
    rows = features.reshape(-1, features.shape[-1])
    mean, std = rows.mean(0), rows.std(0)
    is_band_features = features.ndim == 3
    gain = (std > 1e-6) / np.maximum(std, 1e-6) if is_band_features else np.ones_like(std)
    if design is not None and design.std(0).any():
        by_trial = features.reshape(len(features), -1, len(mean)).mean(1) - mean
        targets = (design - design.mean(0)) / np.maximum(design.std(0), 1e-6)
        gain *= np.linalg.norm(targets.T @ by_trial, axis=0) / np.maximum(by_trial.std(0), 1e-6)
        gain *= FEATURE_SIZE / max(np.sqrt(np.mean((gain * std) ** 2)), 1e-6)
    return mean, gain


def _restore_transformer(cls: type[T], state: SavedState) -> T:
    transformer = cls.__new__(cls)
    transformer.__setstate__(state)
    return transformer

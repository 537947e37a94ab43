"""The ``FilterBankDE`` transformer: differential entropy by band, channel and window.

The fusion model computes its entropy features with it too.
"""

import functools
import itertools
import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.signal import get_window

from riemattn.features.bands import BANDS, Bands, BandsLike, resolve_bands
from riemattn.features.base import FeatureNames, Transformer, apply_type_gains
from riemattn.features.filter_bank import band_channel_names, filter_into
from riemattn.inputs.amplitude import channel_gains, channel_type_gains
from riemattn.inputs.layout import Layout, require_samples
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.rules import BOOLEAN, NONE, POSITIVE, integer
from riemattn.inputs.trials import Trials

POWER_FLOOR = 1e-10  # Relative to a channel's typical variance.


class FilterBankDE(Transformer, flat=True):
    """Measure the differential entropy of each band and channel in half-overlapping Hann windows.

    The entropy is that of a Gaussian, ``ln(2 pi e variance) / 2``. A change of unit adds a constant.

    Parameters
    ----------
    bands : list of (low, high), "rhythms", "narrow" or "auto", default="auto"
        As in :class:`FilterBank`. Trials that already have a band axis are not filtered again.
    sfreq : float, optional
        The sampling rate in Hz. It is read from Epochs when not given.
    order : int, default=5
        The order of the Butterworth filters, which are applied once forwards and once backwards.
    window : float, default=1
        The length of a window in seconds. A shorter trial is one window.
    log_power : bool, default=False
        Whether to add the logarithm of the periodogram's power in each band.
    flatten : bool, default=True
        Whether to join a trial's windows into one vector, or keep them as a sequence.

    Attributes
    ----------
    bands_ : list of [low, high], or None
        The edges of each band in Hz, or None if X already had a band axis.
    floor_ : ndarray of shape (n_channels,)
        A small value added to each power, so that a band with no power gives finite features.

    See Also
    --------
    FilterBank : The filtered signals themselves.

    Examples
    --------
    >>> from riemattn import FilterBankDE
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> features = FilterBankDE([(8, 13), (13, 30)], sfreq=128, window=2).fit_transform(X)
    >>> features.shape
    (120, 16)
    """

    _rules = {
        "bands": BANDS,
        "sfreq": POSITIVE | NONE,
        "order": integer(1, 16),
        "window": POSITIVE,
        "log_power": BOOLEAN,
        "flatten": BOOLEAN,
    }

    sfreq_: float

    def __init__(
        self,
        bands: BandsLike = "auto",
        *,
        sfreq: float | None = None,
        order: int = 5,
        window: float = 1.0,
        log_power: bool = False,
        flatten: bool = True,
    ) -> None:
        self.bands = bands
        self.sfreq = sfreq
        self.order = order
        self.window = window
        self.log_power = log_power
        self.flatten = flatten

    def fit(self, X: TrialsLike, y: ArrayLike | None = None) -> Self:
        """Check the bands, and set each channel's power floor from its amplitude.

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
        sfreq = Layout.from_trials(trials, self.sfreq).required_sfreq(type(self).__name__)
        window_starts(trials.shape[2], self.window * sfreq)  # Raises if the window is too short.
        sample = apply_type_gains(trials, channel_type_gains(trials)).read(trials.sample(2**22))
        gains = channel_gains(Trials(sample.reshape(*sample.shape[:2], -1), np.arange(len(sample))))
        self._set_fitted(
            trials,
            bands_=resolve_bands(self.bands, sfreq) if sample.ndim == 3 else None,
            floor_=POWER_FLOOR / np.where(gains, gains, gains[gains > 0].min()) ** 2,
        )
        return self

    def transform(self, X: TrialsLike) -> NDArray:
        """Compute the features.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times[, n_bands]), or mne.Epochs
            Trials as long as those in ``fit``.

        Returns
        -------
        ndarray of shape (n_trials, n_windows * n_features) or (n_trials, n_windows, n_features)
            Each window's features are the entropies, ordered by band and then by channel, followed by
            any log powers in the same order.
        """
        parts = []
        for chunk in self._read_to_transform(X).chunks():
            if self.bands_ is None:
                parts.append(self.compute_features(None, chunk))
            else:
                banded = filter_into(chunk, self.bands_, self.sfreq_, self.order)
                parts.append(self.compute_features(chunk, banded))
        features = np.concatenate(parts)
        return features.reshape(len(features), -1) if self.flatten else features

    def get_feature_names_out(self, input_features: FeatureNames | None = None) -> NDArray:
        """Return the names of the flattened features, such as "window0 entropy 8-13Hz:C3"."""
        names = super().get_feature_names_out(input_features).tolist()
        names = band_channel_names(names, self.bands_) if self.bands_ else names
        starts, _ = window_starts(self.shape_[1], self.window * (self.sfreq_ or 0))
        kinds = ["entropy", "log-power"][: 1 + self.log_power]
        parts = itertools.product(range(len(starts)), kinds, names)
        return np.array([f"window{index} {kind} {name}" for index, kind, name in parts], object)

    def _check_shape(self, trials: Trials, any_length: bool = False) -> None:
        super()._check_shape(trials, any_length)

    def compute_features(self, trials: NDArray | None, banded: NDArray) -> NDArray:
        """Compute the features (n_trials, n_windows, n_features) of trials that are already filtered.

        ``banded`` (n_trials, n_channels, n_times, n_bands) holds the filtered signals. ``trials`` holds the
        unfiltered ones, for the periodogram. If it is None, the log powers come from ``banded`` instead.
        """
        assert self.sfreq_
        starts, size = window_starts(banded.shape[2], self.window * self.sfreq_)
        weights = np.zeros((banded.shape[2], len(starts)))
        for column, start in zip(weights.T, starts, strict=True):
            column[start : start + size] = _taper(size) ** 2
        floor = self.floor_[:, None]
        variances = np.moveaxis(banded, 3, 1) ** 2 @ weights + floor
        features = [np.log(2 * np.pi * np.e * variances) / 2]
        if self.log_power and trials is None:
            features.append(np.log(variances))
        elif self.log_power and trials is not None:
            windows = trials[..., starts[:, None] + np.arange(size)]
            features.append(np.log(_band_powers(windows, self.bands_, self.sfreq_) + floor))
        return np.moveaxis(np.concatenate(features, 1), 3, 1).reshape(len(banded), len(starts), -1)


def window_starts(n_times: int, length: float) -> tuple[NDArray, int]:
    """Return the first samples (n_windows,) and the size of half-overlapping windows over a trial.

    ``length`` is the window's length in samples, and may be fractional. A shorter trial is one window.
    """
    require_samples(n_times, 4, "a window")
    if length < 4:
        raise ValueError(f"`window` spans only {length:g} samples and needs 4. Lengthen it.")
    size = min(n_times, round(length))
    n_windows = max(1, math.floor(2 * n_times / length + 1e-9) - 1)
    return np.minimum(np.arange(n_windows) * length / 2, n_times - size).astype(int), size


def _band_powers(windows: NDArray, bands: Bands, sfreq: float) -> NDArray:
    """Sum the periodogram of each window over each band.

    The shapes are (n_trials, n_channels, n_windows, size) to (n_trials, n_bands, n_channels, n_windows).
    """
    edges = np.array(bands)
    # Zero padding puts at least two bins in the narrowest band.
    n_fft = max(windows.shape[-1], math.ceil(2 * sfreq / np.diff(edges).min()))
    tapered = (windows - windows.mean(-1, keepdims=True)) * _taper(windows.shape[-1])
    spectra = np.fft.rfft(tapered, n_fft)
    powers = (spectra.real**2 + spectra.imag**2) / n_fft
    powers[..., 1 : (n_fft + 1) // 2] *= 2  # One-sided spectrum: add the negative frequencies.
    frequencies = np.fft.rfftfreq(n_fft, 1 / sfreq)[:, None]
    in_band = (frequencies >= edges[:, 0]) & (frequencies <= edges[:, 1])
    return np.moveaxis(powers @ in_band, 3, 1)


@functools.lru_cache(16)
def _taper(size: int) -> NDArray:
    """Return a Hann window (size,) whose squares sum to one."""
    window = get_window("hann", size)
    return window / np.linalg.norm(window)

"""The ``FilterBank`` transformer, which splits trials into frequency bands.

``FilterBankDE`` and the fusion and SPDTransNet models call :func:`filter_into` directly.
"""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from riemattn.features.bands import BANDS, Bands, BandsLike, band_pass, resolve_bands
from riemattn.features.base import FeatureNames, Transformer
from riemattn.inputs.layout import Layout, require_samples
from riemattn.inputs.reading import TRIALS, TrialsLike
from riemattn.inputs.rules import NONE, POSITIVE, integer


class FilterBank(Transformer):
    """Filter each trial into several bands, with zero-phase Butterworth filters.

    Parameters
    ----------
    bands : list of (low, high), "rhythms", "narrow" or "auto", default="auto"
        Edges in Hz. "rhythms" is 1-3, 4-7, 8-13, 14-30 and 31-50 Hz; "narrow" is 25 bands of 2 Hz
        from 0.5 to 50.5 Hz; "auto" is the rhythms that lie below the Nyquist frequency.
    sfreq : float, optional
        The sampling rate in Hz. It is read from Epochs when not given.
    order : int, default=5
        The order of the filters, which are applied once forwards and once backwards.

    Attributes
    ----------
    bands_ : list of [low, high]
        The edges of each band, in Hz.

    See Also
    --------
    FilterBankDE : The power in each band.

    Examples
    --------
    >>> from riemattn import FilterBank
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> FilterBank([(8, 13), (13, 30)], sfreq=128).fit_transform(X).shape
    (120, 8, 256, 2)
    """

    _rules = {"bands": BANDS, "sfreq": POSITIVE | NONE, "order": integer(1, 16)}
    _shapes = TRIALS

    sfreq_: float

    def __init__(
        self, bands: BandsLike = "auto", *, sfreq: float | None = None, order: int = 5
    ) -> None:
        self.bands = bands
        self.sfreq = sfreq
        self.order = order

    def fit(self, X: TrialsLike, y: ArrayLike | None = None) -> Self:
        """Check the bands against the sampling rate.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), or mne.Epochs
            The trials.
        y : None
            Ignored.

        Returns
        -------
        self
            The transformer.
        """
        trials = self._read_to_fit(X, y)
        require_samples(trials.shape[2], 2, "a filter")
        sfreq = Layout.from_trials(trials, self.sfreq).required_sfreq(type(self).__name__)
        self._set_fitted(trials, bands_=resolve_bands(self.bands, sfreq))
        return self

    def transform(self, X: TrialsLike) -> NDArray:
        """Filter the trials.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), or mne.Epochs
            The trials.

        Returns
        -------
        ndarray of shape (n_trials, n_channels, n_times, n_bands)
            The filtered trials, in float64.
        """
        trials = self._read_to_transform(X)
        # In memory the bands come before the channels; `_is_single_band_output` in `base` relies on it.
        filtered = np.moveaxis(np.empty((len(trials), len(self.bands_), *trials.shape[1:])), 1, 3)
        for span in trials.spans():
            filtered[span] = filter_into(trials.read(span), self.bands_, self.sfreq_, self.order)
        return filtered

    def get_feature_names_out(self, input_features: FeatureNames | None = None) -> NDArray:
        """Return the channel names, band by band, for the next step of a pipeline."""
        channels = self._channel_names_by_band(input_features)[0]
        return np.array(band_channel_names(channels, self.bands_), object)


def filter_into(signals: NDArray, bands: Bands, sfreq: float, order: int = 5) -> NDArray:
    """Filter float64 trials (n_trials, n_channels, n_times) into bands, along a new last axis."""
    return np.moveaxis(band_pass(signals, bands, sfreq, order), 0, 3)


def band_channel_names(channels: list[str], bands: Bands) -> list[str]:
    """Return a name such as "8-13Hz:C3" for each channel in each band, band by band."""
    return [f"{low:g}-{high:g}Hz:{name}" for low, high in bands for name in channels]

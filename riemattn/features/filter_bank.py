"""Split trials into frequency bands."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from riemattn.features.bands import BANDS, Bands, band_pass, resolve_bands
from riemattn.features.base import Transformer
from riemattn.inputs.layout import Layout, require_samples
from riemattn.inputs.reading import TRIALS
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
        Of the filters, each way.

    Attributes
    ----------
    bands_ : list of [low, high]
        The edges.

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

    def __init__(self, bands: Any = "auto", *, sfreq: float | None = None, order: int = 5) -> None:
        self.bands = bands
        self.sfreq = sfreq
        self.order = order

    def fit(self, X: Any, y: Any = None) -> Self:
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
        self._remember(trials, bands_=resolve_bands(self.bands, sfreq))
        return self

    def transform(self, X: Any) -> NDArray:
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
        trials = self._read(X)
        filtered = np.moveaxis(np.empty((len(trials), len(self.bands_), *trials.shape[1:])), 1, 3)
        for span in trials.spans():
            filtered[span] = filter_into(trials.read(span), self.bands_, self.sfreq_, self.order)
        return filtered

    def get_feature_names_out(self, input_features: Any = None) -> NDArray:
        """Name the channels, band by band, for the next step of a pipeline."""
        return np.array(in_bands(self._signal_names(input_features)[0], self.bands_), object)


def filter_into(signals: NDArray, bands: Bands, sfreq: Any, order: int = 5) -> NDArray:
    """Filter float64 (n_trials, n_channels, n_times), giving a last axis of bands."""
    return np.moveaxis(band_pass(signals, bands, sfreq, order), 0, 3)


def in_bands(channels: list[str], bands: Bands) -> list[str]:
    """Name each channel in each band, as in "8-13Hz:C3"."""
    return [f"{low:g}-{high:g}Hz:{name}" for low, high in bands for name in channels]

"""What calibration fixes about a stream's signal, and the one way from that signal to windows."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from riemattn.cleaning.channels import MOST_LOST
from riemattn.deployment.causal_filter import Band, CausalFilter
from riemattn.inputs.layout import Layout
from riemattn.inputs.parts import FittedPart
from riemattn.inputs.trials import Trials


@dataclass(frozen=True, eq=False)
class Acquisition(FittedPart):
    """The channels, the filter and the window of a live decoder. Calibration and the stream share it.

    Attributes
    ----------
    sfreq, ch_names, kinds
        As in ``Trials``.
    n_times : int
        The samples in a window.
    cue_offset : int
        The samples from a cue to the start of its window, which is ``tmin`` for a model of Epochs.
    band : (low, high)
        Of the causal filter.
    pass_band : (low, high) or None
        Of the estimator's training trials, with any filter before the causal one, if it is known.
    largest_steps : ndarray of shape (n_channels,)
        A sample that lies further from the last is faulty.
    gains : ndarray of shape (n_channels,)
        The inverse amplitudes of the training windows, or zeros if they are unknown.
    is_ignored : ndarray of bool, shape (n_channels,)
        The channels that were faulty throughout calibration. They always read zero.
    projector : ndarray of shape (n_channels, n_channels), or None
        The projectors of the calibration, such as an average reference.
    is_projector_known : bool
        False for a model of Epochs, which does not note their projectors.
    can_repair : bool
        Whether the estimator rebuilds channels that read zero.
    """

    sfreq: float
    ch_names: list[str] | None
    kinds: list[str] | None
    n_times: int
    cue_offset: int
    band: Band
    pass_band: tuple[float, float] | None
    largest_steps: NDArray
    gains: NDArray
    is_ignored: NDArray
    projector: NDArray | None
    is_projector_known: bool
    can_repair: bool

    @classmethod
    def of_layout(cls, layout: Layout, sfreq: float, band: Band, can_repair: bool) -> Self:
        """Describe the stream for a model of trials, with no limits on its steps or its amplitude."""
        return cls(
            sfreq=sfreq,
            ch_names=layout.ch_names,
            kinds=None,
            n_times=layout.n_times,
            cue_offset=round((layout.tmin or 0) * sfreq),
            band=band,
            pass_band=layout.band,
            largest_steps=np.full(layout.n_channels, np.inf),
            gains=np.zeros(layout.n_channels),
            is_ignored=np.full(layout.n_channels, False),
            projector=None,
            is_projector_known=False,
            can_repair=can_repair,
        )

    def new_filter(self) -> CausalFilter:
        """Make the filter, for the start of a stream."""
        return CausalFilter(self.band, self.sfreq, self.largest_steps)

    def is_readable(self, is_lost: NDArray) -> NDArray:
        """Tell whether windows (...,) can be decoded without their lost channels (..., n_channels)."""
        return is_lost.mean(-1) <= (MOST_LOST if self.can_repair else 0)

    def window(self, filtered: NDArray) -> NDArray:
        """Project a filtered window (n_channels, n_times), and silence its channels that hold NaN."""
        is_silent = (np.isnan(filtered).any(1) | self.is_ignored)[:, None]
        window = np.where(is_silent, 0, filtered)
        return window if self.projector is None else np.where(is_silent, 0, self.projector @ window)

    def trials(self, windows: NDArray) -> Trials:
        """View some results of :meth:`window` (n_windows, n_channels, n_times) as trials."""
        return Trials(windows, np.arange(len(windows)), self.ch_names, self.sfreq, kinds=self.kinds)

    def pass_band_after(self, recorded: tuple[float, float] | None) -> tuple[float, float] | None:
        """Give the pass band of a recording behind the causal filter."""
        if recorded is None:
            return None
        low, high = self.band
        return max(recorded[0], low or 0), min(recorded[1], high or np.inf)

    def names_of(self, marked: NDArray) -> list:
        """Name some marked channels (n_channels,), by their indices if they have no names."""
        indices = np.flatnonzero(marked).tolist()
        return [self.ch_names[index] for index in indices] if self.ch_names else indices

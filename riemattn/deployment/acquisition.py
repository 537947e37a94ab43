"""The description of a live decoder's input signal, which is fixed at calibration.

``calibration.py`` and ``session.py`` both filter and project their windows through one
``Acquisition``, so the estimator gets the same samples in training as on the live stream.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from riemattn.cleaning.channels import MAX_LOST_FRACTION
from riemattn.deployment.causal_filter import Band, CausalFilter
from riemattn.inputs.channels import marked_channels
from riemattn.inputs.layout import Layout
from riemattn.inputs.parts import FittedPart
from riemattn.inputs.trials import Trials


@dataclass(frozen=True, eq=False)
class Acquisition(FittedPart):
    """The channels, causal filter and window of a live decoder, shared by calibration and stream.

    Attributes
    ----------
    sfreq : float
        The sampling rate in Hz.
    ch_names, kinds : list of str or None
        The name and the type (such as "eeg") of each channel, if they are known.
    n_times : int
        The number of samples in a window.
    cue_offset : int
        The number of samples from a cue to the start of its window. It corresponds to ``tmin`` for a
        model that was fitted on Epochs, and is zero otherwise.
    band : (low, high)
        The pass band of the causal filter, in Hz.
    pass_band : (low, high) or None
        The pass band of the estimator's training trials, which includes any filtering before the
        causal filter. None if it is unknown.
    largest_steps : ndarray of shape (n_channels,)
        The threshold for a jump: a sample that differs from the previous one by more is faulty.
    gains : ndarray of shape (n_channels,)
        The inverse amplitudes of the training windows, used to detect a stream in another unit. Zeros
        if they are unknown.
    is_ignored : ndarray of bool, shape (n_channels,)
        The channels that were faulty throughout calibration. They always read zero.
    projector : ndarray of shape (n_channels, n_channels), or None
        The MNE projectors of the calibration, such as an average reference, as one matrix.
    is_projector_known : bool
        False for a model that was fitted on trials and wrapped afterwards, since such a model does
        not record the projectors of its Epochs.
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
    def from_layout(cls, layout: Layout, sfreq: float, band: Band, can_repair: bool) -> Self:
        """Describe the stream for a model whose training trials have this ``layout``.

        The jump thresholds, gains and projectors are left unknown, so no sample counts as a jump and the
        unit is not checked.
        """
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
        """Return a causal filter in its initial state, for the start of a stream."""
        return CausalFilter(self.band, self.sfreq, self.largest_steps)

    def is_decodable(self, is_lost: NDArray) -> NDArray:
        """Check whether few enough channels are lost for each window to be decoded.

        ``is_lost`` has the shape (..., n_channels), and the result (...). An estimator that cannot
        rebuild channels tolerates no loss.
        """
        return is_lost.mean(-1) <= (MAX_LOST_FRACTION if self.can_repair else 0)

    def window(self, filtered: NDArray) -> NDArray:
        """Apply the projector to a filtered window (n_channels, n_times).

        Channels that are ignored or contain NaN are set to zero, both before and after the projection.
        """
        is_zeroed = (np.isnan(filtered).any(1) | self.is_ignored)[:, None]
        window = np.where(is_zeroed, 0, filtered)
        return window if self.projector is None else np.where(is_zeroed, 0, self.projector @ window)

    def trials(self, windows: NDArray) -> Trials:
        """Wrap results of :meth:`window`, stacked as (n_windows, n_channels, n_times), in ``Trials``."""
        return Trials(windows, np.arange(len(windows)), self.ch_names, self.sfreq, kinds=self.kinds)

    def combined_pass_band(
        self, recorded: tuple[float, float] | None
    ) -> tuple[float, float] | None:
        """Return the pass band after the causal filter, given that of the recording (None if unknown)."""
        if recorded is None:
            return None
        low, high = self.band
        return max(recorded[0], low or 0), min(recorded[1], high or np.inf)

    def channel_names(self, mask: NDArray) -> list:
        """Return the names of the channels in a boolean mask (n_channels,), or if unnamed their indices."""
        return marked_channels(mask, self.ch_names)

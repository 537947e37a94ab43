"""Named sets of frequency bands, the validation of a ``bands`` setting, and Butterworth band-pass filters.

``FilterBank`` and ``FilterBankDE`` use this module, as do the fusion and SPDTransNet models.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter, sosfilt, sosfilt_zi

from riemattn.backend.iir import zero_phase_filter
from riemattn.inputs.rules import Rule, one_of

Bands = list[list[float]]  # The [low, high] edges of each band, in Hz.
BandsLike = str | Sequence[Sequence[float]] | NDArray  # Edges, "auto" or a key of `BANKS`.

BANKS: dict[str, Bands] = {
    "rhythms": [[1, 3], [4, 7], [8, 13], [14, 30], [31, 50]],
    "narrow": [[low + 0.5, low + 2.5] for low in range(0, 50, 2)],
}


def _are_band_edges(value: object) -> bool:
    try:
        edges = np.array(value, dtype=float)
    except (TypeError, ValueError):
        return False
    if edges.ndim != 2 or edges.shape[1] != 2 or not len(edges):
        return False
    return bool((edges[:, 0] >= 0).all() and (edges[:, 0] < edges[:, 1]).all())


EDGES = Rule("list of (low, high) in Hz", _are_band_edges)
BANDS = one_of("auto", *BANKS) | EDGES


def resolve_bands(bands: Any, sfreq: float, default: Bands = BANKS["rhythms"]) -> Bands:
    """Return the band edges that a ``bands`` setting stands for, and check them against Nyquist.

    "auto" selects the bands of ``default`` that lie below the Nyquist frequency. If none does, it is the
    single band from ``sfreq / 20`` to ``sfreq / 4``.
    """
    if isinstance(bands, str) and bands == "auto":
        bands = [band for band in default if band[1] < sfreq / 2] or [[sfreq / 20, sfreq / 4]]
    edges = np.array(BANKS[bands] if isinstance(bands, str) else bands, dtype=float).tolist()
    for low, high in edges:
        if high >= sfreq / 2:
            raise ValueError(
                f"The band {low:g}-{high:g} Hz of `bands` reaches the Nyquist frequency, "
                f'{sfreq / 2:g} Hz. Leave it out, use bands="auto", or pass data with a higher '
                "sampling rate."
            )
    return edges


def band_pass(signals: NDArray, bands: Bands, sfreq: float, order: int) -> NDArray:
    """Filter signals (..., n_times) with zero-phase Butterworth filters, giving (n_bands, ..., n_times).

    A band whose lower edge is zero gets a low-pass filter.
    """
    sections = [_butterworth_sections(low, high, sfreq, order) for low, high in bands]
    # A band-pass removes the offset anyway. Subtracting it first makes a flat channel exactly zero.
    shifted = signals - signals[..., :1]
    if all(low for low, _ in bands):
        return zero_phase_filter(np.array(sections), shifted)
    inputs = [shifted if low else signals for low, _ in bands]
    return np.array(list(map(zero_phase_filter, sections, inputs)))


def causal_band_pass(signals: NDArray, band: list[float], sfreq: float, order: int) -> NDArray:
    """Filter signals (..., n_times) forwards only, from the steady state for their first sample."""
    sections = _butterworth_sections(*band, sfreq, order)
    initial_state = np.moveaxis(signals[..., :1, None] * sosfilt_zi(sections), -2, 0)
    return sosfilt(sections, signals, zi=initial_state)[0]


@functools.lru_cache(maxsize=256)
def _butterworth_sections(low: float, high: float, sfreq: float, order: int) -> NDArray:
    # Second-order sections stay stable for bands that are a thousandth of the sampling rate.
    if low == 0:
        return butter(order, high, "lowpass", fs=sfreq, output="sos")
    return butter(order, [low, high], "bandpass", fs=sfreq, output="sos")

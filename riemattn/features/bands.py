"""Frequency bands: their names, their checks and their filters."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter, sosfilt, sosfilt_zi

from riemattn.backend.iir import zero_phase
from riemattn.inputs.rules import Rule, one_of

Bands = list[list[float]]

BANKS: dict[str, Bands] = {
    "rhythms": [[1, 3], [4, 7], [8, 13], [14, 30], [31, 50]],
    "narrow": [[low + 0.5, low + 2.5] for low in range(0, 50, 2)],
}


def _are_edges(value: Any) -> bool:
    try:
        edges = np.array(value, dtype=float)
    except (TypeError, ValueError):
        return False
    if edges.ndim != 2 or edges.shape[1] != 2 or not len(edges):
        return False
    return bool((edges[:, 0] >= 0).all() and (edges[:, 0] < edges[:, 1]).all())


EDGES = Rule("list of (low, high) in Hz", _are_edges)
BANDS = one_of("auto", *BANKS) | EDGES


def resolve_bands(bands: Any, sfreq: float, default: Bands = BANKS["rhythms"]) -> Bands:
    """Give the edges of some bands; "auto" is those of a default bank that lie below Nyquist."""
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
    """Filter signals (..., n_times) both ways with Butterworth filters: (n_bands, ..., n_times)."""
    designs = [_sections(low, high, sfreq, order) for low, high in bands]
    # A band-pass removes the offset anyway; done first, a flat channel gives exact zeros.
    level = signals - signals[..., :1]
    if all(low for low, _ in bands):
        return zero_phase(np.array(designs), level)
    inputs = [level if low else signals for low, _ in bands]
    return np.array(list(map(zero_phase, designs, inputs)))


def causal_band_pass(signals: NDArray, band: list[float], sfreq: float, order: int) -> NDArray:
    """Filter signals (..., n_times) forwards only, as if each had held its first value before."""
    sections = _sections(*band, sfreq, order)
    steady = np.moveaxis(signals[..., :1, None] * sosfilt_zi(sections), -2, 0)
    return sosfilt(sections, signals, zi=steady)[0]


@functools.lru_cache(maxsize=256)
def _sections(low: float, high: float, sfreq: float, order: int) -> NDArray:
    # Second-order sections stay stable for bands that are a thousandth of the sampling rate.
    if low == 0:
        return butter(order, high, "lowpass", fs=sfreq, output="sos")
    return butter(order, [low, high], "bandpass", fs=sfreq, output="sos")

"""Zero-phase IIR filtering in numba, for the filter banks of ``features`` and ``preparation``.

A recursive filter cannot be vectorised across time, so the kernels filter ``LANES`` signals at once
instead (see ``backend.simd``).
"""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy.signal import sosfilt_zi

from riemattn.backend.simd import LANES, aligned_zeros, compiled, load, store


def zero_phase_filter(sections: NDArray, signals: NDArray) -> NDArray:
    """Compute ``scipy.signal.sosfiltfilt``, with its padding cut to fit short signals.

    Parameters
    ----------
    sections : ndarray of shape (n_sections, 6), or (n_filters, n_sections, 6)
        The second-order sections of a filter, or of each filter in a bank.
    signals : ndarray of shape (..., n_times)
        The signals.

    Returns
    -------
    ndarray of shape ([n_filters,] ..., n_times)
        The filtered signals, in float64.
    """
    bank = sections.reshape(-1, *sections.shape[-2:])
    rows = np.ascontiguousarray(signals, np.float64).reshape(-1, signals.shape[-1])
    filtered = np.empty((len(bank), *rows.shape))
    padding = min(6 * bank.shape[1] + 3, rows.shape[1] - 1)
    _filter_both_ways(bank, _steady_states(bank.tobytes(), len(bank)), rows, padding, filtered)
    return filtered.reshape(*sections.shape[:-2], *signals.shape)


@functools.lru_cache(maxsize=256)
def _steady_states(bank: bytes, n_filters: int) -> NDArray:
    """Return ``sosfilt_zi`` of each filter, (n_filters, n_sections, 2). As bytes, the bank is hashable."""
    filters = np.frombuffer(bank).reshape(n_filters, -1, 6)
    return np.array([sosfilt_zi(sections) for sections in filters])


@compiled
def _filter_both_ways(
    bank: NDArray, steady_states: NDArray, signals: NDArray, padding: int, filtered: NDArray
) -> None:
    """Run every filter forwards and then backwards over signals (n_signals, n_times).

    The signals are extended by ``padding`` samples at each end. The output is written to ``filtered``,
    of shape (n_filters, n_signals, n_times).
    """
    n_signals, n_times = signals.shape
    last = padding + n_times - 1
    blocks = aligned_zeros(2, n_times + 2 * padding, filtered)
    padded, block = blocks[0], blocks[1]
    for start in range(0, n_signals, LANES):
        n_used = min(LANES, n_signals - start)
        padded[:, n_used:] = 0
        for time in range(n_times):
            for lane in range(n_used):
                padded[padding + time, lane] = signals[start + lane, time]
        first_value, last_value = load(padded, (padding,)), load(padded, (last,))
        for step in range(1, padding + 1):  # Odd extension, at both ends.
            store(padded, (padding - step,), 2 * first_value - load(padded, (padding + step,)))
            store(padded, (last + step,), 2 * last_value - load(padded, (last - step,)))
        for index in range(len(bank)):
            for time in range(len(block)):
                store(block, (time,), load(padded, (time,)))
            _filter_in_place(bank[index], steady_states[index], block, 0, len(block), 1)
            _filter_in_place(bank[index], steady_states[index], block, len(block) - 1, -1, -1)
            for lane in range(n_used):
                for time in range(n_times):
                    filtered[index, start + lane, time] = block[padding + time, lane]


@compiled
def _filter_in_place(
    sections: NDArray, steady_states: NDArray, block: NDArray, first: int, stop: int, step: int
) -> None:
    """Filter a block (n_times, LANES) in place, visiting the times in ``range(first, stop, step)``.

    Each section runs in transposed direct form II. Its two delays ``z1`` and ``z2`` start in the steady
    state that a constant input equal to the first sample would give.
    """
    first_value = load(block, (first,))
    for index in range(len(sections)):
        b0, b1, b2, _, a1, a2 = sections[index]
        z1, z2 = first_value * steady_states[index, 0], first_value * steady_states[index, 1]
        for time in range(first, stop, step):
            x = load(block, (time,))
            y = b0 * x + z1
            z1, z2 = b1 * x + z2 - a1 * y, b2 * x - a2 * y
            store(block, (time,), y)

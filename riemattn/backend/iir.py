"""Zero-phase recursive filtering, vectorised across signals as a recursion cannot be across time."""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy.signal import sosfilt_zi

from riemattn.backend.simd import LANES, aligned_zeros, compiled, load, store


def zero_phase(sections: NDArray, signals: NDArray) -> NDArray:
    """Compute ``scipy.signal.sosfiltfilt``, with its padding cut to fit short signals.

    Parameters
    ----------
    sections : ndarray of shape (n_sections, 6), or (n_filters, n_sections, 6)
        The second-order sections of a filter, or of a bank of them.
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
    return np.array([sosfilt_zi(each) for each in np.frombuffer(bank).reshape(n_filters, -1, 6)])


@compiled
def _filter_both_ways(
    bank: NDArray, steady: NDArray, signals: NDArray, padding: int, filtered: NDArray
) -> None:
    n_signals, n_times = signals.shape
    last = padding + n_times - 1
    blocks = aligned_zeros(2, n_times + 2 * padding, filtered)
    source, block = blocks[0], blocks[1]
    for start in range(0, n_signals, LANES):
        used = min(LANES, n_signals - start)
        source[:, used:] = 0
        for time in range(n_times):
            for lane in range(used):
                source[padding + time, lane] = signals[start + lane, time]
        first_value, last_value = load(source, (padding,)), load(source, (last,))
        for step in range(1, padding + 1):  # Odd extension, at both ends.
            store(source, (padding - step,), 2 * first_value - load(source, (padding + step,)))
            store(source, (last + step,), 2 * last_value - load(source, (last - step,)))
        for index in range(len(bank)):
            for time in range(len(block)):
                store(block, (time,), load(source, (time,)))
            _filter(bank[index], steady[index], block, 0, len(block), 1)
            _filter(bank[index], steady[index], block, len(block) - 1, -1, -1)
            for lane in range(used):
                for time in range(n_times):
                    filtered[index, start + lane, time] = block[padding + time, lane]


@compiled
def _filter(
    sections: NDArray, steady: NDArray, block: NDArray, first: int, stop: int, step: int
) -> None:
    """Run each section in transposed direct form II, from the steady state of the first sample."""
    level = load(block, (first,))
    for index in range(len(sections)):
        b0, b1, b2, _, a1, a2 = sections[index]
        near, far = level * steady[index, 0], level * steady[index, 1]
        for time in range(first, stop, step):
            x = load(block, (time,))
            y = b0 * x + near
            near, far = b1 * x + far - a1 * y, b2 * x - a2 * y
            store(block, (time,), y)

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
    sections : ndarray of shape (n_sections, 6)
        Second-order sections.
    signals : ndarray of shape (..., n_times)
        The signals.

    Returns
    -------
    ndarray of shape (..., n_times)
        The filtered signals, in float64.
    """
    rows = np.ascontiguousarray(signals, np.float64).reshape(-1, signals.shape[-1])
    filtered, padding = np.empty_like(rows), min(6 * len(sections) + 3, rows.shape[1] - 1)
    _filter_both_ways(sections, _steady_state(sections.tobytes()), rows, padding, filtered)
    return filtered.reshape(signals.shape)


@functools.lru_cache(maxsize=256)
def _steady_state(sections: bytes) -> NDArray:
    return sosfilt_zi(np.frombuffer(sections).reshape(-1, 6))


@compiled
def _filter_both_ways(
    sections: NDArray, steady: NDArray, signals: NDArray, padding: int, filtered: NDArray
) -> None:
    n_signals, n_times = signals.shape
    last = padding + n_times - 1
    block = aligned_zeros(1, n_times + 2 * padding, filtered)[0]
    for start in range(0, n_signals, LANES):
        used = min(LANES, n_signals - start)
        block[:, used:] = 0
        for time in range(n_times):
            for lane in range(used):
                block[padding + time, lane] = signals[start + lane, time]
        for step in range(1, padding + 1):  # Odd extension, at both ends.
            store(
                block,
                (padding - step,),
                2 * load(block, (padding,)) - load(block, (padding + step,)),
            )
            store(block, (last + step,), 2 * load(block, (last,)) - load(block, (last - step,)))
        _filter(sections, steady, block, 0, len(block), 1)
        _filter(sections, steady, block, len(block) - 1, -1, -1)
        for time in range(n_times):
            for lane in range(used):
                filtered[start + lane, time] = block[padding + time, lane]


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

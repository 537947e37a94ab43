"""Products of spectra, summed over channels: a convolution in the frequency domain."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from riemattn.backend.compilation import compiled
from riemattn.backend.simd import LANES, load, store, swap_pairs


@compiled
def multiply_spectra(left: NDArray, right: NDArray, conjugate: bool, product: NDArray) -> None:
    """Sum the products of (a, k, 2 f) and (b, k, 2 f) over k, into (a, b, 2 f).

    Real and imaginary parts alternate as lanes; a matrix product would need three transposes.
    """
    masks = np.zeros((3, LANES), product.dtype)
    masks[0, ::2], masks[1, 1::2], masks[2] = 1, 1, 1 if conjugate else -1
    real, imaginary, sign = load(masks, (0,)), load(masks, (1,)), load(masks, (2,))

    def put(a: int, b: int, start: int, straight: Any, crossed: Any) -> None:
        re, im = straight + sign * swap_pairs(straight), crossed - sign * swap_pairs(crossed)
        store(product, (a, b, start), re * real + im * imaginary)

    n_left, n_right, n_values = product.shape
    # Two by two, to reuse what is loaded. At an edge a tile overlaps the one before it.
    for block in range(0, n_values, LANES):
        start = min(block, n_values - LANES)
        for a in range(0, n_left, 2):
            a2 = min(a + 1, n_left - 1)
            for b in range(0, n_right, 2):
                b2 = min(b + 1, n_right - 1)
                s11 = s12 = s21 = s22 = c11 = c12 = c21 = c22 = real * 0
                for k in range(left.shape[1]):
                    u, v = load(left, (a, k, start)), load(left, (a2, k, start))
                    x, y = load(right, (b, k, start)), load(right, (b2, k, start))
                    s11, s12, s21, s22 = s11 + u * x, s12 + u * y, s21 + v * x, s22 + v * y
                    x, y = swap_pairs(x), swap_pairs(y)
                    c11, c12, c21, c22 = c11 + u * x, c12 + u * y, c21 + v * x, c22 + v * y
                put(a, b, start, s11, c11)
                put(a, b2, start, s12, c12)
                put(a2, b, start, s21, c21)
                put(a2, b2, start, s22, c22)

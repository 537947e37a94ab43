"""Products of spectra, summed over channels: a convolution in the frequency domain."""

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
    n_left, n_right, n_values = product.shape
    # One block of frequencies at a time stays in the cache. The last overlaps the one before it.
    for block in range(0, n_values, LANES):
        start = min(block, n_values - LANES)
        for a in range(n_left):
            for b in range(n_right):
                straight = crossed = real * 0
                for k in range(left.shape[1]):
                    u, x = load(left, (a, k, start)), load(right, (b, k, start))
                    straight, crossed = straight + u * x, crossed + u * swap_pairs(x)
                straight += sign * swap_pairs(straight)
                crossed -= sign * swap_pairs(crossed)
                store(product, (a, b, start), straight * real + crossed * imaginary)

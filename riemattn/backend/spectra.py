"""The kernel of ``geometry.fourier``'s convolution: products of spectra, summed over channels."""

import numpy as np
from numpy.typing import NDArray

from riemattn.backend.compilation import compiled
from riemattn.backend.simd import LANES, load, store, swap_pairs


@compiled
def multiply_spectra(left: NDArray, right: NDArray, conjugate: bool, product: NDArray) -> None:
    """Compute ``product[a, b] = sum_k left[a, k] * right[b, k]`` at each frequency of complex spectra.

    The spectra are real arrays in which real and imaginary parts alternate along the last axis, which
    must hold at least ``LANES`` values. A batched matrix product would need three transposes.

    Parameters
    ----------
    left : ndarray, shape (n_left, n_channels, 2 * n_frequencies)
        The first factors.
    right : ndarray, shape (n_right, n_channels, 2 * n_frequencies)
        The second factors.
    conjugate : bool
        Whether to conjugate ``right``, which gives a cross-correlation instead of a convolution.
    product : ndarray, shape (n_left, n_right, 2 * n_frequencies)
        Receives the result.
    """
    masks = np.zeros((3, LANES), product.dtype)
    masks[0, ::2], masks[1, 1::2], masks[2] = 1, 1, 1 if conjugate else -1
    real_mask, imaginary_mask, sign = load(masks, (0,)), load(masks, (1,)), load(masks, (2,))
    n_left, n_right, n_values = product.shape
    # Work on one block of frequencies at a time, so that it stays in the processor's cache. The last
    # block overlaps the one before it, so as not to run past the end.
    for block in range(0, n_values, LANES):
        start = min(block, n_values - LANES)
        for a in range(n_left):
            for b in range(n_right):
                # In each pair of lanes, `straight` sums (re * re, im * im), and `crossed` sums
                # (re * im, im * re). They combine into the real and the imaginary part.
                straight = crossed = real_mask * 0
                for k in range(left.shape[1]):
                    u, x = load(left, (a, k, start)), load(right, (b, k, start))
                    straight, crossed = straight + u * x, crossed + u * swap_pairs(x)
                straight += sign * swap_pairs(straight)
                crossed -= sign * swap_pairs(crossed)
                store(product, (a, b, start), straight * real_mask + crossed * imaginary_mask)

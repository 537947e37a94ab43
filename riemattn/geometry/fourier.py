"""Temporal convolution in the frequency domain, where a long kernel costs no more than a short."""

from typing import Any

import numpy as np
import scipy.fft
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd.function import once_differentiable

from riemattn.geometry.precision import full_precision
from riemattn.geometry.simd import LANES, compiled, load, store, swap_pairs
from riemattn.geometry.threads import in_threads

# Measured: for fewer trials, transforming the kernels costs more than it saves.
MIN_TRIALS = 8


@full_precision
def padded_convolution(signals: Tensor, kernels: Tensor) -> Tensor:
    """Compute ``conv1d(signals, kernels, padding=kernel_size // 2)``.

    Parameters
    ----------
    signals : Tensor, shape (n_trials, n_inputs, n_times)
        The signals.
    kernels : Tensor, shape (n_outputs, n_inputs, kernel_size)
        The kernels.

    Returns
    -------
    Tensor, shape (n_trials, n_outputs, n_times), or one sample more for an even kernel
        The filtered signals.
    """
    if signals.device.type != "cpu" or len(signals) < MIN_TRIALS:
        return torch.nn.functional.conv1d(signals, kernels, padding=kernels.shape[-1] // 2)
    return _FourierConvolution.apply(signals, kernels)


class _FourierConvolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, signals: Tensor, kernels: Tensor) -> Tensor:
        n_times, kernel_size = signals.shape[-1], kernels.shape[-1]
        n_outputs, delay = n_times + 1 - kernel_size % 2, kernel_size // 2
        # The zeros in front also serve, wrapped around, as the zeros behind.
        size = LANES * scipy.fft.next_fast_len(-(-max(n_outputs + delay, kernel_size) // LANES))
        inputs, filters = _spectra(signals, size, delay), _spectra(kernels, size)
        ctx.save_for_backward(inputs, filters)
        ctx.sizes = size, n_times, kernel_size
        return _mix(inputs, filters, size, conjugate=True)[..., :n_outputs]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (inputs, filters), (size, n_times, kernel_size) = ctx.saved_tensors, ctx.sizes
        outputs = _spectra(grad, size)
        grad_signals = grad_kernels = None
        if ctx.needs_input_grad[0]:
            delayed = _mix(outputs, filters.transpose(0, 1), size, conjugate=False)
            grad_signals = delayed.narrow(-1, kernel_size // 2, n_times)
        if ctx.needs_input_grad[1]:
            lagged = _mix(inputs.transpose(0, 1), outputs.transpose(0, 1), size, conjugate=True)
            grad_kernels = lagged[..., :kernel_size].transpose(0, 1)
        return grad_signals, grad_kernels


def _spectra(signals: Tensor, size: int, delay: int = 0) -> Tensor:
    padded = signals.new_empty(*signals.shape[:-1], size)
    stop = delay + signals.shape[-1]
    padded[..., :delay], padded[..., delay:stop], padded[..., stop:] = 0, signals, 0
    return torch.fft.rfft(padded)


def _mix(left: Tensor, right: Tensor, size: int, conjugate: bool) -> Tensor:
    """Sum the products of spectra (a, k, f) and (b, k, f) over k, and return to time (a, b, size)."""
    product = left.new_empty(len(left), len(right), left.shape[-1])
    a, b, parts = (torch.view_as_real(each).flatten(-2).numpy() for each in (left, right, product))
    in_threads(lambda rows: _multiply(a[rows], b, conjugate, parts[rows]), len(a), 4)
    return torch.fft.irfft(product, size)


@compiled
def _multiply(left: NDArray, right: NDArray, conjugate: bool, product: NDArray) -> None:
    """With real and imaginary parts as alternating lanes; a matrix product would need three transposes."""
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

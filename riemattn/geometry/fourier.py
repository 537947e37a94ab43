"""Temporal convolution in the frequency domain, where a long kernel costs no more than a short."""

from typing import Any

import scipy.fft
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd.function import once_differentiable

from riemattn.geometry.precision import full_precision
from riemattn.geometry.simd import LANES, aligned_zeros, compiled, load, store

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
        size = 16 * scipy.fft.next_fast_len(
            -(-max(n_outputs + delay, kernel_size) // 16), real=True
        )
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
    _multiply(left.numpy(), right.numpy(), -1 if conjugate else 1, product.numpy())
    return torch.fft.irfft(product, size)


@compiled
def _multiply(left: NDArray, right: NDArray, sign: int, product: NDArray) -> None:
    """With frequencies as lanes; a batched matrix product would need three slow transposes."""
    depth, real = left.shape[1], product.real
    row, sums = aligned_zeros(2, 2 * depth, real), aligned_zeros(2, 2, real)
    columns = aligned_zeros(len(right), 2 * depth, real)
    for start in range(0, product.shape[2], LANES):
        stop = min(start + LANES, product.shape[2])
        for b in range(len(right)):
            _split(right, b, start, stop, sign, columns[b])
        for a in range(0, len(left), 2):  # Two rows at once halve the traffic of the columns.
            n_rows = min(2, len(left) - a)
            for r in range(n_rows):
                _split(left, a + r, start, stop, 1, row[r])
            for b in range(len(right)):
                store(sums, (0, 0), 0)
                re0 = im0 = re1 = im1 = load(sums, (0, 0))
                for k in range(0, 2 * depth, 2):
                    x, y = load(columns, (b, k)), load(columns, (b, k + 1))
                    u, v = load(row, (0, k)), load(row, (0, k + 1))
                    re0, im0 = re0 + u * x - v * y, im0 + u * y + v * x
                    u, v = load(row, (1, k)), load(row, (1, k + 1))
                    re1, im1 = re1 + u * x - v * y, im1 + u * y + v * x
                store(sums, (0, 0), re0), store(sums, (0, 1), im0)
                store(sums, (1, 0), re1), store(sums, (1, 1), im1)
                for r in range(n_rows):
                    for lane in range(stop - start):
                        product[a + r, b, start + lane] = complex(
                            sums[r, 0, lane], sums[r, 1, lane]
                        )


@compiled
def _split(spectra: NDArray, index: int, start: int, stop: int, sign: int, parts: NDArray) -> None:
    """Copy some frequencies of ``spectra[index]`` to alternating real and imaginary vectors."""
    for k in range(spectra.shape[1]):
        for lane in range(stop - start):
            value = spectra[index, k, start + lane]
            parts[2 * k, lane], parts[2 * k + 1, lane] = (
                value.real,
                value.imag if sign > 0 else -value.imag,
            )

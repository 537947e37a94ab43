"""Temporal convolution in the frequency domain, where a long kernel costs no more than a short one.

``nn.front_end`` and ``training.first_filters`` filter trials with it. The module also has the DCT matrix
with which ``training.first_filters`` and ``cleaning.rebuilding`` mix filters or channels.
"""

from typing import Any

import scipy.fft
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from riemattn.backend.simd import LANES
from riemattn.backend.spectra import multiply_spectra
from riemattn.backend.threads import run_in_threads
from riemattn.geometry.precision import full_precision

# With fewer trials, the FFT of the kernels was measured to cost more time than the method saves.
MIN_TRIALS = 8


@full_precision
def padded_convolution(signals: Tensor, kernels: Tensor) -> Tensor:
    """Compute ``conv1d(signals, kernels, padding=kernel_size // 2)``, by FFT where that is faster.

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
    if torch.compiler.is_compiling() or not signals.is_cpu or len(signals) < MIN_TRIALS:
        return torch.nn.functional.conv1d(signals, kernels, padding=kernels.shape[-1] // 2)
    return _FourierConvolution.apply(signals, kernels)


class _FourierConvolution(torch.autograd.Function):
    """Computes :func:`padded_convolution` and its gradients by FFT, on the CPU."""

    @staticmethod
    def forward(ctx: Any, signals: Tensor, kernels: Tensor) -> Tensor:
        n_times, kernel_size = signals.shape[-1], kernels.shape[-1]
        n_times_out, delay = n_times + 1 - kernel_size % 2, kernel_size // 2
        # The convolution is circular, so the zeros before the signal also pad its end.
        min_length = max(n_times_out + delay, kernel_size)
        n_fft = LANES * scipy.fft.next_fast_len(-(-min_length // LANES))
        signal_spectra = _padded_spectra(signals, n_fft, delay)
        kernel_spectra = _padded_spectra(kernels, n_fft)
        ctx.save_for_backward(signal_spectra, kernel_spectra)
        ctx.sizes = n_fft, n_times, kernel_size
        filtered = _convolve_spectra(signal_spectra, kernel_spectra, n_fft, conjugate=True)
        return filtered[..., :n_times_out]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        signal_spectra, kernel_spectra = ctx.saved_tensors
        n_fft, n_times, kernel_size = ctx.sizes
        grad_spectra = _padded_spectra(grad, n_fft)
        grad_signals = grad_kernels = None
        if ctx.needs_input_grad[0]:
            delayed = _convolve_spectra(
                grad_spectra, kernel_spectra.transpose(0, 1), n_fft, conjugate=False
            )
            grad_signals = delayed.narrow(-1, kernel_size // 2, n_times)
        if ctx.needs_input_grad[1]:
            lagged = _convolve_spectra(
                signal_spectra.transpose(0, 1), grad_spectra.transpose(0, 1), n_fft, conjugate=True
            )
            grad_kernels = lagged[..., :kernel_size].transpose(0, 1)
        return grad_signals, grad_kernels


def _padded_spectra(signals: Tensor, n_fft: int, delay: int = 0) -> Tensor:
    """Return the real FFT of signals that are delayed by ``delay`` samples and zero-padded to ``n_fft``."""
    padded = signals.new_empty(*signals.shape[:-1], n_fft)
    stop = delay + signals.shape[-1]
    padded[..., :delay], padded[..., delay:stop], padded[..., stop:] = 0, signals, 0
    return torch.fft.rfft(padded)


def _convolve_spectra(left: Tensor, right: Tensor, n_fft: int, conjugate: bool) -> Tensor:
    """Multiply spectra (a, k, f) and (b, k, f), sum over k, and return the inverse FFT (a, b, n_fft).

    With ``conjugate`` the result is a cross-correlation, and otherwise a convolution.
    """
    product = left.new_empty(len(left), len(right), left.shape[-1])
    left_parts, right_parts, product_parts = (
        torch.view_as_real(spectra).flatten(-2).numpy() for spectra in (left, right, product)
    )

    def multiply_rows(rows: slice) -> None:
        multiply_spectra(left_parts[rows], right_parts, conjugate, product_parts[rows])

    run_in_threads(multiply_rows, len(left_parts), 2 * right_parts.size)
    return torch.fft.irfft(product, n_fft)


def cosine_basis(size: int) -> Tensor:
    """Return the orthogonal DCT-IV matrix (size, size), which spreads every input over all outputs."""
    index = torch.arange(size) + 0.5
    return (2 / size) ** 0.5 * torch.cos(torch.pi / size * torch.outer(index, index))

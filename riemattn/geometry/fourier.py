"""Temporal convolution in the frequency domain, where a long kernel costs no more than a short."""

from typing import Any

import scipy.fft
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from riemattn.backend.simd import LANES
from riemattn.backend.spectra import multiply_spectra
from riemattn.backend.threads import in_threads
from riemattn.geometry.precision import full_precision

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
    if torch.compiler.is_compiling() or not signals.is_cpu or len(signals) < MIN_TRIALS:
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
    in_threads(
        lambda rows: multiply_spectra(a[rows], b, conjugate, parts[rows]), len(a), 2 * b.size
    )
    return torch.fft.irfft(product, size)


def cosine_basis(size: int) -> Tensor:
    """Make the orthogonal DCT-IV matrix, which spreads every input over all outputs."""
    index = torch.arange(size) + 0.5
    return (2 / size) ** 0.5 * torch.cos(torch.pi / size * torch.outer(index, index))

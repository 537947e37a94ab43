"""Rebuild lost channels by regression on the other channels, under a Gaussian model of the signals.

Each frequency band has its own covariance, because each rhythm has its own topography. ``channels.Repair``
decides which channels are lost, and calls these functions. In the shapes, ``n`` is the number of channels.
"""

import itertools

import torch
from torch import Tensor

from riemattn.geometry.fourier import cosine_basis

# Each band stores an (n, n) matrix, so these two constants bound the size of a saved model.
MAX_REBUILDING_BANDS = 32
MAX_ENTRIES = 2**14
REBUILDING_SHRINKAGE = 1e-3  # Keeps the inverse finite after an average reference.


def band_precisions(signals: Tensor) -> Tensor:
    """Estimate each band's inverse covariance (n_bands, n, n) from trials (n_trials, n, n_times)."""
    n_trials, n, n_times = signals.shape
    spectra = _spectra(signals.float()).transpose(0, 1)
    n_bands = max(1, min(MAX_REBUILDING_BANDS, MAX_ENTRIES // n**2, n_times // 8))
    bands = _band_slices(n_times, n_bands)
    parts = (spectra[..., band].flatten(1) for band in bands)
    covariances = torch.stack([part @ part.T for part in parts]).double()
    covariances /= covariances.diagonal(dim1=1, dim2=2).mean(1).clamp_min(1e-30)[:, None, None]
    # Shrink each band's covariance towards the mean of all bands, more so if it has few values.
    counts = n_trials * torch.tensor([band.stop - band.start for band in bands]).double()
    covariances.lerp_(covariances.mean(0), (n / (n + counts))[:, None, None])
    return torch.linalg.inv(covariances + REBUILDING_SHRINKAGE * torch.eye(n)).contiguous()


def rebuild_channels(signals: Tensor, lost: Tensor, precisions: Tensor) -> Tensor:
    """Return trials (n_trials, n, n_times) with the channels in the mask ``lost`` (n_trials, n) rebuilt.

    In each band, a lost channel becomes its conditional mean given the others. That alone would make
    the trial's covariance singular, which a matrix logarithm turns into a large feature. So a surrogate
    residual of the usual size is added. It is made from the other channels, reversed in time and rotated in
    the whitened space, and therefore needs no random numbers.
    """
    n, n_times = signals.shape[1:]
    to_residual = conditional_covariance(precisions, lost.unsqueeze(1)) @ precisions
    regression = (torch.eye(n) - to_residual) * ~lost[:, None, None]
    whitening = torch.linalg.cholesky(precisions).mT
    rotation = torch.linalg.solve(whitening, cosine_basis(n).to(whitening.dtype) @ whitening)
    maps = torch.cat([regression, to_residual @ rotation @ regression], 3)
    forward_and_reversed = _spectra(torch.cat([signals, signals.flip(2)], 1))
    bands = enumerate(_band_slices(n_times, len(precisions)))
    spectra = torch.cat(
        [maps[:, index] @ forward_and_reversed[..., band] for index, band in bands], 2
    )
    return torch.fft.irfft(torch.view_as_complex(spectra.unflatten(2, (-1, 2))), n_times)


def conditional_covariance(precision: Tensor, lost: Tensor) -> Tensor:
    """Return the covariance (..., n, n) of the lost channels given the others, and zero elsewhere.

    It is the inverse of the block of ``precision`` that the mask ``lost`` (..., n) selects.
    """
    in_block = lost.unsqueeze(-2) & lost.unsqueeze(-1)
    identity = torch.eye(lost.shape[-1], dtype=precision.dtype)
    return torch.linalg.inv(torch.where(in_block, precision, identity)) * in_block


def _spectra(signals: Tensor) -> Tensor:
    """Return the FFT along the last axis, with the real and imaginary part of each bin in turn."""
    return torch.view_as_real(torch.fft.rfft(signals)).flatten(2)


def _band_slices(n_times: int, n_bands: int) -> list[slice]:
    """Split the last axis of :func:`_spectra` into bands that widen with frequency."""
    n_spare_bins = n_times // 2 + 1 - n_bands
    edges = [2 * (index + n_spare_bins * index**2 // n_bands**2) for index in range(n_bands + 1)]
    return list(itertools.starmap(slice, itertools.pairwise(edges)))

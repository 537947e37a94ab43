"""Rebuild lost channels from the others, band by band, as each rhythm has its own topography."""

import itertools

import torch
from torch import Tensor

from riemattn.geometry.fourier import cosine_basis

# Each band keeps a matrix of the channels, so these bound the size of a saved model.
MAX_REBUILDING_BANDS = 32
MAX_ENTRIES = 2**14
REBUILDING_SHRINKAGE = 1e-3  # Keeps the inverse finite after an average reference.


def band_precisions(signals: Tensor) -> Tensor:
    """Invert the covariance of trials (n_trials, n, n_times) in each band, giving (n_bands, n, n)."""
    n_trials, n, n_times = signals.shape
    spectra = _spectra(signals.float()).transpose(0, 1)
    bands = _bands(n_times, max(1, min(MAX_REBUILDING_BANDS, MAX_ENTRIES // n**2, n_times // 8)))
    parts = (spectra[..., band].flatten(1) for band in bands)
    covariances = torch.stack([part @ part.T for part in parts]).double()
    covariances /= covariances.diagonal(dim1=1, dim2=2).mean(1).clamp_min(1e-30)[:, None, None]
    # A band of few values leans on the others.
    counts = n_trials * torch.tensor([band.stop - band.start for band in bands]).double()
    covariances.lerp_(covariances.mean(0), (n / (n + counts))[:, None, None])
    return torch.linalg.inv(covariances + REBUILDING_SHRINKAGE * torch.eye(n)).contiguous()


def rebuilt(signals: Tensor, lost: Tensor, precisions: Tensor) -> Tensor:
    """Replace the channels of trials (n_trials, n, n_times) that ``lost`` (n_trials, n) marks.

    A regression alone would leave a covariance singular, which a logarithm turns into a large
    feature. So each also gets a part of its own, of the usual size: the others, mixed and reversed.
    """
    n, n_times = signals.shape[1:]
    unexplained = conditional(precisions, lost.unsqueeze(1)) @ precisions
    regression = (torch.eye(n) - unexplained) * ~lost[:, None, None]
    whitening = torch.linalg.cholesky(precisions).mT
    mixing = torch.linalg.solve(whitening, cosine_basis(n).to(whitening.dtype) @ whitening)
    maps = torch.cat([regression, unexplained @ mixing @ regression], 3)
    both_ways = _spectra(torch.cat([signals, signals.flip(2)], 1))
    bands = enumerate(_bands(n_times, len(precisions)))
    spectra = torch.cat([maps[:, index] @ both_ways[..., band] for index, band in bands], 2)
    return torch.fft.irfft(torch.view_as_complex(spectra.unflatten(2, (-1, 2))), n_times)


def conditional(precision: Tensor, lost: Tensor) -> Tensor:
    """Give the covariance (..., n, n) of the lost channels (..., n) given the others; zero elsewhere."""
    both = lost.unsqueeze(-2) & lost.unsqueeze(-1)
    identity = torch.eye(lost.shape[-1], dtype=precision.dtype)
    return torch.linalg.inv(torch.where(both, precision, identity)) * both


def _spectra(signals: Tensor) -> Tensor:
    return torch.view_as_real(torch.fft.rfft(signals)).flatten(2)


def _bands(n_times: int, n_bands: int) -> list[slice]:
    """Cut the values of a spectrum into bands that widen with frequency."""
    spare = n_times // 2 + 1 - n_bands
    edges = [2 * (index + spare * index**2 // n_bands**2) for index in range(n_bands + 1)]
    return list(itertools.starmap(slice, itertools.pairwise(edges)))

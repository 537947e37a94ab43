"""The tangent space of band covariances, as for motor imagery (Barachant et al., 2012)."""

from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.backend.gathering import concatenate_batches
from riemattn.classical.decoder import Decoder, DecoderInputs, spectrum_frequencies
from riemattn.classical.ridge import BandedFeatures, affordable_bands
from riemattn.geometry.flat import diagonal_of, identity_like, upper_triangle
from riemattn.geometry.spatial_filters import whitening_matrix
from riemattn.geometry.spectral import LOG, apply_spectral

# Bands in Hz. A band of many channels has many features, so there are fewer and wider ones then.
RHYTHMS = [(0.5, 4), (4, 8), (8, 13), (13, 30), (30, 48)]
WIDE_BANDS = [(0.5, 7), (7, 35), (35, 48)]
FAST_BANDS = [(48, 100), (100, np.inf)]  # For EMG and ECoG, where the rate allows.
FEW_CHANNELS = 12  # Up to here a band has under 80 features, and narrow bands are affordable.
MANY_CHANNELS = 32  # Beyond this a band has over 500 features.
MAX_SOURCES = 64  # Bounds the time of a logarithm; the weakest directions are left out.
BAND_SHRINKAGE = 0.03  # Of a band's typical power, added to every direction.
LOWEST_EIGENVALUE = 1e-6  # Near the precision of float32.


class BandPower(Decoder):
    """Gives the tangent vectors of the covariances in some bands."""

    family = "power"
    masks: Tensor  # (n_bands, n_values)
    whitening: Tensor  # (n_bands, n_sources, n_channels)
    ridge: Tensor  # (n_bands, n_sources, n_sources)

    def forward(self, views: DecoderInputs) -> Tensor:
        """Give (n_trials, n_bands * n_entries)."""
        covariances = band_covariances(views.spectra, self.masks)
        return self._tangent_vectors(covariances).flatten(1)

    @classmethod
    def learn(cls, views: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Whiten many bands, of which a solution will keep those that predict best."""
        size = min(views.trials.shape[1], MAX_SOURCES)
        masks = candidate_bands(views.spectra, views.trials.shape[2], sfreq)
        covariances = band_covariances_in_chunks(views.spectra, masks)
        whitening, ridge = _references(covariances, masks.sum(1), size)
        decoder = cls(masks=masks, whitening=whitening, ridge=ridge)
        return decoder, decoder._streams_of(covariances)

    def streams(self, views: DecoderInputs) -> list[BandedFeatures]:
        """Give the tangent vectors band by band."""
        return self._streams_of(band_covariances_in_chunks(views.spectra, self.masks))

    def streams_in(self, views: DecoderInputs, bands: list[NDArray]) -> list[BandedFeatures]:
        """Compute no other bands."""
        return self._in_bands(bands[0]).streams(views)

    def for_layer(self, weight: NDArray) -> tuple[Self, NDArray]:
        """Keep the bands that have weights."""
        by_band = weight.reshape(len(self.masks), -1, weight.shape[1])
        strongest = np.argsort(-np.abs(by_band).sum((1, 2)), kind="stable")
        kept = np.sort(strongest[: affordable_bands(by_band.shape[1])])
        return self._in_bands(kept), np.concatenate(by_band[kept])

    def _in_bands(self, bands: NDArray) -> Self:
        return type(self)(**{name: each[bands] for name, each in self.named_buffers()})

    def _streams_of(self, covariances: Tensor) -> list[BandedFeatures]:
        vectors = concatenate_batches(
            map(self._tangent_vectors, covariances.split(64)), len(covariances)
        )
        return [BandedFeatures(vectors, n_kept=affordable_bands(vectors.shape[2]))]

    def _tangent_vectors(self, covariances: Tensor) -> Tensor:
        points = self.whitening @ covariances @ self.whitening.mT + self.ridge
        return upper_triangle(apply_spectral(points, LOG, LOWEST_EIGENVALUE)[0], isometric=True)


def band_covariances(spectra: Tensor, masks: Tensor) -> Tensor:
    """Weigh the cross-spectra of (n_trials, n, n_values) by masks (n_bands, n_values).

    Returns (n_trials, n_bands, n, n), in the order of products that needs less memory.
    """
    if len(masks) < spectra.shape[1]:
        return (spectra.unsqueeze(1) * masks.unsqueeze(1)) @ spectra.mT.unsqueeze(1)
    products = (spectra.unsqueeze(1) * spectra.unsqueeze(2)) @ masks.T
    return products.permute(0, 3, 1, 2)


def band_covariances_in_chunks(spectra: Tensor, masks: Tensor) -> Tensor:
    """Give ``band_covariances`` (n_trials, n_bands, n, n) of many trials, in little time and memory.

    With many channels, each band reads only the frequencies at which its mask is not zero.
    """
    n_trials, n_channels, _ = spectra.shape
    if len(masks) >= n_channels:
        return concatenate_batches(
            (band_covariances(part, masks) for part in spectra.split(16)), n_trials
        )
    covariances = spectra.new_empty(n_trials, len(masks), n_channels, n_channels)
    for band, mask in enumerate(masks):
        inside = np.flatnonzero(mask.numpy())
        span = slice(inside[0], inside[-1] + 1) if len(inside) else slice(0)
        for whole, part in zip(covariances.split(256), spectra[..., span].split(256), strict=True):
            whole[:, band] = (part * mask[span]) @ part.mT
    return covariances


def candidate_bands(spectra: Tensor, n_times: int, sfreq: float) -> Tensor:
    """Mark (n_bands, n_values) the bands that hold power; narrow ones only for few channels."""
    n_channels = spectra.shape[1]
    finest = max(1.0, 2 * sfreq / n_times)  # In Hz, and at least two bins of the spectrum.
    if n_channels > MANY_CHANNELS:
        bands = WIDE_BANDS
    elif n_channels > FEW_CHANNELS:
        bands = RHYTHMS + _bank(max(4, finest), overlap=False)
    else:
        bands = RHYTHMS + _bank(max(4, finest), overlap=True) + _bank(finest, overlap=True)
    frequencies, edges = spectrum_frequencies(n_times, sfreq), torch.tensor(bands + FAST_BANDS)
    masks = ((frequencies >= edges[:, :1]) & (frequencies < edges[:, 1:])).unique(dim=0).float()
    power = masks @ spectra.square().mean((0, 1))
    # What a band-pass filter has left is noise, and with many channels a band of it costs most.
    least_power = 1e-2 if n_channels > MANY_CHANNELS else 1e-3
    live = masks[power > least_power * power.max()]
    return live if len(live) else torch.ones_like(masks[:1])


def _bank(width: float, overlap: bool) -> list:
    """Cover 0.5 to 48 Hz with bands of some width, which may overlap by half."""
    step = width / 2 if overlap else width
    return [(low, low + width) for low in np.arange(0.5, 48 - step, step).tolist()]


def _references(covariances: Tensor, n_values: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Find each band's whitening (n_bands, size, n_channels), and its ridge (n_bands, size, size)."""
    power = diagonal_of(covariances).mean(-1)
    typical = power.median(0).values.clamp_min(1e-6)[:, None, None]
    shrunk = covariances / typical + BAND_SHRINKAGE * identity_like(covariances)
    of_equal_trace = shrunk / diagonal_of(shrunk).mean(-1)[..., None, None]
    whitening = whitening_matrix(of_equal_trace.mean(0), size=size)
    # A covariance of few values is noisy in its smallest directions, which a logarithm magnifies.
    floor = ((size / n_values).square() / 2).clamp_max(0.5)[:, None, None] * torch.eye(size)
    return whitening / typical.sqrt(), BAND_SHRINKAGE * whitening @ whitening.mT + floor

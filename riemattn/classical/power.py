"""A decoder in the tangent space of band covariances, as for motor imagery (Barachant et al., 2012).

The covariances are computed from the spectra, so that many bands cost one FFT. ``templates`` and
``patterns`` compute their band covariances with the same functions.
"""

from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.backend.concatenation import concatenate_batches
from riemattn.classical.decoder import Decoder, DecoderInputs, spectrum_frequencies
from riemattn.classical.ridge import BandedFeatures, affordable_bands
from riemattn.geometry.flat import diagonal_of, identity_like, upper_triangle
from riemattn.geometry.spatial_filters import whitening_matrix
from riemattn.geometry.spectral import LOG, matrix_function

# Bands in Hz. With many channels each band has many features, so fewer and wider bands are used.
RHYTHMS = [(0.5, 4), (4, 8), (8, 13), (13, 30), (30, 48)]
WIDE_BANDS = [(0.5, 7), (7, 35), (35, 48)]
FAST_BANDS = [(48, 100), (100, np.inf)]  # For EMG and ECoG, where the sampling rate allows.
FEW_CHANNELS = 12  # Up to here a band has under 80 features, and narrow bands are affordable.
MANY_CHANNELS = 32  # Beyond this a band has over 500 features.
MAX_SOURCES = 64  # Bounds the time of a matrix logarithm. Weaker directions are left out.
BAND_SHRINKAGE = 0.03  # This fraction of a band's median power is added to the diagonal.
LOWEST_EIGENVALUE = 1e-6  # Near the precision of float32.


class BandPower(Decoder):
    """Computes for each band the upper triangle of ``logm(W C W^T + R)``, where ``C`` is its covariance.

    Attributes
    ----------
    masks : Tensor, shape (n_bands, n_values)
        One for the values of the spectrum that lie in each band, and zero for the others.
    whitening : Tensor, shape (n_bands, n_sources, n_channels)
        ``W``, which whitens the mean covariance in training, the reference point of the tangent space.
    ridge : Tensor, shape (n_bands, n_sources, n_sources)
        ``R``, which regularises the whitened covariance.
    """

    family = "power"
    masks: Tensor
    whitening: Tensor
    ridge: Tensor

    def forward(self, inputs: DecoderInputs) -> Tensor:
        """Compute the tangent vectors (n_trials, n_bands * n_sources (n_sources + 1) / 2)."""
        covariances = band_covariances(inputs.spectra, self.masks)
        return self._tangent_vectors(covariances).flatten(1)

    @classmethod
    def learn(cls, inputs: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Fit the whitening of every candidate band. The solution later keeps the most relevant bands."""
        n_sources = min(inputs.trials.shape[1], MAX_SOURCES)
        masks = candidate_bands(inputs.spectra, inputs.trials.shape[2], sfreq)
        covariances = band_covariances_in_chunks(inputs.spectra, masks)
        whitening, ridge = _whitening_and_ridge(covariances, masks.sum(1), n_sources)
        decoder = cls(masks=masks, whitening=whitening, ridge=ridge)
        return decoder, decoder._feature_sets_from_covariances(covariances)

    def feature_sets(self, inputs: DecoderInputs) -> list[BandedFeatures]:
        """Return one feature set, which holds the tangent vectors band by band."""
        covariances = band_covariances_in_chunks(inputs.spectra, self.masks)
        return self._feature_sets_from_covariances(covariances)

    def feature_sets_in_bands(
        self, inputs: DecoderInputs, bands: list[NDArray]
    ) -> list[BandedFeatures]:
        """Return the tangent vectors of the chosen bands, without computing those of the others."""
        return self._in_bands(bands[0]).feature_sets(inputs)

    def for_prediction(self, weight: NDArray) -> tuple[Self, NDArray]:
        """Return a decoder of only the bands with the largest weights, and the weights of those bands.

        It keeps as many bands as the ridge regression may use, so the others have weights of zero.
        """
        by_band = weight.reshape(len(self.masks), -1, weight.shape[1])
        strongest = np.argsort(-np.abs(by_band).sum((1, 2)), kind="stable")
        kept = np.sort(strongest[: affordable_bands(by_band.shape[1])])
        return self._in_bands(kept), np.concatenate(by_band[kept])

    def _in_bands(self, bands: NDArray) -> Self:
        """Return a decoder of only the given bands, which are a mask or indices."""
        return type(self)(**{name: buffer[bands] for name, buffer in self.named_buffers()})

    def _feature_sets_from_covariances(self, covariances: Tensor) -> list[BandedFeatures]:
        batches = map(self._tangent_vectors, covariances.split(64))
        vectors = concatenate_batches(batches, len(covariances))
        return [BandedFeatures(vectors, max_bands=affordable_bands(vectors.shape[2]))]

    def _tangent_vectors(self, covariances: Tensor) -> Tensor:
        whitened = self.whitening @ covariances @ self.whitening.mT + self.ridge
        return upper_triangle(matrix_function(whitened, LOG, LOWEST_EIGENVALUE)[0], isometric=True)


def band_covariances(spectra: Tensor, masks: Tensor) -> Tensor:
    """Compute ``S diag(mask) S^T`` for each trial's spectra ``S`` and each band's mask.

    By Parseval's theorem this is proportional to the covariance of the band-passed trial.

    Parameters
    ----------
    spectra : Tensor, shape (n_trials, n_channels, n_values)
        The result of ``real_spectra``.
    masks : Tensor, shape (n_bands, n_values)
        The weight of each value in each band.

    Returns
    -------
    Tensor, shape (n_trials, n_bands, n_channels, n_channels)
    """
    # Multiply in the order that has the smaller intermediate result.
    if len(masks) < spectra.shape[1]:
        return (spectra.unsqueeze(1) * masks.unsqueeze(1)) @ spectra.mT.unsqueeze(1)
    products = (spectra.unsqueeze(1) * spectra.unsqueeze(2)) @ masks.T
    return products.permute(0, 3, 1, 2)


def band_covariances_in_chunks(spectra: Tensor, masks: Tensor) -> Tensor:
    """Compute :func:`band_covariances` for many trials, a few at a time to bound the memory.

    With more channels than bands, it saves time by reading only the span in which each mask is not zero.
    """
    n_trials, n_channels, _ = spectra.shape
    if len(masks) >= n_channels:
        return concatenate_batches(
            (band_covariances(chunk, masks) for chunk in spectra.split(16)), n_trials
        )
    covariances = spectra.new_empty(n_trials, len(masks), n_channels, n_channels)
    for band, mask in enumerate(masks):
        in_band = np.flatnonzero(mask.numpy())
        span = slice(in_band[0], in_band[-1] + 1) if len(in_band) else slice(0)
        for out, chunk in zip(covariances.split(256), spectra[..., span].split(256), strict=True):
            out[:, band] = (chunk * mask[span]) @ chunk.mT
    return covariances


def candidate_bands(spectra: Tensor, n_times: int, sfreq: float) -> Tensor:
    """Return the masks (n_bands, n_values) of the bands to try on spectra (n_trials, n_channels, n_values).

    The fewer the channels, the more and narrower the bands. Bands with almost no power are left out. If
    that leaves none, the result is a single band of all frequencies.
    """
    n_channels = spectra.shape[1]
    min_width = max(1.0, 2 * sfreq / n_times)  # In Hz, and at least two bins of the spectrum.
    width = max(4, min_width)
    if n_channels > MANY_CHANNELS:
        bands = WIDE_BANDS
    elif n_channels > FEW_CHANNELS:
        bands = RHYTHMS + _equal_bands(width, overlap=False)
    else:
        bands = RHYTHMS + _equal_bands(width, overlap=True) + _equal_bands(min_width, overlap=True)
    frequencies, edges = spectrum_frequencies(n_times, sfreq), torch.tensor(bands + FAST_BANDS)
    masks = ((frequencies >= edges[:, :1]) & (frequencies < edges[:, 1:])).unique(dim=0).float()
    power = masks @ spectra.square().mean((0, 1))
    # The stopband of the user's filter holds only noise. The threshold is stricter with many channels,
    # where a useless band costs most.
    threshold = 1e-2 if n_channels > MANY_CHANNELS else 1e-3
    with_power = masks[power > threshold * power.max()]
    return with_power if len(with_power) else torch.ones_like(masks[:1])


def _equal_bands(width: float, overlap: bool) -> list:
    """Return the edges of bands of ``width`` Hz from 0.5 to about 48 Hz, which may overlap by half."""
    step = width / 2 if overlap else width
    return [(low, low + width) for low in np.arange(0.5, 48 - step, step).tolist()]


def _whitening_and_ridge(
    covariances: Tensor, values_per_band: Tensor, n_sources: int
) -> tuple[Tensor, Tensor]:
    """Fit the ``whitening`` and ``ridge`` of a ``BandPower`` to covariances (n_trials, n_bands, n, n).

    Each covariance is divided by the median power of its band, and ``BAND_SHRINKAGE`` is added to its
    diagonal. The reference is the arithmetic mean of these matrices after normalising their traces, so that
    no trial of high amplitude dominates. The ridge is that shrinkage after whitening, plus
    ``min(1, n_sources / values_per_band)^2 / 2`` on the diagonal.
    """
    power = diagonal_of(covariances).mean(-1)
    median_power = power.median(0).values.clamp_min(1e-6)[:, None, None]
    shrunk = covariances / median_power + BAND_SHRINKAGE * identity_like(covariances)
    trace_normalised = shrunk / diagonal_of(shrunk).mean(-1)[..., None, None]
    whitening = whitening_matrix(trace_normalised.mean(0), size=n_sources)
    # A covariance of few values is noisy in its smallest eigenvalues, which the logarithm magnifies.
    floor = ((n_sources / values_per_band).square() / 2).clamp_max(0.5)
    ridge = BAND_SHRINKAGE * whitening @ whitening.mT + floor[:, None, None] * torch.eye(n_sources)
    return whitening / median_power.sqrt(), ridge

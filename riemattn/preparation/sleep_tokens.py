"""SPDTransNet's tokens: the matrix logarithms of augmented, whitened covariances of short windows.

An epoch has one token for each band and window. ``preparation.sleep`` decides which recording's
statistics whiten them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.features import PCARankReducer
from riemattn.features.bands import Bands, causal_band_pass, resolve_bands
from riemattn.features.covariances import sample_covariances
from riemattn.features.filter_bank import filter_into
from riemattn.geometry.affine import riemannian_mean, whitened_log
from riemattn.geometry.flat import diagonal_of, identity_like, upper_triangle
from riemattn.geometry.spectral import invsqrtm
from riemattn.inputs.amplitude import standardise
from riemattn.inputs.trials import Trials

# Added to the diagonal, as a fraction of the band's mean variance, because the covariance of a narrow
# band can be rank-deficient.
TOKEN_RIDGE = 1e-4
# An epoch counts as having lost an electrode if a channel's amplitude, as a multiple of its usual one,
# is outside this range.
USUAL_AMPLITUDE = (0.02, 10.0)
MAX_WINDOWS_IN_MEAN = 2**15


class RecordingStatistics(NamedTuple):
    """The mean covariance (n_bands, n, n) and mean variance (n_bands, n) of a recording's windows."""

    covariance: Tensor
    variance: Tensor


@dataclass
class Tokenizer:
    """Turns epochs into tokens. The fields are SPDTransNet's settings of the same names."""

    sfreq: float
    bands: str | Bands | None
    window: float
    augmentation: float
    floor: float
    causal: bool = False

    def covariances(
        self, epochs: Trials, gains: NDArray, projection: NDArray | None
    ) -> tuple[Tensor, NDArray]:
        """Compute the covariance of each window of each epoch, in each band.

        Parameters
        ----------
        epochs : Trials
            The cleaned epochs.
        gains : ndarray of shape (n_channels,)
            The factors that scale the channels to an amplitude of one.
        projection : ndarray of shape (n_channels, n), or None
            The principal components to reduce the channels to.

        Returns
        -------
        covariances : Tensor of shape (n_bands, n_epochs, n_windows, n, n)
            Unless the epochs came with a band axis, the first band is the unfiltered signal.
        intact : ndarray of bool, shape (n_epochs,)
            The epochs in which every channel has a usual amplitude, and none was rebuilt.
        """
        size = window_size(self.window, self.sfreq, epochs.shape[2])
        parts, intact = [], []
        for chunk in epochs.chunks():
            chunk = standardise(chunk, gains)
            amplitude = _broadband(chunk).std(-1)[:, gains > 0]
            is_usual = (amplitude > USUAL_AMPLITUDE[0]) & (amplitude < USUAL_AMPLITUDE[1])
            intact.append(is_usual.all(1))
            signals = self._filtered_versions(chunk, projection)
            whole = signals[..., : signals.shape[-1] // size * size]
            windows = whole.reshape(*signals.shape[:3], -1, size).swapaxes(2, 3)
            parts.append(torch.from_numpy(sample_covariances(np.ascontiguousarray(windows))))
        repaired = epochs.marks.repaired[epochs.rows] if epochs.marks else np.False_
        return torch.cat(parts, 1), np.concatenate(intact) & ~repaired

    def reference(self, covariances: Tensor, intact: NDArray) -> RecordingStatistics:
        """Compute the statistics to whiten by, from the intact epochs, or from all unless most are intact.

        The mean covariance is the Riemannian mean.
        """
        windows = (covariances[:, intact] if intact.mean() > 0.5 else covariances).flatten(1, 2)
        windows = windows[:, :: windows.shape[1] // MAX_WINDOWS_IN_MEAN + 1]
        variance = diagonal_of(windows).mean(1)
        means = [riemannian_mean(band, tol=1e-6) for band in _regularised(windows, variance)]
        return RecordingStatistics(torch.stack(means), variance)

    def tokens(self, covariances: Tensor, reference: RecordingStatistics) -> Tensor:
        """Compute the float32 tokens (n_epochs, n_bands * n_windows, width), ordered band by band.

        A token is the upper triangle of ``log(G^(-1/2) A G^(-1/2))``, where ``A`` is the augmented
        covariance of a window and ``G`` is the augmented covariance of ``reference``.
        """
        whitening = invsqrtm(self._augment(*reference)).unsqueeze(1)
        parts = []
        for chunk in covariances.split(max(1, 2**18 // covariances[:, 0].numel()), 1):
            windows = chunk.flatten(1, 2)
            augmented = self._augment(
                _regularised(windows, reference.variance), diagonal_of(windows)
            )
            vectors = upper_triangle(whitened_log(augmented, whitening, self.floor))
            parts.append(
                vectors.unflatten(1, chunk.shape[1:3]).transpose(0, 1).flatten(1, 2).float()
            )
        return torch.cat(parts)

    def _filtered_versions(self, chunk: NDArray, projection: NDArray | None) -> NDArray:
        """Project and filter a chunk of epochs, and return (n_bands, n_epochs, n, n_times).

        A chunk with a band axis keeps its bands. Otherwise the unfiltered signal comes first, followed by
        one version for each of ``bands``.
        """
        signals = np.moveaxis(chunk, 3, 0) if chunk.ndim == 4 else chunk
        signals = signals if projection is None else projection.T @ signals
        if chunk.ndim == 4:
            return signals
        bands = resolve_bands(self.bands, self.sfreq)
        if self.causal:
            return np.stack(
                [signals, *(causal_band_pass(signals, band, self.sfreq, 4) for band in bands)]
            )
        banded = filter_into(signals, bands, self.sfreq, order=4)
        return np.concatenate([signals[None], np.moveaxis(banded, 3, 0)])

    def _augment(self, covariances: Tensor, variances: Tensor) -> Tensor:
        """Form ``[[P + v v^T, v], [v^T, 1]]``, with ``v`` a multiple of the mean spectral density."""
        if not (alpha := self.augmentation):
            return covariances
        # By Parseval's theorem the mean density is the variance over the bandwidth.
        v = torch.nn.functional.pad(alpha * variances / (self.sfreq / 2), (0, 1), value=1)
        padded = torch.nn.functional.pad(covariances, (0, 1, 0, 1))
        return padded + v.unsqueeze(-1) * v.unsqueeze(-2)


def window_size(window: float, sfreq: float, n_times: int) -> int:
    """Convert a window's length from seconds to samples. A shorter epoch is a single window."""
    if (size := min(n_times, round(window * sfreq))) < 4:
        raise ValueError(f"`window` spans only {size} samples and needs 4. Lengthen it.")
    return size


def principal_components(parts: list[tuple[Trials, NDArray]], n_components: int) -> NDArray:
    """Compute the PCA projection (n_channels, n_components), from pairs of epochs and channel gains."""
    values_per_part = 2**22 // len(parts)
    samples = [
        standardise(epochs.read(epochs.sample(values_per_part)), gains) for epochs, gains in parts
    ]
    covariances = sample_covariances(_broadband(np.concatenate(samples)))
    return PCARankReducer(n_components).fit(covariances).filters_


def _broadband(chunk: NDArray) -> NDArray:
    return chunk.sum(3) if chunk.ndim == 4 else chunk


def _regularised(windows: Tensor, variance: Tensor) -> Tensor:
    ridge = TOKEN_RIDGE * variance.mean(-1) + 1e-10
    return windows + ridge[:, None, None, None] * identity_like(windows)

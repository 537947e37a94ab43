"""The sources that a decision follows, whatever model made it.

A decoder's weights also serve to cancel noise, and so cannot be read as sources. The covariance of
the data with the decision can (Haufe et al., 2014). For band power that covariance is taken in the
tangent space, and its eigenvectors are the sources (Xu, Grosse-Wentrup and Jayaram, 2020).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import normalize

from riemattn.classical.decoder import real_spectra, spectrum_frequencies
from riemattn.classical.power import band_covariances_in_chunks, candidate_bands
from riemattn.features.covariances import per_band, sample_covariances
from riemattn.geometry.flat import diagonal_of, identity_like
from riemattn.geometry.precision import without_autocast
from riemattn.geometry.spatial_filters import spatial_filters, whitening_matrix
from riemattn.geometry.spectral import logm
from riemattn.inputs.amplitude import channel_gains, standardise
from riemattn.inputs.layout import ASSUMED_SFREQ, Layout
from riemattn.inputs.parts import FittedPart
from riemattn.inputs.trials import Trials

N_FREQUENCIES = 129  # The points of a frequency response, as in earlier versions.
MAX_PATTERN_SOURCES = 32  # Bounds the time of a logarithm; the weakest directions are left out.
MAX_CONTRASTS = 4  # Bounds the time with many classes.
N_SHUFFLES = 4  # Of the decision, which show how large an effect chance alone would give.
PATTERN_SHRINKAGE = 0.01  # Keeps the whitening finite where channels depend on each other.
PATTERN_RIDGE = 0.05  # Of a whitened covariance, lest the logarithm magnify its noise.


@dataclass(frozen=True, eq=False)
class Components(FittedPart):
    """What an estimator shows as ``filters_``, ``patterns_`` and so on, the strongest first."""

    filters: NDArray  # (n_components, n_channels)
    patterns: NDArray  # (n_components, n_channels)
    frequency_responses: NDArray | None = None  # (n_components, n_frequencies)
    frequencies: NDArray | None = None  # (n_frequencies,)


class _Sources(NamedTuple):
    scores: Tensor  # (n_sources,), each effect as a multiple of the largest by chance
    filters: Tensor  # (n_sources, n_channels)
    patterns: Tensor  # (n_sources, n_channels)
    bands: Tensor  # (n_sources,), or -1 for a waveform
    contrasts: Tensor  # (n_sources,)


def compute_components(
    trials: Trials, decisions: Tensor, layout: Layout, n_components: int, gains: NDArray | None
) -> Components | None:
    """Find the sources whose power or waveform goes most with a model's outputs.

    Parameters
    ----------
    trials : Trials
        Cleaned signals, bands or matrices.
    decisions : Tensor, shape (n_trials, n_outputs)
        The model's outputs for them.
    layout : Layout
        Of the trials.
    n_components : int
        How many to give at most.
    gains : ndarray of shape (n_channels,), or None
        Those that scale the signals, if known.

    Returns
    -------
    Components or None
        In the trials' own unit; None if the outputs do not vary.
    """
    if not (decisions.isfinite().all() and (decisions != decisions[0]).any()):
        return None
    contrasts = _with_shuffles(decisions.float())
    with without_autocast("cpu"):
        if layout.are_signals:
            return _of_signals(trials, contrasts, layout.sfreq, n_components, gains)
        return _of_matrices(trials, contrasts, layout, n_components)


def _of_signals(
    trials: Trials, contrasts: Tensor, sfreq: float | None, n_components: int, gains: NDArray | None
) -> Components:
    gains = channel_gains(trials) if gains is None else gains
    spectra = real_spectra(torch.from_numpy(standardise(trials.read(), gains)).float())
    n_times = trials.shape[2]
    masks = candidate_bands(spectra, n_times, sfreq or ASSUMED_SFREQ)
    covariances = band_covariances_in_chunks(spectra, masks)
    found = zip(_of_power(covariances, contrasts), _of_waveform(spectra, contrasts), strict=True)
    overlaps = torch.block_diag(torch.ones(1, 1), normalize(masks) @ normalize(masks).T)
    sources = _distinct(_Sources(*map(torch.cat, found)), overlaps, n_components)

    signals, weights = sources.filters @ spectra, contrasts[:, 0, sources.contrasts].unsqueeze(2)
    in_power = (weights * signals.square()).sum(0) * masks[sources.bands]
    effects = torch.where(sources.bands.unsqueeze(1) < 0, (weights * signals).sum(0) ** 2, in_power)
    effects = effects.unflatten(1, (-1, 2)).sum(2).abs().sqrt().numpy()
    frequencies = np.linspace(0, 0.5, N_FREQUENCIES)
    bins = spectrum_frequencies(n_times, 1.0)[::2].numpy()
    # The highest bin near each frequency, so that no narrow line is stepped over.
    responses = np.array([np.interp(frequencies, bins, effect) for effect in effects])
    nearest = np.rint(2 * bins * (N_FREQUENCIES - 1)).astype(int)
    np.maximum.at(responses.T, nearest, effects.T)
    responses /= responses.max(1, keepdims=True).clip(1e-30)
    return Components(*_in_own_unit(sources, gains), responses, (sfreq or 1) * frequencies)


def _of_matrices(
    trials: Trials, contrasts: Tensor, layout: Layout, n_components: int
) -> Components:
    matrices = trials.read() if layout.are_matrices else per_band(sample_covariances, trials)
    matrices = matrices.reshape(len(trials), -1, layout.n_channels, layout.n_channels)
    powers = np.einsum("tbcc->c", matrices).clip(0) / matrices[..., 0, 0].size
    gains = np.divide(1, np.sqrt(powers), out=np.zeros_like(powers), where=powers > 0)
    covariances = torch.from_numpy(matrices * np.outer(gains, gains)).float()
    overlaps = torch.eye(1 + covariances.shape[1])
    sources = _distinct(_of_power(covariances, contrasts), overlaps, n_components)
    return Components(*_in_own_unit(sources, gains))


def _with_shuffles(decisions: Tensor) -> Tensor:
    """Give the main contrasts of the outputs, and shuffles: (n_trials, 1 + n_shuffles, n_contrasts)."""
    basis, sizes, _ = torch.linalg.svd(decisions - decisions.mean(0), full_matrices=False)
    contrasts = (basis * sizes / sizes[0])[:, sizes > 1e-3 * sizes[0]][:, :MAX_CONTRASTS]
    rng = np.random.default_rng(0)
    shuffles = [contrasts[rng.permutation(len(contrasts))] for _ in range(N_SHUFFLES)]
    return torch.stack([contrasts, *shuffles], 1)


def _of_power(covariances: Tensor, contrasts: Tensor) -> _Sources:
    """Find the sources in each band of (n_trials, n_bands, n, n)."""
    traces = diagonal_of(covariances).mean(-1).clamp_min(1e-12)
    mean = (covariances / traces[..., None, None]).mean(0)
    whitening = whitening_matrix(mean, PATTERN_SHRINKAGE, min(mean.shape[-1], MAX_PATTERN_SOURCES))
    points = whitening @ covariances @ whitening.mT / traces.median(0).values[:, None, None]
    logs = logm(points + PATTERN_RIDGE * identity_like(points))
    effects = torch.tensordot(contrasts, logs, ([0], [0]))
    values, directions = spatial_filters(effects[0], identity_like(points))
    chance = torch.linalg.matrix_norm(effects[1:, 0]).mean(0).clamp_min(1e-12)
    filters = directions @ whitening
    own_contrast, band, _ = torch.meshgrid(*map(torch.arange, values.shape), indexing="ij")
    # By chance the largest eigenvalue is about twice their root mean square.
    scores = values.abs() / chance.unsqueeze(1) * max(1, values.shape[2] ** 0.5 / 2)
    patterns = (filters @ _shrunk(mean)).flatten(0, 2)
    return _Sources(
        scores.flatten(), filters.flatten(0, 2), patterns, band.flatten(), own_contrast.flatten()
    )


def _of_waveform(spectra: Tensor, contrasts: Tensor) -> _Sources:
    """Find the sources of a waveform in (n_trials, n_channels, n_values)."""
    # Each frequency counts by its own noise, and each trial the same.
    spectra = (
        spectra
        / (spectra.square().mean((0, 1)) + PATTERN_SHRINKAGE * spectra.square().mean()).sqrt()
    )
    spectra = normalize(spectra.flatten(1)).view(spectra.shape)
    flat = spectra.transpose(0, 1).flatten(1)
    covariance = flat @ flat.T
    whitening = whitening_matrix(covariance, PATTERN_SHRINKAGE, min(len(flat), MAX_PATTERN_SOURCES))
    averages = torch.tensordot(contrasts, spectra, ([0], [0]))
    values, filters = spatial_filters((averages @ averages.mT).sum(1), whitening)
    # Noise adds to every value, so only what lies above that of the shuffles counts.
    scores = (values[0] - values[1:].mean(0)).clamp_min(0) / values[1:, -1].mean().clamp_min(1e-12)
    scores *= (spectra.shape[2] / 8 / len(whitening)) ** 0.5
    none = torch.zeros(len(scores), dtype=torch.long)
    return _Sources(scores, filters[0], filters[0] @ _shrunk(covariance), none - 1, none)


def _shrunk(covariance: Tensor) -> Tensor:
    """Give what was whitened. With the plain covariance, strong noise would leak into a pattern."""
    size = diagonal_of(covariance).mean(-1)[..., None, None]
    return covariance + PATTERN_SHRINKAGE * size * identity_like(covariance)


def _distinct(sources: _Sources, overlaps: Tensor, count: int) -> _Sources:
    """Take the best sources in turn, passing over those that repeat one in an overlapping band."""
    scores, maps, chosen = sources.scores + 1e-9, normalize(sources.patterns), []
    for _ in range(min(count, len(scores))):
        chosen.append(best := int(scores.argmax()))
        in_frequency = overlaps[sources.bands + 1, sources.bands[best] + 1] > 0
        scores = scores * (1 - (maps @ maps[best]).square().clamp_max(0.99) * in_frequency)
        scores[chosen] = -1
    return _Sources(*(field[chosen] for field in sources))


def _in_own_unit(sources: _Sources, gains: NDArray) -> tuple[NDArray, NDArray]:
    """Give filters and patterns whose product is one, with the largest entry of a pattern positive."""
    filters, patterns = sources.filters.double().numpy(), sources.patterns.double().numpy()
    patterns /= (patterns * filters).sum(1, keepdims=True).clip(1e-30)
    patterns = np.divide(patterns, gains, out=np.zeros_like(patterns), where=gains > 0)
    signs = np.sign(np.take_along_axis(patterns, np.abs(patterns).argmax(1, keepdims=True), 1))
    return signs * filters * gains, signs * patterns

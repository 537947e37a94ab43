"""Compute the spatial filters and patterns of the sources that a model's outputs follow.

A decoder's weights also serve to cancel noise, and so cannot be read as sources. The covariance of the data
with the outputs can (Haufe et al., 2014), and it is defined for any model. For band power that covariance
is taken in the tangent space, and its eigenvectors give the sources (Xu, Grosse-Wentrup and Jayaram, 2020).
``model.patterns`` calls :func:`compute_components` at the end of every fit.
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
from riemattn.features.covariances import estimate_matrices, sample_covariances
from riemattn.geometry.flat import diagonal_of, identity_like
from riemattn.geometry.precision import without_autocast
from riemattn.geometry.spatial_filters import spatial_filters, whitening_matrix
from riemattn.geometry.spectral import logm
from riemattn.inputs.amplitude import channel_gains, standardise
from riemattn.inputs.layout import ASSUMED_SFREQ, Layout
from riemattn.inputs.parts import FittedPart
from riemattn.inputs.trials import Trials

N_FREQUENCIES = 129  # The points of a frequency response, from zero to the Nyquist frequency.
MAX_PATTERN_SOURCES = 32  # Bounds the time of a matrix logarithm. Weaker directions are left out.
MAX_CONTRASTS = 4  # Bounds the time where there are many classes.
N_SHUFFLES = 4  # Shuffled copies of the outputs show how large an effect chance alone would give.
PATTERN_SHRINKAGE = 0.01  # Keeps the whitening finite where the channels are linearly dependent.
# Added to a whitened covariance, so that the logarithm does not magnify noise.
PATTERN_RIDGE = 0.05


@dataclass(frozen=True, eq=False)
class Components(FittedPart):
    """The sources that an estimator shows as ``filters_``, ``patterns_`` and so on, the strongest first.

    Attributes
    ----------
    filters : ndarray of shape (n_components, n_channels)
        Each row extracts one source from the channels.
    patterns : ndarray of shape (n_components, n_channels)
        Each row is the projection of that source onto the channels.
    frequency_responses : ndarray of shape (n_components, n_frequencies), or None
        How strongly the outputs follow each frequency of each source, scaled to a maximum of one. None
        unless the trials are signals.
    frequencies : ndarray of shape (n_frequencies,), or None
        In Hz, or in cycles per sample if the sampling rate is unknown.
    """

    filters: NDArray
    patterns: NDArray
    frequency_responses: NDArray | None = None
    frequencies: NDArray | None = None


class _Sources(NamedTuple):
    """Candidate sources, one in each row."""

    scores: Tensor  # (n_sources,), the effect as a multiple of the largest that chance would give
    filters: Tensor  # (n_sources, n_channels)
    patterns: Tensor  # (n_sources, n_channels)
    bands: Tensor  # (n_sources,), the index of the band, or -1 for the source of a waveform
    contrasts: Tensor  # (n_sources,), the index of the contrast that the source follows


def compute_components(
    trials: Trials, outputs: Tensor, layout: Layout, n_components: int, gains: NDArray | None
) -> Components | None:
    """Find the sources whose power or waveform covaries most with a model's outputs.

    Parameters
    ----------
    trials : Trials
        Cleaned signals, bands or matrices.
    outputs : Tensor, shape (n_trials, n_outputs)
        The model's outputs for these trials.
    layout : Layout
        The shape, kind and sampling rate of the trials.
    n_components : int
        The largest number of sources to return.
    gains : ndarray of shape (n_channels,), or None
        The factors that scale each channel of the signals to an amplitude near one. If None, they are
        estimated from ``trials``.

    Returns
    -------
    Components or None
        The sources in the unit of the trials, or None if the outputs are constant or not all finite.
    """
    if not (outputs.isfinite().all() and (outputs != outputs[0]).any()):
        return None
    contrasts = _contrasts_with_shuffles(outputs.float())
    with without_autocast("cpu"):
        if layout.are_signals:
            return _signal_components(trials, contrasts, layout.sfreq, n_components, gains)
        return _matrix_components(trials, contrasts, layout, n_components)


def _signal_components(
    trials: Trials, contrasts: Tensor, sfreq: float | None, n_components: int, gains: NDArray | None
) -> Components:
    """Find the best sources in signals, among those of each band's power and those of the waveform."""
    gains = channel_gains(trials) if gains is None else gains
    spectra = real_spectra(torch.from_numpy(standardise(trials.read(), gains)).float())
    n_times = trials.shape[2]
    masks = candidate_bands(spectra, n_times, sfreq or ASSUMED_SFREQ)
    power_sources = _power_sources(band_covariances_in_chunks(spectra, masks), contrasts)
    waveform_sources = _waveform_sources(spectra, contrasts)
    candidates = _Sources(*map(torch.cat, zip(power_sources, waveform_sources, strict=True)))
    band_overlaps = torch.block_diag(torch.ones(1, 1), normalize(masks) @ normalize(masks).T)
    sources = _select_distinct(candidates, band_overlaps, n_components)
    frequencies = np.linspace(0, 0.5, N_FREQUENCIES)
    responses = _frequency_responses(sources, spectra, contrasts, masks, n_times, frequencies)
    return Components(*_in_original_unit(sources, gains), responses, (sfreq or 1) * frequencies)


def _frequency_responses(
    sources: _Sources,
    spectra: Tensor,
    contrasts: Tensor,
    masks: Tensor,
    n_times: int,
    frequencies: NDArray,
) -> NDArray:
    """Compute each source's effect (n_sources, n_frequencies) at ``frequencies``, in cycles per sample.

    With the source's spectrum ``s_t`` in trial ``t`` and its contrast ``c_t``, the effect is
    ``|sum_t c_t s_t|`` for a waveform, and ``|sum_t c_t |s_t|^2|^(1/2)`` inside the band for power.
    """
    source_spectra = sources.filters @ spectra
    weights = contrasts[:, 0, sources.contrasts].unsqueeze(2)
    power_effects = (weights * source_spectra.square()).sum(0) * masks[sources.bands]
    waveform_effects = (weights * source_spectra).sum(0) ** 2
    squared_effects = torch.where(sources.bands.unsqueeze(1) < 0, waveform_effects, power_effects)
    effects = squared_effects.unflatten(1, (-1, 2)).sum(2).abs().sqrt().numpy()
    bin_frequencies = spectrum_frequencies(n_times, 1.0)[::2].numpy()
    responses = np.array([np.interp(frequencies, bin_frequencies, effect) for effect in effects])
    # Raise each point to the highest bin near it, as interpolation could step over a narrow line.
    nearest_point = np.rint(2 * bin_frequencies * (N_FREQUENCIES - 1)).astype(int)
    np.maximum.at(responses.T, nearest_point, effects.T)
    responses /= responses.max(1, keepdims=True).clip(1e-30)
    return responses


def _matrix_components(
    trials: Trials, contrasts: Tensor, layout: Layout, n_components: int
) -> Components:
    """Find the best sources of power in matrices, or in the covariances of signals that come in bands."""
    matrices = (
        trials.read() if layout.are_matrices else estimate_matrices(sample_covariances, trials)
    )
    matrices = matrices.reshape(len(trials), -1, layout.n_channels, layout.n_channels)
    powers = np.einsum("tbcc->c", matrices).clip(0) / matrices[..., 0, 0].size
    gains = np.divide(1, np.sqrt(powers), out=np.zeros_like(powers), where=powers > 0)
    covariances = torch.from_numpy(matrices * np.outer(gains, gains)).float()
    band_overlaps = torch.eye(1 + covariances.shape[1])
    sources = _select_distinct(_power_sources(covariances, contrasts), band_overlaps, n_components)
    return Components(*_in_original_unit(sources, gains))


def _contrasts_with_shuffles(outputs: Tensor) -> Tensor:
    """Return the *contrasts*, which are the leading principal components of the outputs, with shuffles.

    The result has the shape (n_trials, 1 + n_shuffles, n_contrasts). Index 0 of the middle axis holds the
    true contrasts, and the others hold copies whose trials are permuted.
    """
    basis, singular_values, _ = torch.linalg.svd(outputs - outputs.mean(0), full_matrices=False)
    is_kept = singular_values > 1e-3 * singular_values[0]
    contrasts = (basis * singular_values / singular_values[0])[:, is_kept][:, :MAX_CONTRASTS]
    rng = np.random.default_rng(0)
    shuffles = [contrasts[rng.permutation(len(contrasts))] for _ in range(N_SHUFFLES)]
    return torch.stack([contrasts, *shuffles], 1)


def _power_sources(covariances: Tensor, contrasts: Tensor) -> _Sources:
    """Find the sources whose power follows a contrast, from covariances (n_trials, n_bands, n, n).

    In each band, ``W`` whitens the mean covariance. For each contrast ``c``, the filters are ``v^T W`` for
    the eigenvectors ``v`` of ``sum_t c_t logm(W C_t W^T)``. A source's score is the size of its eigenvalue,
    relative to the largest that shuffled contrasts would give.
    """
    powers = diagonal_of(covariances).mean(-1).clamp_min(1e-12)
    mean = (covariances / powers[..., None, None]).mean(0)
    whitening = whitening_matrix(mean, PATTERN_SHRINKAGE, min(mean.shape[-1], MAX_PATTERN_SOURCES))
    whitened = whitening @ covariances @ whitening.mT / powers.median(0).values[:, None, None]
    logs = logm(whitened + PATTERN_RIDGE * identity_like(whitened))
    # The effects have the shape (1 + n_shuffles, n_contrasts, n_bands, n_sources, n_sources).
    effects = torch.tensordot(contrasts, logs, ([0], [0]))
    eigenvalues, eigenvectors = spatial_filters(effects[0], identity_like(whitened))
    chance_norm = torch.linalg.matrix_norm(effects[1:, 0]).mean(0).clamp_min(1e-12)
    filters = eigenvectors @ whitening
    contrast, band, _ = torch.meshgrid(*map(torch.arange, eigenvalues.shape), indexing="ij")
    # The largest eigenvalue of a random matrix is about twice their root mean square, `2 norm / sqrt(n)`.
    scores = eigenvalues.abs() / chance_norm.unsqueeze(1) * max(1, eigenvalues.shape[2] ** 0.5 / 2)
    patterns = (filters @ _shrunk_covariance(mean)).flatten(0, 2)
    return _Sources(
        scores.flatten(), filters.flatten(0, 2), patterns, band.flatten(), contrast.flatten()
    )


def _waveform_sources(spectra: Tensor, contrasts: Tensor) -> _Sources:
    """Find the sources whose waveform follows the contrasts, from spectra (n_trials, n_channels, n_values).

    ``A_k = sum_t c_tk X_t`` is the evoked response of contrast ``k``. As in xDAWN, the filters solve
    ``(sum_k A_k A_k^T) w = eigenvalue * C w``, where ``C`` is the covariance of all the trials.
    """
    # Flatten the spectrum, so that strong rhythms do not dominate, and give every trial the same norm.
    power = spectra.square().mean((0, 1)) + PATTERN_SHRINKAGE * spectra.square().mean()
    spectra = normalize((spectra / power.sqrt()).flatten(1)).view(spectra.shape)
    by_channel = spectra.transpose(0, 1).flatten(1)
    covariance = by_channel @ by_channel.T
    n_sources = min(len(covariance), MAX_PATTERN_SOURCES)
    whitening = whitening_matrix(covariance, PATTERN_SHRINKAGE, n_sources)
    evoked = torch.tensordot(contrasts, spectra, ([0], [0]))
    eigenvalues, filters = spatial_filters((evoked @ evoked.mT).sum(1), whitening)
    # Noise adds to every eigenvalue, so only the excess over those of the shuffles counts.
    excess = (eigenvalues[0] - eigenvalues[1:].mean(0)).clamp_min(0)
    scores = excess / eigenvalues[1:, -1].mean().clamp_min(1e-12)
    scores *= (spectra.shape[2] / 8 / len(whitening)) ** 0.5  # To rank them among power sources.
    patterns = filters[0] @ _shrunk_covariance(covariance)
    zeros = torch.zeros(len(scores), dtype=torch.long)
    return _Sources(scores, filters[0], patterns, bands=zeros - 1, contrasts=zeros)


def _shrunk_covariance(covariance: Tensor) -> Tensor:
    """Return the regularised covariance that the whitening inverted, which turns filters into patterns.

    With the unregularised covariance, strong noise would leak into the patterns.
    """
    mean_variance = diagonal_of(covariance).mean(-1)[..., None, None]
    return covariance + PATTERN_SHRINKAGE * mean_variance * identity_like(covariance)


def _select_distinct(sources: _Sources, band_overlaps: Tensor, n_components: int) -> _Sources:
    """Select the sources greedily by score, avoiding any that repeat an earlier choice.

    Each choice multiplies the score of every source in an overlapping band by ``1 - cos^2``, where ``cos``
    is the cosine similarity of their patterns. ``band_overlaps`` (1 + n_bands, 1 + n_bands) is positive
    where two bands overlap. Its first row and column stand for the waveform.
    """
    scores, unit_patterns, chosen = sources.scores + 1e-9, normalize(sources.patterns), []
    for _ in range(min(n_components, len(scores))):
        best = int(scores.argmax())
        chosen.append(best)
        is_overlapping = band_overlaps[sources.bands + 1, sources.bands[best] + 1] > 0
        similarity = (unit_patterns @ unit_patterns[best]).square().clamp_max(0.99)
        scores = scores * (1 - similarity * is_overlapping)
        scores[chosen] = -1
    return _Sources(*(field[chosen] for field in sources))


def _in_original_unit(sources: _Sources, gains: NDArray) -> tuple[NDArray, NDArray]:
    """Return the filters and patterns for trials that are not scaled by ``gains`` (n_channels,).

    Each filter has an inner product of one with its pattern, whose largest entry is made positive.
    """
    filters, patterns = sources.filters.double().numpy(), sources.patterns.double().numpy()
    patterns /= (patterns * filters).sum(1, keepdims=True).clip(1e-30)
    patterns = np.divide(patterns, gains, out=np.zeros_like(patterns), where=gains > 0)
    signs = np.sign(np.take_along_axis(patterns, np.abs(patterns).argmax(1, keepdims=True), 1))
    return signs * filters * gains, signs * patterns

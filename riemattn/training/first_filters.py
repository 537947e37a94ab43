"""Initialise a ``FrontEnd`` with the band-pass and spatial filters that best predict the targets.

This implements the settings ``filter_init="supervised"`` and ``whiten``. It is called before training
by the recipe of MAtt and CorAtt, and by ``estimators.own_front_end`` for a user's own network.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from riemattn.classical.evidence import contrasts_of, normalise_power
from riemattn.geometry.flat import diagonal_of, identity_like
from riemattn.geometry.fourier import cosine_basis, padded_convolution
from riemattn.geometry.precision import full_precision
from riemattn.geometry.spatial_filters import spatial_filters, whitening_matrix
from riemattn.geometry.spectral import invsqrtm
from riemattn.nn.front_end import FrontEnd

# These two limits bound the time that the search takes. A kernel of 128 samples or more has narrow
# bands, and gets up to four times as many so that they still reach the frequencies of SSVEP stimuli.
MAX_BANDS = 64
MAX_SOURCES = 64  # More channels are reduced to this many principal components.
BAND_SHRINKAGE = 0.1  # Regularised, as plain CSP overfits (Lotte and Guan, 2011).
EVOKED_FILTERS_PER_BAND = 3  # An evoked response has few sources.
# The root mean square of the initial weights. The batch norms make the output independent of it, and
# Adam's steps do not grow with it. Weights this large therefore change slowly for their size, so
# training refines the designed filters instead of overwriting them.
INITIAL_WEIGHT_RMS = 0.3


@full_precision
def channel_whitening(trials: Tensor, shrinkage: float = 0.05) -> Tensor:
    """Return the matrix (n_channels, n_channels) that decorrelates the channels.

    It is ``(C + shrinkage I)^(-1/2)``, where ``C`` is the channel covariance of ``trials`` (n_trials,
    n_channels, n_times) after each trial is scaled to unit power.
    """
    covariance = _channel_covariance(normalise_power(trials))
    return invsqrtm(covariance + shrinkage * identity_like(covariance))


@torch.no_grad()
@full_precision
def design_filters(
    front_end: FrontEnd, trials: Tensor, design: Tensor, evoked: bool, mixed: bool
) -> None:
    """Set a front end's weights to supervised spatial filters, each followed by a band-pass filter.

    In every band the candidates are the spatial filters of CSP (SPoC, for a regressor) or, for an
    evoked response, of xDAWN. The pairs of a band and a spatial filter that best predict the targets
    are kept, passing over pairs that repeat a better one.

    Parameters
    ----------
    front_end : FrontEnd
        Changed in place. If it has more filters than there are candidates, the rest start from random
        weights.
    trials : Tensor, shape (n_trials, n_channels, n_times)
        Training trials.
    design : Tensor, shape (n_trials, n_outputs)
        The design matrix: one-hot labels, or standardised targets.
    evoked : bool
        Whether to look for a phase-locked waveform rather than for a change of power.
    mixed : bool
        Whether to mix the filters by a cosine transform. Differences between their powers then show as
        correlations between the mixtures, which is all that CorAtt can see.
    """
    spatial, temporal = front_end.spatial.weight, front_end.temporal.weight
    trials = front_end.whitening.cpu() @ normalise_power(trials)
    kernels = _band_kernels(temporal.shape[-1])
    bands, filters = _choose_filters(trials, design, kernels, len(temporal), evoked)

    # The spatial layer gets an orthonormal basis that spans the chosen filters, as far as it has room.
    # The temporal layer then combines the basis into each filter, and applies the filter's band-pass.
    basis = torch.linalg.qr(torch.cat([filters, spatial.cpu()]).T).Q.T[: len(spatial)]
    basis = torch.eye(spatial.shape[1]) if len(spatial) >= spatial.shape[1] else basis
    sources = basis @ trials[:64]
    weights = temporal[:, : len(basis)].cpu().clone()
    weights[: len(bands)] = (filters @ basis.T).unsqueeze(-1) * kernels[bands].unsqueeze(1)
    if mixed:
        weights /= padded_convolution(sources, weights).std((0, 2)).clamp_min(1e-6)[:, None, None]
        weights = torch.einsum("ab,bck->ack", cosine_basis(len(weights)), weights)
    weights *= sources.std((0, 2)).unsqueeze(-1)  # The first batch norm will divide by this.
    weights /= weights.square().mean((1, 2), keepdim=True).sqrt().clamp_min(1e-12)
    spatial[: len(basis)] = INITIAL_WEIGHT_RMS * basis.shape[1] ** 0.5 * basis
    temporal[:, : len(basis)] = INITIAL_WEIGHT_RMS * weights


def _choose_filters(
    trials: Tensor, design: Tensor, kernels: Tensor, n_filters: int, evoked: bool
) -> tuple[Tensor, Tensor]:
    """Choose up to ``n_filters`` pairs of a band and a spatial filter, the most predictive first.

    Returns
    -------
    bands : Tensor of int, shape (n_chosen,)
        Indices into ``kernels`` (n_bands, kernel_size).
    filters : Tensor, shape (n_chosen, n_channels)
        The spatial filter for each of those bands.
    """
    subspace = torch.eye(trials.shape[1])
    if len(subspace) > MAX_SOURCES:
        subspace = torch.linalg.eigh(_channel_covariance(trials))[1].T[-MAX_SOURCES:]
        trials = subspace @ trials
    spectra = torch.fft.rfft(trials).transpose(0, 1)
    responses = torch.fft.rfft(kernels, trials.shape[-1]).abs().square()
    responses /= responses.amax(1, keepdim=True)
    power = responses @ torch.view_as_real(spectra).square().sum((0, 1, 3))
    candidates, covariances = [], {}
    for band in torch.where(power > 1e-3 * power.max())[0].tolist():
        in_band = responses[band] > 0.02
        band_spectra = spectra[..., in_band] * responses[band, in_band].sqrt()
        signals = torch.view_as_real(band_spectra).flatten(2)
        scores, filters, covariances[band] = _band_candidates(signals, design, evoked)
        candidates.append((scores, torch.full(scores.shape, band), filters))
    scores, bands, filters = map(torch.cat, zip(*candidates, strict=True))

    # Choose greedily. Each choice lowers the score of every other candidate by how much the two
    # overlap, both in space (the squared correlation of their outputs) and in frequency.
    responses, chosen = normalize(responses), []
    for _ in range(min(n_filters, len(scores))):
        best = int(scores.argmax())
        chosen.append(best)
        patterns = filters @ covariances[int(bands[best])]
        variances = (patterns * filters).sum(1)
        spatial_overlap = (patterns @ filters[best]).square() / (variances * variances[best])
        spectral_overlap = (responses[bands] @ responses[bands[best]]).square()
        scores *= 1 - (spatial_overlap * spectral_overlap).clamp_max(1)
        scores[chosen] = -1
    return bands[chosen], filters[chosen] @ subspace


def _band_candidates(
    signals: Tensor, design: Tensor, evoked: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Compute the candidate spatial filters of one band.

    Parameters
    ----------
    signals : Tensor, shape (n_channels, n_trials, n_values)
        The real and imaginary parts of the band's Fourier coefficients.
    design, evoked
        As in :func:`design_filters`.

    Returns
    -------
    scores : Tensor, shape (n_candidates,)
        How strongly the output of each filter correlates with a class or a target.
    filters : Tensor, shape (n_candidates, n_channels)
        Each has unit norm, and its entry of largest magnitude is positive.
    covariance : Tensor, shape (n_channels, n_channels)
        The band's regularised covariance.
    """
    power = signals.square().sum((0, 2))
    # Scale down the quarter of the trials with the most power, so that no artefact decides the filters.
    floored_power = torch.maximum(power, power.quantile(0.75)).clamp_min(1e-12)
    signals = signals / floored_power.sqrt().unsqueeze(1)
    flat = signals.flatten(1)
    covariance = flat @ flat.T
    covariance += BAND_SHRINKAGE * diagonal_of(covariance).mean() * identity_like(covariance)
    find_filters = _evoked_filters if evoked else _power_filters
    scores, filters = find_filters(signals, design, whitening_matrix(covariance))
    filters = normalize(filters)
    signs = filters.gather(1, filters.abs().argmax(1, keepdim=True)).sign()
    return scores, signs * filters, covariance


def _evoked_filters(signals: Tensor, design: Tensor, whitening: Tensor) -> tuple[Tensor, Tensor]:
    """Return the scores and filters of xDAWN, whose evoked response depends most on the targets."""
    averages = (contrasts_of(design).T @ signals).flatten(1)
    eigenvalues, filters = spatial_filters(averages @ averages.T, whitening)
    strongest = slice(-EVOKED_FILTERS_PER_BAND, None)
    return eigenvalues[strongest].clamp_min(0).sqrt(), filters[strongest]


def _power_filters(signals: Tensor, design: Tensor, whitening: Tensor) -> tuple[Tensor, Tensor]:
    """Return the scores and filters of SPoC, whose output power covaries most with each target.

    For classes SPoC is the same as CSP. The score is proportional to the absolute correlation between a
    filter's log power and its target.
    """
    flat = signals.flatten(1)
    targets = (design - design.mean(0)) / design.std(0, correction=0).clamp_min(1e-6)
    effects = [(signals * target.unsqueeze(1)).flatten(1) @ flat.T for target in targets.T]
    # Power may rise or fall with a regression target, so take the eigenvectors at both ends. For one-hot
    # labels the top end is enough, since a fall for one class is a rise for another.
    extremes = [0, -1] if design.min() < 0 else [-1]
    filters = spatial_filters(torch.stack(effects), whitening)[1][:, extremes].flatten(0, 1)
    power = (filters @ flat).view(len(filters), len(design), -1).square().sum(2)
    log_power = (power + 1e-3 * power.mean() + 1e-20).log()
    log_power = normalize(log_power - log_power.mean(1, keepdim=True))
    scores = (log_power * targets.T.repeat_interleave(len(extremes), 0)).sum(1).abs()
    return scores, filters


def _band_kernels(size: int) -> Tensor:
    """Return band-pass kernels (n_bands, size), which are Hann-windowed cosines.

    Their frequencies start at zero and rise in steps of ``1 / (2 * size)`` cycles per sample.
    """
    n_bands = min(size, MAX_BANDS * max(1, min(4, size // MAX_BANDS)))
    frequencies = torch.arange(n_bands).unsqueeze(1) / (2 * size)
    window = torch.hann_window(size + 2, periodic=False)[1:-1]
    return window * torch.cos(2 * torch.pi * frequencies * (torch.arange(size) - size // 2))


def _channel_covariance(trials: Tensor) -> Tensor:
    flat = trials.transpose(0, 1).flatten(1)
    return flat @ flat.T / flat.shape[1]

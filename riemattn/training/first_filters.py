"""First weights for the front end: the bands and spatial patterns that best predict the targets."""

from typing import NamedTuple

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

# These two bound the time of the search.
MAX_BANDS = 64  # But a kernel of over a second gets more, to reach the frequencies of flicker.
MAX_SOURCES = 64
BAND_SHRINKAGE = 0.1  # Regularised, as plain CSP overfits (Lotte and Guan, 2011).
EVOKED_FILTERS_PER_BAND = 3  # An evoked response has few sources.
# Batch norm ignores the size of the weights, but Adam's steps do not grow with it. Weights this
# large move slowly, so the designed filters are refined instead of overwritten.
WEIGHT_SIZE = 0.3


class _Candidates(NamedTuple):
    scores: Tensor  # (n,), the correlation with a target
    bands: Tensor  # (n,)
    filters: Tensor  # (n, n_channels)


@full_precision
def channel_whitening(trials: Tensor, shrinkage: float = 0.05) -> Tensor:
    """Find the map (n_channels, n_channels) that decorrelates trials (n_trials, n_channels, n_times)."""
    covariance = _channel_covariance(normalise_power(trials))
    return invsqrtm(covariance + shrinkage * identity_like(covariance))


@torch.no_grad()
@full_precision
def design_filters(
    front_end: FrontEnd, trials: Tensor, design: Tensor, evoked: bool, mixed: bool
) -> None:
    """Set a front end's weights to band-pass filters behind supervised spatial filters.

    In every band the spatial filters are those of CSP (SPoC, for a regressor) or, for an evoked
    response, of xDAWN. The best pairs that do not repeat each other are kept.

    Parameters
    ----------
    front_end : FrontEnd
        Changed in place. Filters that no candidate is left for keep their random weights.
    trials : Tensor, shape (n_trials, n_channels, n_times)
        Training trials.
    design : Tensor, shape (n_trials, n_outputs)
        One-hot labels, or standardised targets.
    evoked : bool
        Whether to look for a phase-locked waveform rather than for a change of power.
    mixed : bool
        Whether to rotate the filters into each other, which turns their powers into correlations.
    """
    spatial, temporal = front_end.spatial.weight, front_end.temporal.weight
    trials = front_end.whitening.cpu() @ normalise_power(trials)
    kernels = _band_kernels(temporal.shape[-1])
    bands, filters = _choose_filters(trials, design, kernels, len(temporal), evoked)

    basis = torch.linalg.qr(torch.cat([filters, spatial.cpu()]).T).Q.T[: len(spatial)]
    basis = torch.eye(spatial.shape[1]) if len(spatial) >= spatial.shape[1] else basis
    sources = basis @ trials[:64]
    weights = temporal[:, : len(basis)].cpu().clone()
    weights[: len(bands)] = (filters @ basis.T).unsqueeze(-1) * kernels[bands].unsqueeze(1)
    if mixed:
        weights /= padded_convolution(sources, weights).std((0, 2)).clamp_min(1e-6)[:, None, None]
        weights = torch.einsum("ab,bck->ack", cosine_basis(len(weights)), weights)
    weights *= sources.std((0, 2)).unsqueeze(-1)  # The first norm will divide by this.
    weights /= weights.square().mean((1, 2), keepdim=True).sqrt().clamp_min(1e-12)
    spatial[: len(basis)] = WEIGHT_SIZE * basis.shape[1] ** 0.5 * basis
    temporal[:, : len(basis)] = WEIGHT_SIZE * weights


def _choose_filters(
    trials: Tensor, design: Tensor, kernels: Tensor, n_filters: int, evoked: bool
) -> tuple[Tensor, Tensor]:
    """Return the bands (n_chosen,) and spatial filters (n_chosen, n_channels)."""
    subspace = torch.eye(trials.shape[1])
    if len(subspace) > MAX_SOURCES:
        subspace = torch.linalg.eigh(_channel_covariance(trials))[1].T[-MAX_SOURCES:]
        trials = subspace @ trials
    spectra = torch.fft.rfft(trials).transpose(0, 1)
    responses = torch.fft.rfft(kernels, trials.shape[-1]).abs().square()
    responses /= responses.amax(1, keepdim=True)
    power = responses @ torch.view_as_real(spectra).square().sum((0, 1, 3))
    found, covariances = [], {}
    for band in torch.where(power > 1e-3 * power.max())[0].tolist():
        inside = responses[band] > 0.02
        passed = spectra[..., inside] * responses[band, inside].sqrt()
        signals = torch.view_as_real(passed).flatten(2)
        scores, filters, covariances[band] = _band_candidates(signals, design, evoked)
        found.append(_Candidates(scores, torch.full(scores.shape, band), filters))
    scores, bands, filters = map(torch.cat, zip(*found, strict=True))

    responses, chosen = normalize(responses), []
    for _ in range(min(n_filters, len(scores))):
        chosen.append(best := int(scores.argmax()))
        patterns = filters @ covariances[int(bands[best])]
        variances = (patterns * filters).sum(1)
        in_space = (patterns @ filters[best]).square() / (variances * variances[best])
        in_frequency = (responses[bands] @ responses[bands[best]]).square()
        scores *= 1 - (in_space * in_frequency).clamp_max(1)
        scores[chosen] = -1
    return bands[chosen], filters[chosen] @ subspace


def _band_candidates(
    signals: Tensor, design: Tensor, evoked: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Find scores, filters and the covariance, from one band's (n_channels, n_trials, n_values)."""
    power = signals.square().sum((0, 2))
    # The loudest quarter of the trials are turned down, so that no artefact decides the filters.
    capped = torch.maximum(power, power.quantile(0.75)).clamp_min(1e-12)
    signals = signals / capped.sqrt().unsqueeze(1)
    flat = signals.flatten(1)
    covariance = flat @ flat.T
    covariance += BAND_SHRINKAGE * diagonal_of(covariance).mean() * identity_like(covariance)
    find = _evoked_filters if evoked else _power_filters
    scores, filters = find(signals, design, whitening_matrix(covariance))
    filters = normalize(filters)
    signs = filters.gather(1, filters.abs().argmax(1, keepdim=True)).sign()
    return scores, signs * filters, covariance


def _evoked_filters(signals: Tensor, design: Tensor, whitening: Tensor) -> tuple[Tensor, Tensor]:
    """Give the scores and filters of xDAWN: those whose average response differs most."""
    averages = (contrasts_of(design).T @ signals).flatten(1)
    sizes, filters = spatial_filters(averages @ averages.T, whitening)
    return sizes[-EVOKED_FILTERS_PER_BAND:].clamp_min(0).sqrt(), filters[-EVOKED_FILTERS_PER_BAND:]


def _power_filters(signals: Tensor, design: Tensor, whitening: Tensor) -> tuple[Tensor, Tensor]:
    """Give the scores and filters of SPoC, which for classes is CSP: those whose power follows."""
    flat = signals.flatten(1)
    targets = (design - design.mean(0)) / design.std(0, correction=0).clamp_min(1e-6)
    effects = [(signals * target.unsqueeze(1)).flatten(1) @ flat.T for target in targets.T]
    # Power may rise or fall with a target; among several classes, one's fall is another's rise.
    extremes = [0, -1] if design.min() < 0 else [-1]
    filters = spatial_filters(torch.stack(effects), whitening)[1][:, extremes].flatten(0, 1)
    power = (filters @ flat).view(len(filters), len(design), -1).square().sum(2)
    log_power = (power + 1e-3 * power.mean() + 1e-20).log()
    log_power = normalize(log_power - log_power.mean(1, keepdim=True))
    scores = (log_power * targets.T.repeat_interleave(len(extremes), 0)).sum(1).abs()
    return scores, filters


def _band_kernels(size: int) -> Tensor:
    """Make Hann-windowed cosines (n_bands, size), from zero frequency up, at half their resolution."""
    n_bands = min(size, MAX_BANDS * max(1, min(4, size // MAX_BANDS)))
    frequencies = torch.arange(n_bands).unsqueeze(1) / (2 * size)
    window = torch.hann_window(size + 2, periodic=False)[1:-1]
    return window * torch.cos(2 * torch.pi * frequencies * (torch.arange(size) - size // 2))


def _channel_covariance(trials: Tensor) -> Tensor:
    flat = trials.transpose(0, 1).flatten(1)
    return flat @ flat.T / flat.shape[1]

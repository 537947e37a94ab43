"""Read a front end as spatial filters with pass bands, and find the patterns that go with them."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.classical.evidence import contrasts_of
from riemattn.geometry.fourier import padded_convolution
from riemattn.geometry.precision import full_precision
from riemattn.geometry.spatial_filters import spatial_filters, whitening_of
from riemattn.nn.front_end import FrontEnd

N_FREQUENCIES = 129
NOISE = 0.1  # The white noise that is assumed, as a share of the whitened channels' power.
SHRINKAGE = 1e-4  # Keeps filters that have become copies of each other solvable.


class Components(NamedTuple):
    """What an estimator shows as ``filters_``, ``patterns_`` and so on."""

    filters: NDArray  # (n_filters, n_channels)
    patterns: NDArray  # (n_filters, n_channels)
    frequency_responses: NDArray  # (n_filters, n_frequencies)
    frequencies: NDArray  # (n_frequencies,)


@torch.no_grad()
@full_precision
def components_of(
    front_end: FrontEnd, trials: Tensor, design: Tensor, evoked: bool, gains: NDArray, sfreq: float
) -> Components:
    """Unmix the kernels, split each into a spatial and a temporal filter, and apply Haufe et al. (2014).

    The layers after the front end mix its outputs freely, so a single output need not be a source.

    Parameters
    ----------
    front_end : FrontEnd
        Trained.
    trials : Tensor, shape (n_trials, n_channels, n_times)
        Scaled training trials, on the CPU.
    design : Tensor, shape (n_trials, n_outputs)
        Their one-hot labels, or coded targets.
    evoked : bool
        Whether the targets show in a waveform rather than in power.
    gains : ndarray of shape (n_channels,)
        What scaled the trials. The results are for the user's own unit.
    sfreq : float
        Their rate.
    """
    spatial = (front_end.spatial_norm()[0].unsqueeze(1) * front_end.spatial.weight).cpu()
    temporal = (front_end.temporal_norm()[0][:, None, None] * front_end.temporal.weight).cpu()
    kernels, white = spatial.T @ temporal, front_end.whitening.cpu() @ trials
    signals = padded_convolution(spatial @ white, temporal)
    # Some white noise keeps a band that holds little from being amplified into every component.
    noise_energy = NOISE * white.square().mean() * signals[:, 0].numel()
    noise = noise_energy * kernels.flatten(1) @ kernels.flatten(1).T
    unmixing = _by_relevance(signals - signals.mean(2, keepdim=True), noise, design, evoked)
    unmixed = torch.tensordot(unmixing, kernels.double(), 1).numpy()
    in_space, _, in_time = np.linalg.svd(unmixed, full_matrices=False)
    filters = in_space[..., 0] @ front_end.whitening.cpu().numpy()
    spectra = torch.fft.rfft(trials).numpy()
    passed = np.abs(np.fft.rfft(in_time[:, 0], trials.shape[2])).astype(np.float32) ** 2
    sources = filters.astype(np.float32) @ spectra * passed
    # The covariance of each source with the channels, within its band.
    patterns = (sources.view(np.float32) @ spectra.view(np.float32).mT).sum(0, float)
    patterns /= (patterns * filters).sum(1, keepdims=True).clip(1e-30)
    patterns = np.divide(patterns, gains, out=np.zeros_like(patterns), where=gains > 0)
    signs = np.sign(np.take_along_axis(patterns, np.abs(patterns).argmax(1, keepdims=True), 1))
    frequencies = np.linspace(0, 0.5, N_FREQUENCIES)
    waves = np.exp(2j * np.pi * np.outer(np.arange(kernels.shape[2]), frequencies))
    responses = np.abs(in_time[:, 0] @ waves)
    responses /= responses.max(1, keepdims=True)
    return Components(signs * filters * gains, signs * patterns, responses, sfreq * frequencies)


def _by_relevance(signals: Tensor, noise: Tensor, design: Tensor, evoked: bool) -> Tensor:
    """Find uncorrelated combinations (n, n) of signals (n_trials, n, n_times), the most telling first."""
    covariances = (signals @ signals.mT).double()
    remaining = whitening_of(covariances.sum(0) + noise, SHRINKAGE)
    if evoked:
        averages = torch.tensordot(contrasts_of(design).T, signals, 1).double()
        effects = (averages @ averages.mT).sum(0, keepdim=True)
    else:
        effects = torch.tensordot((design - design.mean(0)).T.double(), covariances, 1)
    found = []
    while len(remaining):  # Each target has its own ranking, so take the best of all in turn.
        values, filters = spatial_filters(effects, remaining)
        target, best = divmod(int(values.abs().argmax()), len(remaining))
        found.append(filters[target, best])
        remaining = filters[target, torch.arange(len(remaining)) != best]
    return torch.stack(found)

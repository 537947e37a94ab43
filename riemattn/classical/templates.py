"""Correlation with each class's average, as for phase-locked SSVEP and c-VEP.

This is task-related component analysis on a filter bank (Nakanishi et al., 2018), with one set of
spatial filters for all classes.
"""

from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import normalize

from riemattn.classical.decoder import Decoder, Views, frequencies_of
from riemattn.classical.problem import Problem, Solution
from riemattn.geometry.spatial_filters import spatial_filters, whitening_of

LOWER_EDGES = (3.0, 7.0, 15.0, 23.0)  # Hz; each band runs from there up, so harmonics count.
UPPER_EDGE = 90.0  # Hz; responses to flicker vanish into the noise there (Chen et al., 2015).
BAND_WEIGHTS = np.arange(1, 5) ** -1.25 + 0.25  # Those of Chen et al. (2015).
N_SOURCES = 4  # A visual response has few, and further ones add noise.
TEMPLATE_SHRINKAGE = (
    1e-3  # Little, as the response often lies in small differences between channels.
)
UNTESTED_GAIN = 5.0  # From correlations to logits, until held-out trials say better.


class Templates(Decoder):
    """Gives the most repeatable sources in each band, scaled to unit length.

    The linear layer holds the classes' averages of them, and so computes correlations.
    """

    family = "templates"
    filters: Tensor  # (n_bands, n_sources, n_channels)
    responses: Tensor  # (n_bands, n_values)

    def forward(self, views: Views) -> Tensor:
        """Give (n_trials, n_bands * n_sources * n_values)."""
        return _sources(views.spectra, self.filters, self.responses)

    @classmethod
    def suits(cls, views: Views, problem: Problem) -> bool:
        """Tell whether there are signals, and classes to average."""
        return views.trials is not None and problem.as_logits

    @classmethod
    def learn(cls, views: Views, problem: Problem, sfreq: float) -> tuple[Self, Solution]:
        """Find the filters anew in each fold, and then from all trials."""
        responses = band_responses(views.trials.shape[2], sfreq)
        filters, solution = _solve(views.spectra, responses, problem, None)
        return cls(filters=filters, responses=responses), solution

    def solve(self, views: Views, problem: Problem) -> Solution:
        """Average further trials behind the same filters."""
        return _solve(views.spectra, self.responses, problem, self.filters)[1]


def band_responses(n_times: int, sfreq: float) -> Tensor:
    """Give the gains (n_bands, n_values) of fourth-order Butterworth high-passes, run both ways."""
    n_values = 2 * int(UPPER_EDGE * n_times / sfreq) + 2
    frequencies = frequencies_of(n_times, sfreq)[:n_values].clamp_min(1e-3)
    return 1 / (1 + (torch.tensor(LOWER_EDGES).unsqueeze(1) / frequencies) ** 8)


def _sources(spectra: Tensor, filters: Tensor, responses: Tensor) -> Tensor:
    mixed = filters.flatten(0, 1) @ spectra[..., : responses.shape[1]]
    filtered = (mixed.unflatten(1, filters.shape[:2]) * responses.unsqueeze(1)).flatten(2)
    return (filtered * (filtered.square().sum(2, keepdim=True) + 1e-12).rsqrt()).flatten(1)


def _solve(
    spectra: Tensor, responses: Tensor, problem: Problem, fixed_filters: Tensor | None
) -> tuple[Tensor, Solution]:
    spectra = spectra[..., : responses.shape[1]]
    # In each band every trial counts the same, however loud.
    scales = (spectra.square().sum(1) @ responses.square().T + 1e-12).rsqrt()
    members = torch.from_numpy(problem.design * (problem.weights / problem.weights.max())[:, None])
    if fixed_filters is None:
        bands = zip(responses, scales.T, strict=True)
        whitening = whitening_of(
            torch.stack([_scatter(spectra, *band) for band in bands]), TEMPLATE_SHRINKAGE
        )

    def fit(rows: NDArray) -> tuple[Tensor, Tensor]:
        fractions = normalize(members[rows], p=1, dim=0).float()
        means = torch.einsum(
            "tkb,tcv->kbcv", fractions[..., None] * scales[rows, None], spectra[rows]
        )
        means = means * responses.unsqueeze(1)
        filters = _repeatable(means, whitening) if fixed_filters is None else fixed_filters
        templates = normalize((filters @ means).flatten(2), dim=2)
        return filters, (templates * torch.tensor(BAND_WEIGHTS).float().unsqueeze(1)).flatten(1).T

    held_out = np.zeros(problem.design.shape)
    for rows in problem.held_out_rows():
        filters, weight = fit(~rows)
        held_out[rows] = _sources(spectra[rows], filters, responses) @ weight
    filters, weight = fit(np.full(len(spectra), True))
    offset = np.average(held_out, 0, problem.weights)
    bias = problem.prior - UNTESTED_GAIN * offset
    held_out = UNTESTED_GAIN * (held_out - offset)
    return filters, Solution(UNTESTED_GAIN * weight.numpy(), bias, held_out)


def _scatter(spectra: Tensor, response: Tensor, scales: Tensor) -> Tensor:
    """Give the covariance (n_channels, n_channels) of one band."""
    flat = (spectra * response * scales[:, None, None]).transpose(0, 1).flatten(1)
    return flat @ flat.T * (len(flat) / len(spectra))


def _repeatable(means: Tensor, whitening: Tensor) -> Tensor:
    """Find filters for the class means (n_classes, n_bands, n_channels, n_values) to differ most."""
    contrasts = means - means.mean(0)
    sizes, filters = spatial_filters((contrasts @ contrasts.mT).sum(0), whitening)
    # Noise gives every source some repeatability, which the median source shows.
    chance = sizes.quantile(0.5, 1, keepdim=True) if sizes.shape[1] > N_SOURCES else 0
    excess = (sizes - chance).clamp_min(0)
    repeatability = (excess / excess[:, -1:].clamp_min(1e-30)).sqrt()
    return (repeatability.unsqueeze(2) * filters)[:, -N_SOURCES:]

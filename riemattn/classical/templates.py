"""Correlation with each class's average, as for phase-locked SSVEP and c-VEP.

This is task-related component analysis on a filter bank (Nakanishi et al., 2018), with one set of
spatial filters for all classes.
"""

import functools
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import normalize

from riemattn.classical.decoder import Decoder, DecoderInputs, spectrum_frequencies
from riemattn.classical.power import band_covariances_in_chunks
from riemattn.classical.problem import RegressionProblem, Solution
from riemattn.classical.ridge import BandedFeatures
from riemattn.classical.sums import FoldStatistics
from riemattn.geometry.spatial_filters import spatial_filters, whitening_matrix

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
    whitening: (
        Tensor  # (n_bands, n_channels, n_channels), in place of the filters until it is solved
    )

    def forward(self, views: DecoderInputs) -> Tensor:
        """Give (n_trials, n_bands * n_sources * n_values)."""
        return _sources(views.spectra, self.filters, self.responses)

    @classmethod
    def suits(cls, views: DecoderInputs, problem: RegressionProblem, sfreq: float) -> bool:
        """Tell whether there are signals, and classes to average."""
        return views.trials is not None and problem.as_logits

    @classmethod
    def learn(cls, views: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Whiten each band."""
        responses = band_responses(views.trials.shape[2], sfreq)
        spectra = views.spectra[..., : responses.shape[1]]
        covariances = band_covariances_in_chunks(spectra, responses.square())
        weights = _scales(spectra, responses).square() * (spectra.shape[1] / len(spectra))
        scatters = (covariances * weights[..., None, None]).sum(0)
        decoder = cls(responses=responses, whitening=whitening_matrix(scatters, TEMPLATE_SHRINKAGE))
        return decoder, decoder.streams(views)

    def streams(self, views: DecoderInputs) -> list[BandedFeatures]:
        """Give the spectra (n_trials, n_channels, n_values), as the filters depend on the fold."""
        return [BandedFeatures(views.spectra[..., : self.responses.shape[1]])]

    def choose_bands(
        self, streams: list[BandedFeatures], problem: RegressionProblem
    ) -> list[NDArray]:
        """Keep every channel."""
        return [np.full(streams[0].features.shape[1], True)]

    def summed(
        self, sums: FoldStatistics, streams: list[BandedFeatures], problem: RegressionProblem
    ) -> FoldStatistics:
        """Add to each class's weight, and to its spectra in each band: (n_classes, n_bands, 1 + n)."""
        for fold, rows in problem.by_fold().items():
            spectra = streams[0].features[rows]
            members = torch.from_numpy(problem.design[rows] * problem.weights[rows, None]).float()
            scaled = members.unsqueeze(2) * _scales(spectra, self.responses).unsqueeze(1)
            totals = members.sum(0)[:, None, None].expand(-1, len(self.responses), 1)
            by_class = torch.cat(
                [totals, torch.tensordot(scaled, spectra.flatten(1), ([0], [0]))], 2
            )
            sums = sums.plus(fold, by_class.numpy(), len(rows))
        return sums

    def solve(
        self,
        sums: FoldStatistics,
        streams: list[BandedFeatures],
        problem: RegressionProblem,
        bands: list[NDArray],
    ) -> tuple[Self, Solution]:
        """Find the filters anew in each fold, and then from all trials."""
        held_out = np.zeros(problem.design.shape)
        for fold, rows in problem.held_out_folds().items():
            filters, weight = self._fit(sums, without=fold)
            held_out[rows] = _sources(streams[0].features[rows], filters, self.responses) @ weight
        filters, weight = self._fit(sums, without=None)
        offset = np.average(held_out, 0, problem.weights)
        bias = problem.prior - UNTESTED_GAIN * offset
        solution = Solution(
            UNTESTED_GAIN * weight.numpy(), bias, UNTESTED_GAIN * (held_out - offset)
        )
        return type(self)(filters=filters, responses=self.responses), solution

    def _fit(self, sums: FoldStatistics, without: int | None) -> tuple[Tensor, Tensor]:
        """Give the filters, and the templates (n_features, n_classes) behind them."""
        by_class = torch.from_numpy(functools.reduce(np.add, sums.without(without)[0]))
        means = by_class[..., 1:] / by_class[..., :1].clamp_min(1e-30)
        means = means.unflatten(2, (-1, self.responses.shape[1])) * self.responses.unsqueeze(1)
        filters = _repeatable(means, self.whitening)
        templates = normalize((filters @ means).flatten(2), dim=2)
        return filters, (templates * torch.tensor(BAND_WEIGHTS).float().unsqueeze(1)).flatten(1).T


def band_responses(n_times: int, sfreq: float) -> Tensor:
    """Give the gains (n_bands, n_values) of fourth-order Butterworth high-passes, run both ways."""
    n_values = 2 * int(UPPER_EDGE * n_times / sfreq) + 2
    frequencies = spectrum_frequencies(n_times, sfreq)[:n_values].clamp_min(1e-3)
    return 1 / (1 + (torch.tensor(LOWER_EDGES).unsqueeze(1) / frequencies) ** 8)


def _sources(spectra: Tensor, filters: Tensor, responses: Tensor) -> Tensor:
    mixed = filters.flatten(0, 1) @ spectra[..., : responses.shape[1]]
    filtered = (mixed.unflatten(1, filters.shape[:2]) * responses.unsqueeze(1)).flatten(2)
    return (filtered * (filtered.square().sum(2, keepdim=True) + 1e-12).rsqrt()).flatten(1)


def _scales(spectra: Tensor, responses: Tensor) -> Tensor:
    """Give the factors (n_trials, n_bands) by which every trial counts the same, however loud."""
    return (spectra.square().sum(1) @ responses.square().T + 1e-12).rsqrt()


def _repeatable(means: Tensor, whitening: Tensor) -> Tensor:
    """Find filters for the class means (n_classes, n_bands, n_channels, n_values) to differ most."""
    contrasts = means - means.mean(0)
    sizes, filters = spatial_filters((contrasts @ contrasts.mT).sum(0), whitening)
    # Noise gives every source some repeatability, which the median source shows.
    chance = sizes.quantile(0.5, 1, keepdim=True) if sizes.shape[1] > N_SOURCES else 0
    excess = (sizes - chance).clamp_min(0)
    repeatability = (excess / excess[:, -1:].clamp_min(1e-30)).sqrt()
    return (repeatability.unsqueeze(2) * filters)[:, -N_SOURCES:]

"""A decoder that correlates each trial with each class's average, as for phase-locked SSVEP and c-VEP.

This is task-related component analysis on a filter bank (Nakanishi et al., 2018), with one set of spatial
filters for all the classes. Up to a gain and a bias, the logit of class ``k`` for a trial ``X`` is::

    sum_b BAND_WEIGHTS[b] * correlation(W_b X_b, W_b M_kb)

where ``X_b`` is the trial in band ``b``, ``M_kb`` the class's average in that band, and ``W_b`` the band's
spatial filters. Everything is computed on the spectra, where filtering in time is a multiplication.
"""

import functools
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import normalize

from riemattn.classical.decoder import Decoder, DecoderInputs, spectrum_frequencies
from riemattn.classical.fold_statistics import FoldStatistics
from riemattn.classical.power import band_covariances_in_chunks
from riemattn.classical.problem import RegressionProblem, Solution
from riemattn.classical.ridge import BandedFeatures
from riemattn.geometry.spatial_filters import spatial_filters, whitening_matrix

# In Hz. Every band reaches from its lower edge up to `UPPER_EDGE`, so that it includes the harmonics.
LOWER_EDGES = (3.0, 7.0, 15.0, 23.0)
UPPER_EDGE = 90.0  # Hz. Responses to flicker vanish into the noise there (Chen et al., 2015).
BAND_WEIGHTS = np.arange(1, 5) ** -1.25 + 0.25  # From Chen et al. (2015).
N_SOURCES = 4  # A visual response has few sources, and further filters only add noise.
# The whitening is barely regularised, as the response often lies in small differences between channels.
TEMPLATE_SHRINKAGE = 1e-3
# The gain from correlations to logits, before the ensemble rescales them by cross-validation.
INITIAL_GAIN = 5.0


class Templates(Decoder):
    """Computes the spectra of the most repeatable sources in each band, scaled to unit norm.

    The linear layer holds the same features of the class averages, so its outputs are correlations.

    Attributes
    ----------
    responses : Tensor, shape (n_bands, n_values)
        The frequency response of each band, on the values of the spectrum up to ``UPPER_EDGE``.
    whitening : Tensor, shape (n_bands, n_channels, n_channels)
        Whitens the channels in each band. Only the unsolved decoder of :meth:`learn` has it.
    filters : Tensor, shape (n_bands, n_sources, n_channels)
        The spatial filters. They depend on the labels, so only the decoder of :meth:`solve` has them.
    """

    family = "templates"
    filters: Tensor
    responses: Tensor
    whitening: Tensor

    def forward(self, inputs: DecoderInputs) -> Tensor:
        """Compute the normalised spectra of the sources, (n_trials, n_bands * n_sources * n_values)."""
        return _normalised_sources(inputs.spectra, self.filters, self.responses)

    @classmethod
    def is_suitable(cls, inputs: DecoderInputs, problem: RegressionProblem, sfreq: float) -> bool:
        """Check whether there are signals, and classes to average them by."""
        return inputs.trials is not None and problem.as_logits

    @classmethod
    def learn(cls, inputs: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Fit the whitening of each band to the mean of the trials' trace-normalised covariances."""
        responses = _band_responses(inputs.trials.shape[2], sfreq)
        spectra = inputs.spectra[..., : responses.shape[1]]
        covariances = band_covariances_in_chunks(spectra, responses.square())
        weights = _inverse_norms(spectra, responses).square() * (spectra.shape[1] / len(spectra))
        means = (covariances * weights[..., None, None]).sum(0)
        decoder = cls(responses=responses, whitening=whitening_matrix(means, TEMPLATE_SHRINKAGE))
        return decoder, decoder.feature_sets(inputs)

    def feature_sets(self, inputs: DecoderInputs) -> list[BandedFeatures]:
        """Return the unfiltered spectra (n_trials, n_channels, n_values), as each fold has its own filters.

        The channels take the place of the bands of a ``BandedFeatures``.
        """
        return [BandedFeatures(inputs.spectra[..., : self.responses.shape[1]])]

    def choose_bands(
        self, feature_sets: list[BandedFeatures], problem: RegressionProblem
    ) -> list[NDArray]:
        """Return a mask that keeps every channel."""
        return [np.full(feature_sets[0].features.shape[1], True)]

    def updated_statistics(
        self,
        statistics: FoldStatistics,
        feature_sets: list[BandedFeatures],
        problem: RegressionProblem,
    ) -> FoldStatistics:
        """Return the sums from which the class averages follow, with further trials added.

        Each fold's array has the shape (n_classes, n_bands, 1 + n_channels * n_values). It holds the total
        weight of the class, then the weighted sum of its spectra, each divided by its norm in the band.
        """
        for fold, rows in problem.rows_by_fold().items():
            spectra = feature_sets[0].features[rows]
            weights = torch.from_numpy(problem.design[rows] * problem.weights[rows, None]).float()
            factors = weights.unsqueeze(2) * _inverse_norms(spectra, self.responses).unsqueeze(1)
            total_weights = weights.sum(0)[:, None, None].expand(-1, len(self.responses), 1)
            summed_spectra = torch.tensordot(factors, spectra.flatten(1), ([0], [0]))
            class_sums = torch.cat([total_weights, summed_spectra], 2)
            statistics = statistics.with_sums(fold, class_sums.numpy(), len(rows))
        return statistics

    def solve(
        self,
        statistics: FoldStatistics,
        feature_sets: list[BandedFeatures],
        problem: RegressionProblem,
        bands: list[NDArray],
    ) -> tuple[Self, Solution]:
        """Fit the filters and templates without each fold to predict it, and then from all the trials."""
        out_of_fold = np.zeros(problem.design.shape)
        for fold, rows in problem.test_folds().items():
            filters, weight = self._filters_and_templates(statistics, test_fold=fold)
            sources = _normalised_sources(feature_sets[0].features[rows], filters, self.responses)
            out_of_fold[rows] = sources @ weight
        filters, weight = self._filters_and_templates(statistics, test_fold=None)
        # Centre each class's score, so that the logits of an average trial are the prior.
        offset = np.average(out_of_fold, 0, problem.weights)
        bias = problem.prior - INITIAL_GAIN * offset
        solution = Solution(
            INITIAL_GAIN * weight.numpy(), bias, INITIAL_GAIN * (out_of_fold - offset)
        )
        return type(self)(filters=filters, responses=self.responses), solution

    def _filters_and_templates(
        self, statistics: FoldStatistics, test_fold: int | None
    ) -> tuple[Tensor, Tensor]:
        """Return the filters and the templates (n_features, n_classes) of all folds but ``test_fold``.

        A template is a class's filtered average, scaled in each band to the norm ``BAND_WEIGHTS[band]``.
        """
        class_sums = torch.from_numpy(functools.reduce(np.add, statistics.without(test_fold)[0]))
        means = class_sums[..., 1:] / class_sums[..., :1].clamp_min(1e-30)
        means = means.unflatten(2, (-1, self.responses.shape[1])) * self.responses.unsqueeze(1)
        filters = _task_related_filters(means, self.whitening)
        templates = normalize((filters @ means).flatten(2), dim=2)
        return filters, (templates * torch.tensor(BAND_WEIGHTS).float().unsqueeze(1)).flatten(1).T


def _band_responses(n_times: int, sfreq: float) -> Tensor:
    """Return the frequency responses (n_bands, n_values) of the filter bank, up to ``UPPER_EDGE``.

    Each is ``1 / (1 + (edge / f)^8)``: a fourth-order Butterworth high-pass, run forwards and backwards.
    """
    n_values = 2 * int(UPPER_EDGE * n_times / sfreq) + 2
    frequencies = spectrum_frequencies(n_times, sfreq)[:n_values].clamp_min(1e-3)
    return 1 / (1 + (torch.tensor(LOWER_EDGES).unsqueeze(1) / frequencies) ** 8)


def _normalised_sources(spectra: Tensor, filters: Tensor, responses: Tensor) -> Tensor:
    """Filter the spectra in space and frequency, and scale each band of each trial to unit norm."""
    sources = filters.flatten(0, 1) @ spectra[..., : responses.shape[1]]
    filtered = (sources.unflatten(1, filters.shape[:2]) * responses.unsqueeze(1)).flatten(2)
    return (filtered * (filtered.square().sum(2, keepdim=True) + 1e-12).rsqrt()).flatten(1)


def _inverse_norms(spectra: Tensor, responses: Tensor) -> Tensor:
    """Return one over each trial's norm in each band, (n_trials, n_bands), to equalise the amplitudes."""
    return (spectra.square().sum(1) @ responses.square().T + 1e-12).rsqrt()


def _task_related_filters(means: Tensor, whitening: Tensor) -> Tensor:
    """Return the spatial filters (n_bands, n_sources, n_channels) that best separate the class averages.

    ``means`` has the shape (n_classes, n_bands, n_channels, n_values). In each band the filters solve
    ``S w = eigenvalue * C w``, where ``S`` is the between-class scatter of the averages and ``C`` is the
    covariance that ``whitening`` whitens. Each filter is scaled by the root of its eigenvalue's excess over
    chance, relative to the best filter.
    """
    deviations = means - means.mean(0)
    eigenvalues, filters = spatial_filters((deviations @ deviations.mT).sum(0), whitening)
    # Noise adds to every eigenvalue. With more channels than sources, the median estimates how much.
    chance = eigenvalues.quantile(0.5, 1, keepdim=True) if eigenvalues.shape[1] > N_SOURCES else 0
    excess = (eigenvalues - chance).clamp_min(0)
    repeatability = (excess / excess[:, -1:].clamp_min(1e-30)).sqrt()
    return (repeatability.unsqueeze(2) * filters)[:, -N_SOURCES:]

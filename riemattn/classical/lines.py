"""Narrow spectral lines of unknown frequency and phase, as for SSVEP that is not locked to a cue.

A frequency's *prominence* is its power behind the spatial filter that makes it stand out most from the
neighbouring frequencies of the same trial. With the Fourier coefficients ``z`` (n_channels,) of the
frequency and the covariance ``N`` of its neighbours, that is ``z^H N^-1 z``. So it owes nothing to the
head or the amplitude of a training subject (compare Friman et al., 2007).
"""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.signal import find_peaks
from torch import Tensor
from torch.nn.functional import avg_pool1d

from riemattn.classical.decoder import Decoder, DecoderInputs
from riemattn.classical.evidence import association_test
from riemattn.classical.problem import RegressionProblem
from riemattn.classical.ridge import BandedFeatures
from riemattn.geometry.flat import diagonal_of, identity_like

LOWEST_LINE, HIGHEST_LINE = 4.0, 47.0  # Hz, which stops short of mains hum.
BLOCK_WIDTH = 3.0  # Hz. The frequencies of one block share the covariance of their neighbours.
NEIGHBOURHOOD = 5.0  # Hz, as the standard deviation of the neighbours' weights.
# Longer trials are cut into pieces, which bounds the features. Shorter ones resolve no line.
SHORTEST_SECONDS, LONGEST_SECONDS = 0.75, 4.0
CHANNELS_IN_A_GROUP = 9  # One trial has too few neighbouring frequencies for a larger covariance.
NOISE_SHRINKAGE = 3e-3  # Keeps the inverse finite after an average reference.
PROMINENCE_FLOOR = 0.1  # Gives a flat trial a logarithm. Noise has one for each channel.
LINE_WIDTH = 2.5  # Hz. What differs from its mean over so wide a band is narrow.
TESTED_VALUES = 2**20  # Bounds the time of the test for lines, which every fit makes.
LINE_FALSE_ALARM_RATE = 0.02  # A false alarm only costs the time to try the decoder.
LEAST_NARROWNESS = 0.7  # A rhythm such as a spindle has less, and the band powers read it as well.
NAMED_WEIGHT = 0.3  # Of the largest. A line of less weight is not named.


class LineEvidence(NamedTuple):
    """What the labels say of the line that correlates most with them.

    Attributes
    ----------
    p_value : float
        That no line goes with the labels.
    narrowness : float
        The correlation of the line alone, over that of all the prominence at its frequency.
    dominance : float
        The same, over that of the prominence at any frequency.
    """

    p_value: float
    narrowness: float
    dominance: float


class Lines(Decoder):
    """Gives the log prominence of each frequency, in each group of channels."""

    family = "lines"
    groups: Tensor  # (n_groups, n_channels_in_a_group), the indices of the channels
    samples: Tensor  # (n_pieces, n_times_in_a_piece), the indices of the samples
    bins: Tensor  # (n_blocks, n_bins_in_a_block), in a piece's spectrum with twice the bins
    neighbours: Tensor  # (n_blocks, n_blocks), the weights for each block's covariance

    def forward(self, views: DecoderInputs) -> Tensor:
        """Give (n_trials, n_groups * n_frequencies)."""
        pieces = views.trials[:, self.groups][..., self.samples]
        spectra = torch.view_as_real(torch.fft.rfft(pieces, 2 * pieces.shape[-1], norm="ortho"))
        # To (n_trials, n_pieces, n_groups, n_blocks, n_channels, 2 * n_bins).
        blocks = spectra[..., self.bins, :].flatten(-2).permute(0, 3, 1, 4, 2, 5)
        noise = torch.einsum("ab,...bcd->...acd", self.neighbours, blocks @ blocks.mT)
        ridge = NOISE_SHRINKAGE * diagonal_of(noise).mean(-1) + 1e-12
        factors, _ = torch.linalg.cholesky_ex(noise + ridge[..., None, None] * identity_like(noise))
        white = torch.linalg.solve_triangular(factors, blocks, upper=False)
        prominence = white.square().sum(-2).unflatten(-1, (-1, 2)).sum(-1).mean(1)
        return (prominence + PROMINENCE_FLOOR).log().flatten(1)

    @classmethod
    def suits(cls, views: DecoderInputs, problem: RegressionProblem, sfreq: float) -> bool:
        """Tell whether a narrow line seems to go with the labels."""
        if views.trials is None:
            return False
        evidence = spectral_line_test(views.trials, torch.from_numpy(problem.design), sfreq)
        return evidence.p_value < LINE_FALSE_ALARM_RATE and evidence.narrowness > LEAST_NARROWNESS

    @classmethod
    def learn(cls, views: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Lay out the channels, the pieces and the frequencies."""
        decoder = cls.for_trials(views.trials, sfreq)
        return decoder, decoder.streams(views)

    @classmethod
    def for_trials(cls, trials: Tensor, sfreq: float) -> Self:
        """Make the map for trials like some (n_trials, n_channels, n_times)."""
        n_times = trials.shape[2]
        samples = _runs_of_equal_length(n_times, max(2, int(LONGEST_SECONDS * sfreq)))
        n_bins = samples.shape[1]  # Up to half the sampling rate.
        step = sfreq / 2 / n_bins
        last = max(1, min(n_bins - 1, int(HIGHEST_LINE / step)))
        first = min(last, math.ceil(LOWEST_LINE / step))
        size = max(1, min(last + 1 - first, round(BLOCK_WIDTH / step)))
        bins = first + torch.arange((last + 1 - first) // size * size).view(-1, size)
        distances = step * (bins[:, :1] - bins[:, 0]) / NEIGHBOURHOOD
        neighbours = (-distances.square() / 2).softmax(1) / size
        return cls(
            groups=_channel_groups(trials), samples=samples, bins=bins, neighbours=neighbours
        )

    def streams(self, views: DecoderInputs) -> list[BandedFeatures]:
        """Give each feature as a band of its own, so that it counts by its own relevance."""
        chunks = [self(DecoderInputs(trials)) for trials in views.trials.split(32)]
        return [BandedFeatures(torch.cat(chunks).unsqueeze(2))]

    def frequencies(self, layer: Tensor, sfreq: float) -> list[float]:
        """List in Hz the lines that a layer (n_features, n_outputs) reads, the one of most weight first."""
        bins = self.bins.flatten().numpy()
        weights = layer.view(len(self.groups), len(bins), -1).square().sum((0, 2)).sqrt().numpy()
        # The spectrum has twice the bins that a piece resolves, so a line spans about four.
        peaks = find_peaks(np.pad(weights, 1), NAMED_WEIGHT * weights.max(), distance=3)[0] - 1
        found = bins[peaks[np.argsort(-weights[peaks])]] * sfreq / 2 / self.samples.shape[1]
        return found.round(2).tolist()


@torch.no_grad()
def spectral_line_test(trials: Tensor, design: Tensor, sfreq: float) -> LineEvidence:
    """Test whether a narrow line in trials (n_trials, n_channels, n_times) goes with their design."""
    if trials.shape[2] < SHORTEST_SECONDS * sfreq or sfreq < 4 * LOWEST_LINE:
        return LineEvidence(1.0, 0.0, 0.0)
    most = max(64, TESTED_VALUES // trials[0].numel())
    rows = np.sort(np.random.default_rng(0).permutation(len(trials))[:most])
    decoder = Lines.for_trials(trials := trials[rows], sfreq)
    (stream,) = decoder.streams(DecoderInputs(trials))
    prominence = stream.features.view(len(rows), len(decoder.groups), -1)
    size = max(5, round(LINE_WIDTH * 2 * decoder.samples.shape[1] / sfreq) | 1)
    broad = avg_pool1d(prominence, size, 1, size // 2, count_include_pad=False)
    narrow, design = (prominence - broad).flatten(1), design[rows]
    best = association_test(narrow.unsqueeze(2), design).correlation.argmax()
    whole = association_test(prominence.flatten(1).unsqueeze(2), design).correlation.clip(1e-9)
    correlation, p_value = map(float, association_test(narrow, design))
    return LineEvidence(p_value, correlation / float(whole[best]), correlation / float(whole.max()))


def _channel_groups(trials: Tensor) -> Tensor:
    """Put channels that correlate into groups of equal size (n_groups, n_channels_in_a_group)."""
    order = np.arange(trials.shape[1])
    if len(order) > CHANNELS_IN_A_GROUP:
        # The steps between samples, as slow waves would make all channels look alike.
        steps = trials[:32].diff().transpose(0, 1).flatten(1)
        correlations = torch.corrcoef(steps).nan_to_num().abs().numpy()
        distances = (1 - correlations[np.triu_indices(len(order), 1)]).clip(0)
        order = leaves_list(linkage(distances, "average")).astype(int)
    return torch.from_numpy(order)[_runs_of_equal_length(len(order), CHANNELS_IN_A_GROUP)]


def _runs_of_equal_length(count: int, longest: int) -> Tensor:
    """Cover ``range(count)`` by as few runs (n_runs, length) as may be. They may overlap a little."""
    n_runs = math.ceil(count / longest)
    length = math.ceil(count / n_runs)
    starts = torch.linspace(0, count - length, n_runs).round().long()
    return starts.unsqueeze(1) + torch.arange(length)

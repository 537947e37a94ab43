"""A decoder for narrow spectral lines of unknown frequency and phase, such as SSVEP not locked to a cue.

The *prominence* of a frequency is ``z^H N^-1 z``, where ``z`` (n_channels,) holds its Fourier coefficients
and ``N`` is the spatial covariance of the nearby frequencies in the same trial. This is its power after the
spatial filter that makes it stand out most from its neighbours. As each trial gets its own filter, the
prominence does not depend on a training subject's topography or amplitude (compare Friman et al., 2007).
``estimators.covariance`` also calls :func:`spectral_line_test`, to choose the length of a kernel.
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

LOWEST_LINE, HIGHEST_LINE = 4.0, 47.0  # Hz. The range stops short of mains hum.
BLOCK_WIDTH = 3.0  # Hz. The frequencies in one block share a noise covariance `N`.
NEIGHBOURHOOD = 5.0  # Hz. The standard deviation of the Gaussian that weights the blocks in `N`.
MIN_SECONDS = 0.75  # A shorter trial cannot resolve a line.
MAX_PIECE_SECONDS = 4.0  # A longer trial is cut into pieces, which bounds the number of features.
MAX_GROUP_CHANNELS = 9  # One trial has too few nearby frequencies to estimate a larger `N`.
NOISE_SHRINKAGE = 3e-3  # Keeps the inverse of `N` finite after an average reference.
PROMINENCE_FLOOR = 0.1  # Gives a flat trial a logarithm. Noise has a prominence of one per channel.
# In Hz. The narrow part of a spectrum is what is left after subtracting a moving average this wide.
SMOOTHING_WIDTH = 2.5
MAX_TESTED_VALUES = 2**20  # Bounds the time of the test for lines, which every default fit runs.
LINE_FALSE_ALARM_RATE = 0.02  # A false alarm only costs the time to try the decoder.
# The decoder is tried above this narrowness. A rhythm such as a spindle has less, and band power reads it.
MIN_NARROWNESS = 0.7
MIN_REPORTED_WEIGHT = 0.3  # A line is reported if it has this fraction of the largest weight.


class LineEvidence(NamedTuple):
    """The result of :func:`spectral_line_test`, for the line that correlates most with the labels.

    Attributes
    ----------
    p_value : float
        For the null hypothesis that no narrow line correlates with the labels.
    narrowness : float
        The correlation of the narrow part of the prominence, divided by that of the whole prominence at
        the same frequency. It is near one for a pure line, and lower for the peak of a broad rhythm.
    dominance : float
        The same correlation, divided by the largest that the whole prominence has at any frequency. It is
        near one if no other frequency is more informative than the line.
    """

    p_value: float
    narrowness: float
    dominance: float


class Lines(Decoder):
    """Computes the log prominence of each frequency in each group of channels.

    Attributes
    ----------
    groups : Tensor of int, shape (n_groups, n_channels_in_a_group)
        The channels of each group.
    samples : Tensor of int, shape (n_pieces, n_times_in_a_piece)
        The samples of each piece of a trial. The prominence is averaged over the pieces.
    bins : Tensor of int, shape (n_blocks, n_bins_in_a_block)
        The bins of each block of frequencies, in the FFT of a piece zero-padded to twice its length.
    neighbours : Tensor, shape (n_blocks, n_blocks)
        Each row weights the scatter matrices of all the blocks into one block's noise covariance.
    """

    family = "lines"
    groups: Tensor
    samples: Tensor
    bins: Tensor
    neighbours: Tensor

    def forward(self, inputs: DecoderInputs) -> Tensor:
        """Compute the log prominences (n_trials, n_groups * n_frequencies)."""
        pieces = inputs.trials[:, self.groups][..., self.samples]
        spectra = torch.view_as_real(torch.fft.rfft(pieces, 2 * pieces.shape[-1], norm="ortho"))
        # To (n_trials, n_pieces, n_groups, n_blocks, n_channels, 2 * n_bins).
        blocks = spectra[..., self.bins, :].flatten(-2).permute(0, 3, 1, 4, 2, 5)
        noise = torch.einsum("ab,...bcd->...acd", self.neighbours, blocks @ blocks.mT)
        ridge = NOISE_SHRINKAGE * diagonal_of(noise).mean(-1) + 1e-12
        # With N = L L^T, the prominence is |L^-1 z|^2, summed over the real and imaginary parts.
        factors, _ = torch.linalg.cholesky_ex(noise + ridge[..., None, None] * identity_like(noise))
        whitened = torch.linalg.solve_triangular(factors, blocks, upper=False)
        prominence = whitened.square().sum(-2).unflatten(-1, (-1, 2)).sum(-1).mean(1)
        return (prominence + PROMINENCE_FLOOR).log().flatten(1)

    @classmethod
    def is_suitable(cls, inputs: DecoderInputs, problem: RegressionProblem, sfreq: float) -> bool:
        """Check whether a narrow line correlates significantly with the labels."""
        if inputs.trials is None:
            return False
        evidence = spectral_line_test(inputs.trials, torch.from_numpy(problem.design), sfreq)
        return evidence.p_value < LINE_FALSE_ALARM_RATE and evidence.narrowness > MIN_NARROWNESS

    @classmethod
    def learn(cls, inputs: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Return the decoder of :meth:`for_trials`, and the features of ``inputs``."""
        decoder = cls.for_trials(inputs.trials, sfreq)
        return decoder, decoder.feature_sets(inputs)

    @classmethod
    def for_trials(cls, trials: Tensor, sfreq: float) -> Self:
        """Choose the groups, pieces and frequencies for trials (n_trials, n_channels, n_times)."""
        n_times = trials.shape[2]
        samples = _equal_spans(n_times, max(2, int(MAX_PIECE_SECONDS * sfreq)))
        n_bins = samples.shape[1]  # The zero-padded FFT has this many below the Nyquist frequency.
        bin_width = sfreq / 2 / n_bins
        last_bin = max(1, min(n_bins - 1, int(HIGHEST_LINE / bin_width)))
        first_bin = min(last_bin, math.ceil(LOWEST_LINE / bin_width))
        n_in_range = last_bin + 1 - first_bin
        block_size = max(1, min(n_in_range, round(BLOCK_WIDTH / bin_width)))
        bins = first_bin + torch.arange(n_in_range // block_size * block_size).view(-1, block_size)
        distances = bin_width * (bins[:, :1] - bins[:, 0]) / NEIGHBOURHOOD
        neighbours = (-distances.square() / 2).softmax(1) / block_size
        return cls(
            groups=_channel_groups(trials), samples=samples, bins=bins, neighbours=neighbours
        )

    def feature_sets(self, inputs: DecoderInputs) -> list[BandedFeatures]:
        """Return each feature as a band of its own, so that the ridge weights each by its relevance."""
        batches = [self(DecoderInputs(trials)) for trials in inputs.trials.split(32)]
        return [BandedFeatures(torch.cat(batches).unsqueeze(2))]

    def frequencies(self, layer: Tensor, sfreq: float) -> list[float]:
        """List the frequencies in Hz at which the weights (n_features, n_outputs) peak, largest first."""
        bins = self.bins.flatten().numpy()
        norms = layer.view(len(self.groups), len(bins), -1).square().sum((0, 2)).sqrt().numpy()
        # Zero-padding doubles the bins that a piece resolves, so one line spans about four of them.
        min_height = MIN_REPORTED_WEIGHT * norms.max()
        peaks = find_peaks(np.pad(norms, 1), min_height, distance=3)[0] - 1
        frequencies = bins[peaks[np.argsort(-norms[peaks])]] * sfreq / 2 / self.samples.shape[1]
        return frequencies.round(2).tolist()


@torch.no_grad()
def spectral_line_test(trials: Tensor, design: Tensor, sfreq: float) -> LineEvidence:
    """Test whether a narrow spectral line correlates with the labels.

    The narrow part of the log prominence is what is left after subtracting its moving average over
    frequency. :func:`association_test` tests that part, on a fixed random subset if the trials are many.

    Parameters
    ----------
    trials : Tensor, shape (n_trials, n_channels, n_times)
        The signals.
    design : Tensor, shape (n_trials, n_outputs)
        The design matrix: one-hot labels, or standardised targets.
    sfreq : float
        The sampling rate.
    """
    if trials.shape[2] < MIN_SECONDS * sfreq or sfreq < 4 * LOWEST_LINE:
        return LineEvidence(1.0, 0.0, 0.0)
    max_trials = max(64, MAX_TESTED_VALUES // trials[0].numel())
    rows = np.sort(np.random.default_rng(0).permutation(len(trials))[:max_trials])
    trials, design = trials[rows], design[rows]
    decoder = Lines.for_trials(trials, sfreq)
    (banded,) = decoder.feature_sets(DecoderInputs(trials))
    prominence = banded.features.view(len(rows), len(decoder.groups), -1)
    kernel_size = max(5, round(SMOOTHING_WIDTH * 2 * decoder.samples.shape[1] / sfreq) | 1)
    broad = avg_pool1d(prominence, kernel_size, 1, kernel_size // 2, count_include_pad=False)
    narrow = (prominence - broad).flatten(1)

    # A last axis of length one makes each feature a set of its own, with its own correlation.
    best_line = association_test(narrow.unsqueeze(2), design).correlation.argmax()
    whole = association_test(prominence.flatten(1).unsqueeze(2), design).correlation.clip(1e-9)
    correlation, p_value = map(float, association_test(narrow, design))
    narrowness = correlation / float(whole[best_line])
    return LineEvidence(p_value, narrowness, dominance=correlation / float(whole.max()))


def _channel_groups(trials: Tensor) -> Tensor:
    """Return groups (n_groups, n_channels_in_a_group) of channels that correlate with each other.

    Average-linkage clustering on ``1 - |correlation|`` orders the channels, and that order is cut evenly.
    """
    order = np.arange(trials.shape[1])
    if len(order) > MAX_GROUP_CHANNELS:
        # Correlate first differences, as slow waves would make all the channels look alike.
        differences = trials[:32].diff().transpose(0, 1).flatten(1)
        correlations = torch.corrcoef(differences).nan_to_num().abs().numpy()
        distances = (1 - correlations[np.triu_indices(len(order), 1)]).clip(0)
        order = leaves_list(linkage(distances, "average")).astype(int)
    return torch.from_numpy(order)[_equal_spans(len(order), MAX_GROUP_CHANNELS)]


def _equal_spans(count: int, max_length: int) -> Tensor:
    """Cover ``range(count)`` by the fewest spans (n_spans, length) of equal length. They may overlap."""
    n_spans = math.ceil(count / max_length)
    length = math.ceil(count / n_spans)
    starts = torch.linspace(0, count - length, n_spans).round().long()
    return starts.unsqueeze(1) + torch.arange(length)

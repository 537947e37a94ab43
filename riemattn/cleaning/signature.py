"""Learn in which channels and bands the power correlates with the labels, and so may be signal.

``remedies`` consults this ``Signature`` before it mutes a burst or rebuilds a loud channel, so that an
unusually strong signal, such as a seizure, is not removed as an artefact. A "cell" is one whitened channel
in one half-octave band.
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.classical.decoder import real_spectra
from riemattn.cleaning.labels import FALSE_ALARM_RATE, STRONG_CORRELATION, TrainingLabels, log_power
from riemattn.cleaning.tensors import power_ratio
from riemattn.cleaning.windows import lower_median, window_means

N_SEGMENTS = 4  # Consecutive parts of a trial, for classes that differ only in when they are loud.
# The floor on a cell's typical power, as a fraction of the mean over cells. A filter's stop band holds
# less than this, and spectral leakage alone can add more.
MIN_BAND_POWER = 1e-3
# The fraction of the loudest cell's relative power that may leak into other cells, and is ignored there.
LEAKAGE = 0.02
TAPERED_LEAKAGE = 0.004  # The same fraction under a Hann taper.
# Above this multiple of its typical power, an uninformative band can only be loud from an artefact.
RAISED_POWER = 3.0**2
NORMAL_VARIATION = 2.0  # The factor by which a band's power varies between trials in any case.


@dataclass
class Signature:
    """The typical power of each cell, and whether the cell may carry information about the labels.

    Attributes
    ----------
    typical : ndarray of shape (n_channels, n_bands)
        The median power of each cell in training.
    informative : ndarray of bool, shape (n_channels, n_bands)
        The cells that could not be shown to be unrelated to the labels.
    transient : ndarray of bool, shape (n_channels,)
        The channels whose peaks could not be shown to be unrelated to the labels. Peaks are tested
        separately because a spike is too brief to show in any one band.
    """

    typical: NDArray
    informative: NDArray
    transient: NDArray

    @classmethod
    def learn(cls, whitened: Tensor, labels: TrainingLabels) -> Self:
        """Test each cell of whitened trials (n_trials, n_channels, n_times) against the labels."""
        spectra = torch.fft.rfft(whitened.float(), norm="ortho")
        edges = _band_edges(whitened.shape[2])
        typical, informative = [], []
        for start, stop in itertools.pairwise(edges):
            # The inverse FFT of one band's bins is its complex envelope, downsampled as far as possible.
            n_samples = N_SEGMENTS * math.ceil((stop - start) / N_SEGMENTS)
            envelope = torch.view_as_real(torch.fft.ifft(spectra[..., start:stop], n_samples))
            power_course = envelope[..., 0].square() + envelope[..., 1].square()
            typical.append(power_course.mean(2).median(0).values * n_samples**2 / (stop - start))
            if labels.are_known:
                informative.append(_is_band_informative(labels, power_course, envelope.flatten(2)))
            else:  # Rhythms and evoked responses lie in the lowest quarter of the spectrum.
                informative.append(_is_variable(power_course) | (stop <= edges[-1] / 4))
        powers = torch.stack(typical, 1).double()
        powers = powers.clamp_min(MIN_BAND_POWER * powers.mean() + 1e-30)
        return cls(
            powers.numpy(), np.stack(informative, 1), _has_informative_peaks(whitened, labels)
        )

    def widened(self, later: "Signature") -> Self:
        """Return a copy in which cells that are informative or louder in ``later`` are informative too."""
        is_louder = later.typical > NORMAL_VARIATION * self.typical
        informative = self.informative | later.informative | is_louder
        return replace(self, informative=informative, transient=self.transient | later.transient)

    def is_signal(self, whitened: Tensor, gate: Tensor | None = None) -> Tensor:
        """Return a mask (n_trials,) of the trials whose excess power lies mostly in informative cells.

        An optional ``gate`` (n_trials, n_times), from 0 to 1, selects the part of each trial to examine.
        With a gate, every cell of a ``transient`` channel counts as informative too.
        """
        if gate is None:
            ratios, informative = self._relative_powers(whitened), self.informative
        else:
            coverage = gate.square().mean(1).clamp_min(1e-12)[:, None, None]
            ratios = self._relative_powers(whitened * gate.unsqueeze(1)) / coverage
            informative = self.informative | self.transient[:, None]
        return _is_mostly_informative(ratios.flatten(1), torch.from_numpy(informative).flatten())

    def is_signal_by_channel(self, whitened: Tensor) -> Tensor:
        """Return a mask (n_trials, n_channels) of the channels whose excess power may be signal.

        The excess must lie mostly in informative bands, but that is not enough. A loose electrode stands
        out most in the bands that are usually faint, and these often correlate with the labels, as muscle
        activity does. So a channel is excluded if its uninformative bands are loud too, and it is loud
        throughout the trial, which is not the case for a sharp event.
        """
        informative = torch.from_numpy(self.informative)
        is_noise = self._has_loud_uninformative_bands(whitened) & _is_steady(whitened)
        return _is_mostly_informative(self._relative_powers(whitened), informative) & ~is_noise

    def _has_loud_uninformative_bands(self, whitened: Tensor) -> Tensor:
        """Return a mask (n_trials, n_channels) of the channels that are loud in uninformative bands.

        Over a third of the channel's bands must be uninformative, and over three quarters of these loud.
        """
        taper = torch.hann_window(whitened.shape[2], dtype=whitened.dtype)
        ratios = self._relative_powers(whitened * taper) / taper.square().mean()
        uninformative = ~torch.from_numpy(self.informative)
        leakage = TAPERED_LEAKAGE * ratios.amax(2, keepdim=True)
        is_raised = ratios > leakage.clamp_min(RAISED_POWER)
        n_uninformative, n_raised = uninformative.sum(1), (is_raised & uninformative).sum(2)
        n_bands = uninformative.shape[1]
        return (3 * n_uninformative > n_bands) & (4 * n_raised > 3 * n_uninformative)

    def _relative_powers(self, whitened: Tensor) -> Tensor:
        """Return each cell's power (n_trials, n_channels, n_bands) as a multiple of ``typical``."""
        membership = torch.from_numpy(_band_membership(whitened.shape[2]))
        powers = real_spectra(whitened).square() @ membership.repeat_interleave(2, 0)
        return powers / membership.sum(0) / torch.from_numpy(self.typical)


def _is_mostly_informative(ratios: Tensor, informative: Tensor) -> Tensor:
    """Check whether informative cells win a vote among the loud cells, along the last axis.

    ``ratios`` are powers relative to the typical power. A cell's vote is the amount by which its amplitude
    exceeds a floor. An artefact raises every band, so the uninformative cells then outvote the others.
    """
    floor = (LEAKAGE * ratios.amax(-1, keepdim=True)).clamp_min(NORMAL_VARIATION)
    votes = (ratios.sqrt() - floor.sqrt()).clamp_min(0)
    return power_ratio((votes * informative).sum(-1), votes.sum(-1)) > 0.5


def _is_steady(whitened: Tensor) -> Tensor:
    """Return a mask (n_trials, n_channels) of the channels whose fast activity lasts the whole trial.

    The power of the first difference must vary between the segments by less than ``RAISED_POWER`` times.
    """
    changes = (whitened - whitened.roll(1, 2)).square()
    length = whitened.shape[2] // N_SEGMENTS
    segment_powers = changes[..., -N_SEGMENTS * length :].unflatten(2, (N_SEGMENTS, length)).mean(3)
    return RAISED_POWER * segment_powers.amin(2) > segment_powers.amax(2)


def _is_band_informative(
    labels: TrainingLabels, power_course: Tensor, waveforms: Tensor
) -> NDArray:
    """Return a mask (n_channels,) of the channels in which one band may correlate with the labels.

    ``power_course`` (n_trials, n_channels, n_samples) is the band's power over time, and ``waveforms``
    (n_trials, n_channels, 2 * n_samples) the real and imaginary parts of its complex envelope.
    """
    segment_powers = power_course.unflatten(2, (N_SEGMENTS, -1)).mean(3)
    mean, peak = power_course.mean(2, keepdim=True), power_course.amax(2, keepdim=True)
    loudness = torch.cat([segment_powers, mean, peak], 2)
    power_correlates = (
        labels.association(log_power(loudness)).p_value <= labels.significance_threshold
    )
    # Classes may differ in sign alone, so test the waveform too. Its correlation must be strong, because
    # a faint waveform is no reason to keep a huge artefact.
    waveform = labels.association(waveforms)
    is_significant = waveform.p_value < FALSE_ALARM_RATE
    return power_correlates | (is_significant & (waveform.correlation > STRONG_CORRELATION))


def _has_informative_peaks(whitened: Tensor, labels: TrainingLabels) -> NDArray:
    """Return a mask (n_channels,) of the channels whose peaks may correlate with the labels.

    The peaks are the powers of the loudest sample and of the loudest window, relative to the median window.
    """
    squares = whitened.square()
    windows = window_means(squares)
    loudest = torch.stack([squares.amax(2), windows.amax(2)], 2)
    peaks = power_ratio(loudest, lower_median(windows).unsqueeze(2))
    if not labels.are_known:
        return _is_variable(peaks)
    return labels.association(log_power(peaks)).p_value <= labels.significance_threshold


def _is_variable(powers: Tensor) -> NDArray:
    """Return a mask (n_channels,) of the channels whose peak power varies unusually between trials.

    ``powers`` has the shape (n_trials, n_channels, n_values). Without labels, this replaces a test.
    """
    peaks = powers.amax(2)
    return (peaks.quantile(0.9, 0) > NORMAL_VARIATION * peaks.quantile(0.25, 0)).numpy()


def _band_edges(n_times: int) -> list[int]:
    """Return the FFT bins at the edges of half-octave bands, each at least two bins wide."""
    edges = [n_times // 2 + 1]
    while (edge := min(round(edges[-1] / math.sqrt(2)), edges[-1] - 2)) > 2:
        edges.append(edge)
    return [1, *reversed(edges)]


@functools.lru_cache(16)
def _band_membership(n_times: int) -> NDArray:
    """Return a matrix (n_bins, n_bands) that is 1 where an FFT bin belongs to a band, and else 0."""
    edges, bins = np.array(_band_edges(n_times)), np.arange(n_times // 2 + 1)[:, None]
    return ((bins >= edges[:-1]) & (bins < edges[1:])).astype(float)

"""In which channels and bands loudness goes with the labels, so that more of it is no fault."""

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
from riemattn.cleaning.labels import FALSE_ALARMS, STRONG_CORRELATION, Labels, log_power
from riemattn.cleaning.tensors import ratio
from riemattn.cleaning.windows import middle, window_means

N_STAGES = 4  # Parts of the trial, for classes that differ only in when they are loud.
LEAST_POWER = 1e-3  # Of a band, as a fraction of the mean. Filters leave less, and edges leak more.
LEAKAGE = 0.02  # Of the loudest cell. So much spills into others, and says nothing of them.
TAPERED_LEAKAGE = 0.004  # The same under a taper.
# Times its usual power. A band that tells nothing has no other reason to be so loud.
RAISED = 3.0**2
VARIABLE = 2.0  # By so many times the power of a band varies from trial to trial in any case.


@dataclass
class Signature:
    """Describes whitened trials by cells: each channel in each half octave.

    Attributes
    ----------
    typical : ndarray of shape (n_channels, n_bands)
        The median power in training.
    informative : ndarray of bool, shape (n_channels, n_bands)
        The cells that could not be shown to be unrelated to the labels.
    transient : ndarray of bool, shape (n_channels,)
        The same for each channel's peaks. A spike is too brief to show in any one band.
    """

    typical: NDArray
    informative: NDArray
    transient: NDArray

    @classmethod
    def learn(cls, white: Tensor, labels: Labels) -> Self:
        """Test each cell of whitened trials (n_trials, n_channels, n_times)."""
        spectra = torch.fft.rfft(white.float(), norm="ortho")
        edges = _edges(white.shape[2])
        typical, informative = [], []
        for start, stop in itertools.pairwise(edges):
            # The bins of one band give its complex envelope, at the lowest rate that holds it.
            n_samples = N_STAGES * math.ceil((stop - start) / N_STAGES)
            envelope = torch.view_as_real(torch.fft.ifft(spectra[..., start:stop], n_samples))
            course = envelope[..., 0].square() + envelope[..., 1].square()
            typical.append(course.mean(2).median(0).values * n_samples**2 / (stop - start))
            if labels.are_known:
                informative.append(_goes_with(labels, course, envelope.flatten(2)))
            else:  # Rhythms and evoked responses lie in the lowest quarter of the spectrum.
                informative.append(_is_variable(course) | (stop <= edges[-1] / 4))
        powers = torch.stack(typical, 1).double()
        powers = powers.clamp_min(LEAST_POWER * powers.mean() + 1e-30)
        return cls(powers.numpy(), np.stack(informative, 1), _has_informative_peaks(white, labels))

    def joined(self, later: "Signature") -> Self:
        """Add the cells that later trials have shown to be informative, or that are louder in them."""
        is_louder = later.typical > VARIABLE * self.typical
        informative = self.informative | later.informative | is_louder
        return replace(self, informative=informative, transient=self.transient | later.transient)

    def explains(self, white: Tensor, gate: Tensor | None = None) -> Tensor:
        """Mark (n_trials,) where most of what is loud in whitened trials lies in informative cells.

        A ``gate`` (n_trials, n_times) from 0 to 1 picks the part of each trial to look at.
        """
        if gate is None:
            ratios, informative = self._ratios(white), self.informative
        else:
            coverage = gate.square().mean(1).clamp_min(1e-12)[:, None, None]
            ratios = self._ratios(white * gate.unsqueeze(1)) / coverage
            informative = self.informative | self.transient[:, None]
        return _is_mostly(ratios.flatten(1), torch.from_numpy(informative).flatten())

    def explains_channels(self, white: Tensor) -> Tensor:
        """Do the same for each channel by itself, giving (n_trials, n_channels).

        A loose electrode stands out most in the bands that are usually faint, and those often go
        with the labels, as muscles do. It gives itself away by raising all the others too, and
        all the time, which a sharp event does not.
        """
        informative = torch.from_numpy(self.informative)
        is_noise = self._raises_the_others(white) & _is_steady(white)
        return _is_mostly(self._ratios(white), informative) & ~is_noise

    def _raises_the_others(self, white: Tensor) -> Tensor:
        """Mark (n_trials, n_channels) where many bands tell nothing, and nearly all of them are loud."""
        taper = torch.hann_window(white.shape[2], dtype=white.dtype)
        ratios = self._ratios(white * taper) / taper.square().mean()
        others = ~torch.from_numpy(self.informative)
        is_raised = ratios > (TAPERED_LEAKAGE * ratios.amax(2, keepdim=True)).clamp_min(RAISED)
        n_others, n_raised = others.sum(1), (is_raised & others).sum(2)
        return (3 * n_others > others.shape[1]) & (4 * n_raised > 3 * n_others)

    def _ratios(self, white: Tensor) -> Tensor:
        """Give each cell's power (n_trials, n_channels, n_bands) as a multiple of the typical."""
        members = torch.from_numpy(_members(white.shape[2]))
        powers = real_spectra(white).square() @ members.repeat_interleave(2, 0)
        return powers / members.sum(0) / torch.from_numpy(self.typical)


def _is_mostly(ratios: Tensor, informative: Tensor) -> Tensor:
    """Let the loud cells vote, each by how far its amplitude stands out.

    An artefact raises every band, and so is outvoted by the bands that tell nothing.
    """
    floor = (LEAKAGE * ratios.amax(-1, keepdim=True)).clamp_min(VARIABLE)
    votes = (ratios.sqrt() - floor.sqrt()).clamp_min(0)
    return ratio((votes * informative).sum(-1), votes.sum(-1)) > 0.5


def _is_steady(white: Tensor) -> Tensor:
    """Mark (n_trials, n_channels) where the fast changes are about as large all through the trial."""
    changes = (white - white.roll(1, 2)).square()
    length = white.shape[2] // N_STAGES
    stages = changes[..., -N_STAGES * length :].unflatten(2, (N_STAGES, length)).mean(3)
    return RAISED * stages.amin(2) > stages.amax(2)


def _goes_with(labels: Labels, course: Tensor, waves: Tensor) -> NDArray:
    """Test one band's power (n_trials, n_channels, n_samples) and its waveform, by channel."""
    stages = course.unflatten(2, (N_STAGES, -1)).mean(3)
    loudness = torch.cat([stages, course.mean(2, keepdim=True), course.amax(2, keepdim=True)], 2)
    is_loud = labels.association(log_power(loudness)).p_value <= labels.level_of_doubt
    # Classes may differ in sign alone. A faint waveform is no reason to keep a huge artefact.
    shape = labels.association(waves)
    return is_loud | (shape.p_value < FALSE_ALARMS) & (shape.correlation > STRONG_CORRELATION)


def _has_informative_peaks(white: Tensor, labels: Labels) -> NDArray:
    """Test how far each channel's loudest sample and window stand above its typical window."""
    squares = white.square()
    windows = window_means(squares)
    peaks = ratio(torch.stack([squares.amax(2), windows.amax(2)], 2), middle(windows).unsqueeze(2))
    if not labels.are_known:
        return _is_variable(peaks)
    return labels.association(log_power(peaks)).p_value <= labels.level_of_doubt


def _is_variable(course: Tensor) -> NDArray:
    peaks = course.amax(2)
    return (peaks.quantile(0.9, 0) > VARIABLE * peaks.quantile(0.25, 0)).numpy()


def _edges(n_times: int) -> list[int]:
    """Cut the bins of the spectrum into half octaves, of at least two bins each."""
    edges = [n_times // 2 + 1]
    while (edge := min(round(edges[-1] / math.sqrt(2)), edges[-1] - 2)) > 2:
        edges.append(edge)
    return [1, *reversed(edges)]


@functools.lru_cache(16)
def _members(n_times: int) -> NDArray:
    """Mark (n_bins, n_bands) the bins of each band."""
    edges, bins = np.array(_edges(n_times)), np.arange(n_times // 2 + 1)[:, None]
    return ((bins >= edges[:-1]) & (bins < edges[1:])).astype(float)

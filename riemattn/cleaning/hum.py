"""Detect mains hum, and subtract it with its harmonics by a least-squares fit in each trial.

A "line" is the spectral peak near one of the ``MAINS`` frequencies, or its alias at a low sampling rate.
Its exact frequency is estimated in each trial. ``learning`` fits ``Hum``, and ``remedies`` applies it.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter, median_filter
from torch import Tensor

from riemattn.cleaning.drift import HEADROOM, detrended, has_room_for_trend, slow_basis
from riemattn.cleaning.labels import FALSE_ALARM_RATE, Finding, TrainingLabels, log_power
from riemattn.cleaning.tensors import any_or_exporting, power, power_ratio, typical_amplitudes

MAINS = (50.0, 60.0)  # Hz, the world's two grids.
FREQUENCY_TOLERANCE = 0.6  # Hz; grids stray less, but amplifiers' clocks add to it.
MAX_SECONDS = 64  # In a longer trial the mains wanders too far for one frequency.
HARMONICS = (2, 3, 4, 5)  # Higher ones are weak, and amplifiers filter them out.
HIGHEST_RHYTHM = 30.0  # Hz. An alias below this frequency may be a brain rhythm.
# The lowest thresholds on the ratio of a line's power to the rest of a channel's detrended power.
LINE_THRESHOLD = 0.25
LINE_THRESHOLD_AMONG_RHYTHMS = 4.0  # Where the line's alias could be alpha or beta.
MIN_HARMONIC_THRESHOLD = 0.02  # As a fraction of a trial's power. A weaker harmonic does no harm.
# The factor by which a harmonic must exceed the brain's usual power at the same frequency.
HARMONIC_HEADROOM = 6.0
LINE_BINS = 9  # The width of filters over the spectrum. A pure line fills under half as many bins.
# Without labels, a line that is in a smaller fraction of the trials is kept as a possible stimulus.
MIN_UNLABELLED_FRACTION = 0.9


@dataclass
class Hum:
    """Removes the hum from each trial in which a line exceeds its threshold in any channel.

    Attributes
    ----------
    sfreq : float
        The sampling rate in Hz.
    limits : ndarray of shape (2,)
        For each frequency in ``MAINS``, the threshold on the ratio of the line's power to the rest of a
        channel's detrended power. It is infinite for a line that is kept as signal.
    harmonic_limits : ndarray of shape (n_frequencies,)
        The threshold on a harmonic's fraction of a trial's detrended power, at evenly spaced frequencies
        from zero to Nyquist. Harmonics are removed only from trials whose fundamental is removed.
    """

    sfreq: float
    limits: NDArray
    harmonic_limits: NDArray = field(default_factory=lambda: np.full(1, MIN_HARMONIC_THRESHOLD))

    @classmethod
    def learn(
        cls, signals: Tensor, labels: TrainingLabels, sfreq: float | None
    ) -> tuple[Self | None, list[Finding]]:
        """Learn the thresholds from centred trials (n_trials, n_channels, n_times).

        Returns the remedy and a finding for each mains frequency. If the sampling rate is unknown or the
        trials' length unsuitable, it returns None and one finding that says so.
        """
        n_times = signals.shape[-1]
        if not sfreq:
            return None, [Finding("hum", 0.0, True, "the sampling rate is unknown")]
        if not 32 <= n_times <= MAX_SECONDS * sfreq or not has_room_for_trend(n_times, sfreq):
            reason = "the trials are too short or too long to fit it"
            return None, [Finding("hum", 0.0, True, reason)]
        # The fraction of the power of white noise that falls into the basis of one line.
        chance_level = line_bases(n_times, sfreq).shape[1] / len(MAINS) / n_times
        min_thresholds = [
            LINE_THRESHOLD
            if aliased_frequency(f, sfreq) > HIGHEST_RHYTHM
            else LINE_THRESHOLD_AMONG_RHYTHMS
            for f in MAINS
        ]
        hum = cls(sfreq, np.maximum(min_thresholds, 10 * chance_level))
        parts = power_parts(signals, sfreq)
        has_hum, line = hum.find(parts)
        amplitudes = typical_amplitudes(parts.total)
        without_trend = detrended(signals, sfreq)
        findings = []
        for index, nominal in enumerate(MAINS):
            fraction = float((has_hum & (line == index)).double().mean())
            # Measure the line itself, and for comparison a band on either side of it.
            offsets = np.array([0, -1, 1]) * (2 * FREQUENCY_TOLERANCE + 3 * sfreq / n_times)
            sinusoids = np.hstack(
                [_tapered_sinusoids(f, n_times, sfreq) for f in nominal + offsets]
            )
            coefficients = without_trend @ torch.from_numpy(sinusoids) / amplitudes
            at_line, below, above = coefficients.chunk(3, 2)
            if reason := _reason_to_keep(at_line, power(below) + power(above), fraction, labels):
                hum.limits[index] = math.inf
            is_kept, reason = bool(reason), reason or "it is at the frequency of the mains"
            findings.append(Finding(f"hum at {nominal:g} Hz", fraction, is_kept, reason))
        hum.harmonic_limits = hum._learn_harmonic_thresholds(signals, without_trend, parts, labels)
        return hum, findings

    def widened(self, later: "Hum") -> "Hum":
        """Return a remedy with the higher thresholds of this one and one learned on later trials."""
        harmonic_limits = np.maximum(self.harmonic_limits, later.harmonic_limits)
        return Hum(self.sfreq, np.maximum(self.limits, later.limits), harmonic_limits)

    def find(self, parts: "PowerParts") -> tuple[Tensor, Tensor]:
        """Return a mask (n_trials,) of the trials with hum, and each trial's worst line in ``MAINS``.

        The line is an index (n_trials,), and is meaningful only where the mask is true.
        """
        rest = (parts.total - parts.slow).unsqueeze(2) - parts.lines
        worst_channel = power_ratio(parts.lines, rest).amax(1)
        excess, line = (worst_channel / torch.from_numpy(self.limits)).max(1)
        return excess > 1, line

    def subtract(self, signals: Tensor, line: Tensor) -> Tensor:
        """Subtract the hum, and each harmonic above its threshold, from centred trials.

        ``signals`` has the shape (n_trials, n_channels, n_times), and ``line`` (n_trials,) is each trial's
        index into ``MAINS``, as :meth:`find` returns it.
        """
        signals, frequency = self._without_fundamental(signals, line)
        thresholds, times = torch.from_numpy(self.harmonic_limits), self._times(signals)
        for harmonic in HARMONICS:
            cycles = harmonic * frequency / self.sfreq
            alias = 2 * (cycles - cycles.round()).abs()  # As a fraction of the Nyquist frequency.
            threshold = thresholds[(alias * (len(thresholds) - 1)).round().long()]
            phases = 2 * math.pi * harmonic * frequency[:, None, None] * times
            sinusoids = torch.cat([phases.cos(), phases.sin()], 1)
            coefficients, basis = self._least_squares(signals, sinusoids)
            harmonic_power = (coefficients @ (basis @ basis.mT) * coefficients).sum((1, 2))
            trial_power = _detrended_power(signals, self.sfreq)
            is_strong = power_ratio(harmonic_power, trial_power) > threshold
            # A harmonic that aliases to near 0 Hz cannot be distinguished from drift, and is left alone.
            power_left = power(_centred_and_detrended(sinusoids, self.sfreq)).sum(1)
            is_above_drift = power_left > 0.7 * signals.shape[2]
            if any_or_exporting(is_removed := is_strong & is_above_drift):
                signals = signals.baddbmm(coefficients * is_removed[:, None, None], basis, alpha=-1)
        return signals

    def _learn_harmonic_thresholds(
        self, signals: Tensor, without_trend: Tensor, parts: "PowerParts", labels: TrainingLabels
    ) -> NDArray:
        """Return ``harmonic_limits``: at each frequency, a threshold above the brain's usual power.

        If any training trial has hum, a narrow peak that every class shares is taken for a harmonic, and
        does not raise the threshold. ``without_trend`` is ``signals`` detrended, and ``parts`` is the
        result of :func:`power_parts` for ``signals``.
        """
        has_hum, line = self.find(parts)
        if has_hum.any():
            without_line, _ = self._without_fundamental(signals[has_hum], line[has_hum])
            without_trend = without_trend.index_put((has_hum,), detrended(without_line, self.sfreq))
        # Rescale, so that the values fit the range of float32.
        without_trend = without_trend / parts.total.mean().sqrt().clamp_min(1e-300)
        # Pad to twice the length, so that no line falls between two bins.
        spectra = torch.view_as_real(torch.fft.rfft(without_trend.float(), 2 * signals.shape[2]))
        powers = spectra.square_().sum(1).sum(2).double()
        fractions = power_ratio(2 * powers, powers.sum(1, keepdim=True))
        usual = labels.max_class_quantile(fractions, 0.75)
        if has_hum.any():
            broadband = torch.from_numpy(
                median_filter(fractions.numpy(), (1, LINE_BINS), mode="mirror")
            )
            # A harmonic's frequency varies between trials, by a multiple of the fundamental's variation.
            local_peaks = torch.from_numpy(maximum_filter(fractions.numpy(), (1, LINE_BINS)))
            # Negating twice gives the lowest of the classes' medians.
            in_every_class = (
                -labels.max_class_quantile(-local_peaks, 0.5) if labels.are_known else usual
            )
            usual = torch.maximum(
                labels.max_class_quantile(broadband, 0.75), usual - HEADROOM * in_every_class
            )
        return (HARMONIC_HEADROOM * usual).clamp_min(MIN_HARMONIC_THRESHOLD).numpy()

    def _times(self, signals: Tensor) -> Tensor:
        return torch.arange(signals.shape[2], dtype=signals.dtype) / self.sfreq

    def _without_fundamental(self, signals: Tensor, line: Tensor) -> tuple[Tensor, Tensor]:
        """Return the trials without their line's fundamental, and its frequency (n_trials,) in Hz."""
        n_times, times = signals.shape[2], self._times(signals)
        frequency = self._peak_frequency(detrended(signals, self.sfreq), line)
        phases = 2 * math.pi * frequency[:, None, None] * times
        # Chebyshev polynomials let the amplitude vary slowly, which also absorbs a small frequency error.
        degrees = torch.arange(min(8, 2 + int(n_times / self.sfreq / 2))).unsqueeze(1)
        envelopes = torch.cos(degrees * torch.linspace(-1, 1, n_times, dtype=times.dtype).acos())
        basis = torch.cat([envelopes * phases.cos(), envelopes * phases.sin()], 1)
        return signals.baddbmm(*self._least_squares(signals, basis), alpha=-1), frequency

    def _peak_frequency(self, signals: Tensor, line: Tensor) -> Tensor:
        """Find the strongest frequency (n_trials,) in Hz near each trial's nominal mains frequency.

        The best point of a grid is refined to the vertex of the parabola through it and its two neighbours.
        """
        n_times = signals.shape[-1]
        n_steps = 2 * math.ceil(8 * FREQUENCY_TOLERANCE * max(1.0, n_times / self.sfreq)) + 1
        offsets = torch.linspace(
            -FREQUENCY_TOLERANCE, FREQUENCY_TOLERANCE, n_steps, dtype=signals.dtype
        )
        grid = torch.tensor(MAINS, dtype=signals.dtype).unsqueeze(1) + offsets
        angles = 2 * math.pi * torch.outer(self._times(signals), grid.flatten())
        spectrum = ((signals @ angles.cos()).square() + (signals @ angles.sin()).square()).sum(1)
        is_near = torch.arange(grid.numel()) // n_steps == line.unsqueeze(1)
        best = (spectrum * is_near).argmax(1, keepdim=True)
        around = (best + torch.arange(-1, 2)).clamp(0, grid.numel() - 1)
        below, peak, above = spectrum.gather(1, around).unbind(1)
        curvature = (4 * peak - 2 * (above + below)).clamp_min(1e-300)
        vertex = (above - below) / curvature  # In steps of the grid.
        return grid.flatten()[best[:, 0]] + vertex.clamp(-0.5, 0.5) * (offsets[1] - offsets[0])

    def _least_squares(self, signals: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """Regress the trials on a basis (n_trials, n_basis, n_times), allowing for any mean and trend.

        Returns the coefficients (n_trials, n_channels, n_basis) and the centred basis. Their product is the
        fitted hum.
        """
        regressors = _centred_and_detrended(basis, self.sfreq)
        basis = basis - basis.mean(-1, keepdim=True)
        # At zero and at the Nyquist frequency a sine vanishes; a ridge penalty keeps the system solvable.
        penalty = 1e-5 * basis.shape[-1] * torch.eye(basis.shape[1], dtype=basis.dtype)
        gram = regressors @ regressors.mT + penalty
        return torch.linalg.solve(gram, regressors @ signals.mT).mT, basis


def _detrended_power(signals: Tensor, sfreq: float) -> Tensor:
    """Return the power (n_trials,) of centred trials without their trend, summed over channels."""
    trend = signals @ torch.from_numpy(slow_basis(signals.shape[2], sfreq))
    return (power(signals) - power(trend)).sum(1).clamp_min(0)


def _centred_and_detrended(signals: Tensor, sfreq: float) -> Tensor:
    return detrended(signals - signals.mean(-1, keepdim=True), sfreq)


def aliased_frequency(frequency: float, sfreq: float) -> float:
    """Return the frequency in Hz at which a sinusoid appears after sampling at ``sfreq``."""
    return abs(frequency - sfreq * round(frequency / sfreq))


def _reason_to_keep(
    coefficients: Tensor, neighbour_power: Tensor, fraction: float, labels: TrainingLabels
) -> str:
    """Return why a line may be a stimulus and must be kept, or an empty string if it can be removed.

    Parameters
    ----------
    coefficients : Tensor, shape (n_trials, n_channels, n_basis)
        The projections of the trials onto sinusoids near the line.
    neighbour_power : Tensor, shape (n_trials, n_channels)
        The power at the frequencies on either side of the line.
    fraction : float
        The fraction of the trials in which the line exceeds its threshold.
    labels : TrainingLabels
        The labels of the trials.
    """
    if not labels.are_known:
        is_intermittent = 0 < fraction < MIN_UNLABELLED_FRACTION
        return "it is in some trials only, and may be a stimulus" if is_intermittent else ""
    # A class that is louder at every frequency is no reason to keep the hum, so the line must also
    # correlate with the labels relative to the neighbouring frequencies.
    relative = coefficients / (log_power(neighbour_power) / 2).exp().unsqueeze(2)
    p_value = max(
        labels.association_of_coefficients(features).p_value
        for features in (coefficients, relative)
    )
    if p_value < FALSE_ALARM_RATE:
        return "it goes with the labels"
    if fraction and p_value <= labels.significance_threshold:
        return "the trials are too few to tell it from a stimulus"
    return ""


def _tapered_sinusoids(nominal: float, n_times: int, sfreq: float) -> NDArray:
    """Return Hann-tapered sinusoids (n_times, n_basis) near ``nominal`` Hz, at a trial's resolution."""
    n_steps = math.ceil(FREQUENCY_TOLERANCE * n_times / sfreq)
    frequencies = nominal + np.linspace(-FREQUENCY_TOLERANCE, FREQUENCY_TOLERANCE, 2 * n_steps + 1)
    angles = 2 * np.pi * np.outer(np.arange(n_times) / sfreq, frequencies)
    return np.hanning(n_times)[:, None] * np.hstack([np.cos(angles), np.sin(angles)])


class PowerParts(NamedTuple):
    """Each channel's power: in total, in the trend (``slow``), and in each of the two mains lines."""

    total: Tensor  # (n_trials, n_channels)
    slow: Tensor  # (n_trials, n_channels)
    lines: Tensor  # (n_trials, n_channels, 2)


def power_parts(signals: Tensor, sfreq: float | None) -> PowerParts:
    """Measure the total, trend and line powers of centred trials (n_trials, n_channels, n_times)."""
    basis, membership = map(torch.from_numpy, _joint_basis(signals.shape[2], sfreq))
    parts = (signals @ basis).square() @ membership
    return PowerParts(power(signals), parts[..., 0], parts[..., 1:])


@functools.lru_cache(16)
def _joint_basis(n_times: int, sfreq: float | None) -> tuple[NDArray, NDArray]:
    """Stack the bases of the trend and of each line, so that one product projects onto all three.

    Returns the stacked basis (n_times, n_basis), and a one-hot matrix (n_basis, 3) that assigns each of its
    columns to the trend or to a line. Without ``sfreq``, or in too long a trial, the lines have no columns.
    """
    bases = [slow_basis(n_times, sfreq)]
    if sfreq and n_times <= MAX_SECONDS * sfreq:
        bases += np.hsplit(line_bases(n_times, sfreq), len(MAINS))
    part_of_column = np.repeat(np.arange(len(bases)), [basis.shape[1] for basis in bases])
    return np.hstack(bases), np.eye(1 + len(MAINS))[part_of_column]


@functools.lru_cache(16)
def line_bases(n_times: int, sfreq: float) -> NDArray:
    """Return an orthonormal basis of the sinusoids near each line, side by side: (n_times, 2 * n_basis).

    The bases are orthogonal to the mean and the trend. Columns with a negligible singular value are zero.
    """
    n_basis = 2 * math.ceil(2 * FREQUENCY_TOLERANCE * n_times / sfreq + 1)
    slow, bases = slow_basis(n_times, sfreq), []
    for nominal in MAINS:
        frequencies = nominal + np.linspace(-FREQUENCY_TOLERANCE, FREQUENCY_TOLERANCE, 2 * n_basis)
        angles = 2 * np.pi * np.outer(np.arange(n_times) / sfreq, frequencies)
        sinusoids = np.hstack([np.cos(angles), np.sin(angles)])
        sinusoids -= sinusoids.mean(0) + slow @ (slow.T @ sinusoids)
        basis, singular_values, _ = np.linalg.svd(sinusoids, full_matrices=False)
        bases.append(basis[:, :n_basis] * (singular_values[:n_basis] > 0.05 * n_times**0.5))
    return np.hstack(bases)

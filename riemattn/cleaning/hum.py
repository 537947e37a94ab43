"""Remove mains hum, at the frequency that it has in each trial, with its harmonics and aliases."""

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
from riemattn.cleaning.labels import FALSE_ALARMS, Finding, Labels, log_power
from riemattn.cleaning.tensors import is_needed, power, ratio, typical_amplitudes

MAINS = (50.0, 60.0)  # Hz, the world's two grids.
FREQUENCY_TOLERANCE = 0.6  # Hz; grids stray less, but amplifiers' clocks add to it.
MAX_SECONDS = 64  # In a longer trial the mains wanders too far for one frequency.
HARMONICS = (2, 3, 4, 5)  # Higher ones are weak, and amplifiers filter them out.
HIGHEST_RHYTHM = 30.0  # Hz; an alias below may be the brain's own.
# As the power of a line over that of the rest.
LIMIT = 0.25
LIMIT_AMONG_RHYTHMS = 4.0  # Where the line's alias could be alpha or beta.
HARMONIC_LIMIT = 0.02  # Of a trial's power. A weaker harmonic does no harm.
HARMONIC_HEADROOM = 6.0  # A harmonic has to be so many times as strong as the brain is there.
LINE_BINS = 9  # Bins of the fine spectrum; a pure line fills under half of them.
# The fraction of the trials in which a line has to be, to pass for mains without labels.
ALWAYS = 0.9


@dataclass
class Hum:
    """Removes the hum of a trial in which some channel has too much of it.

    Attributes
    ----------
    sfreq : float
        The sampling rate.
    limits : ndarray of shape (2,)
        On the power of each line over that of the rest; infinite for a line that is signal.
    harmonic_limits : ndarray of shape (n_frequencies,)
        The same for a harmonic, by where it falls between zero and the Nyquist frequency. A
        harmonic goes only from a trial that has the line.
    """

    sfreq: float
    limits: NDArray
    harmonic_limits: NDArray = field(default_factory=lambda: np.full(1, HARMONIC_LIMIT))

    @classmethod
    def learn(
        cls, signals: Tensor, labels: Labels, sfreq: float | None
    ) -> tuple[Self | None, list[Finding]]:
        """Set the limits from centred trials (n_trials, n_channels, n_times), if hum can be told."""
        n_times = signals.shape[-1]
        if not sfreq:
            return None, [Finding("hum", 0.0, True, "the sampling rate is unknown")]
        if not 32 <= n_times <= MAX_SECONDS * sfreq or not has_room_for_trend(n_times, sfreq):
            return None, [
                Finding("hum", 0.0, True, "the trials are too short or too long to fit it")
            ]
        chance = line_bases(n_times, sfreq).shape[1] / len(MAINS) / n_times
        least = [
            LIMIT if alias_of(f, sfreq) > HIGHEST_RHYTHM else LIMIT_AMONG_RHYTHMS for f in MAINS
        ]
        hum = cls(sfreq, np.maximum(least, 10 * chance))
        parts = power_parts(signals, sfreq)
        hums, line = hum.find(parts)
        amplitudes = typical_amplitudes(parts.total)
        fast = detrended(signals, sfreq)
        findings = []
        for index, nominal in enumerate(MAINS):
            fraction = float((hums & (line == index)).double().mean())
            offsets = np.array([0, -1, 1]) * (2 * FREQUENCY_TOLERANCE + 3 * sfreq / n_times)
            sinusoids = np.hstack([_sinusoids(nominal + each, n_times, sfreq) for each in offsets])
            waves, below, above = (fast @ torch.from_numpy(sinusoids) / amplitudes).chunk(3, 2)
            if reason := _reason_to_keep(waves, power(below) + power(above), fraction, labels):
                hum.limits[index] = math.inf
            treated = "it is at the frequency of the mains"
            findings.append(
                Finding(f"hum at {nominal:g} Hz", fraction, bool(reason), reason or treated)
            )
        hum.harmonic_limits = hum._learn_harmonics(signals, fast, parts, labels)
        return hum, findings

    def joined(self, later: "Hum") -> "Hum":
        """Allow what later trials have shown too."""
        harmonic_limits = np.maximum(self.harmonic_limits, later.harmonic_limits)
        return Hum(self.sfreq, np.maximum(self.limits, later.limits), harmonic_limits)

    def find(self, parts: "PowerParts") -> tuple[Tensor, Tensor]:
        """Mark the trials (n_trials,) that hum, and give each one's index into ``MAINS``."""
        rest = (parts.total - parts.slow).unsqueeze(2) - parts.lines
        excess, line = (ratio(parts.lines, rest).amax(1) / torch.from_numpy(self.limits)).max(1)
        return excess > 1, line

    def subtract(self, signals: Tensor, line: Tensor) -> Tensor:
        """Take a line (n_trials,) out of centred trials, with those of its harmonics that show."""
        signals, frequency = self._without_fundamental(signals, line)
        limits, times = torch.from_numpy(self.harmonic_limits), self._times(signals)
        for harmonic in HARMONICS:
            cycles = harmonic * frequency / self.sfreq
            limit = limits[(2 * (cycles - cycles.round()).abs() * (len(limits) - 1)).round().long()]
            phases = 2 * math.pi * harmonic * frequency[:, None, None] * times
            waves = torch.cat([phases.cos(), phases.sin()], 1)
            amplitudes, shapes = self._fitted(signals, waves)
            own = (amplitudes @ (shapes @ shapes.mT) * amplitudes).sum((1, 2))
            is_strong = ratio(own, _fast_power(signals, self.sfreq)) > limit
            # An alias near zero is drift, and cannot be told from any other.
            is_fast = power(_without_trend(waves, self.sfreq)).sum(1) > 0.7 * signals.shape[2]
            if is_needed(is_removed := is_strong & is_fast):
                signals = signals.baddbmm(amplitudes * is_removed[:, None, None], shapes, alpha=-1)
        return signals

    def _learn_harmonics(
        self, signals: Tensor, fast: Tensor, found: "PowerParts", labels: Labels
    ) -> NDArray:
        """Put the limit at each frequency above what the brain has there.

        If the training trials hum, a narrow line that every class has is no sign of the brain.
        ``fast`` is the signals without their trend, and ``found`` the parts of their power.
        """
        hums, line = self.find(found)
        if hums.any():
            without, _ = self._without_fundamental(signals[hums], line[hums])
            fast = fast.index_put((hums,), detrended(without, self.sfreq))
        fast = fast / found.total.mean().sqrt().clamp_min(1e-300)  # Into the range of float32.
        # Twice as fine as the trial resolves, so that no line falls between two bins.
        spectra = torch.view_as_real(torch.fft.rfft(fast.float(), 2 * signals.shape[2]))
        powers = spectra.square_().sum(1).sum(2).double()
        fractions = ratio(2 * powers, powers.sum(1, keepdim=True))
        usual = labels.highest(fractions, 0.75)
        if hums.any():
            broad = torch.from_numpy(
                median_filter(fractions.numpy(), (1, LINE_BINS), mode="mirror")
            )
            # A harmonic strays from trial to trial, by a multiple of what its line does.
            nearby = torch.from_numpy(maximum_filter(fractions.numpy(), (1, LINE_BINS)))
            common = -labels.highest(-nearby, 0.5) if labels.are_known else usual
            usual = torch.maximum(labels.highest(broad, 0.75), usual - HEADROOM * common)
        return (HARMONIC_HEADROOM * usual).clamp_min(HARMONIC_LIMIT).numpy()

    def _times(self, signals: Tensor) -> Tensor:
        return torch.arange(signals.shape[2], dtype=signals.dtype) / self.sfreq

    def _without_fundamental(self, signals: Tensor, line: Tensor) -> tuple[Tensor, Tensor]:
        """Subtract each trial's line, and give its frequency (n_trials,) too."""
        n_times, times = signals.shape[2], self._times(signals)
        frequency = self._frequency(detrended(signals, self.sfreq), line)
        phases = 2 * math.pi * frequency[:, None, None] * times
        # A slowly changing amplitude also takes up a frequency that is a little off.
        degrees = torch.arange(min(8, 2 + int(n_times / self.sfreq / 2))).unsqueeze(1)
        envelopes = torch.cos(degrees * torch.linspace(-1, 1, n_times, dtype=times.dtype).acos())
        shapes = torch.cat([envelopes * phases.cos(), envelopes * phases.sin()], 1)
        return signals.baddbmm(*self._fitted(signals, shapes), alpha=-1), frequency

    def _frequency(self, signals: Tensor, line: Tensor) -> Tensor:
        """Find the strongest frequency (n_trials,) near each trial's nominal one."""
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
        vertex = (above - below) / curvature  # Of a parabola through the three.
        return grid.flatten()[best[:, 0]] + vertex.clamp(-0.5, 0.5) * (offsets[1] - offsets[0])

    def _fitted(self, signals: Tensor, shapes: Tensor) -> tuple[Tensor, Tensor]:
        """Fit shapes (n_trials, n_shapes, n_times) beside any trend: their amplitudes, and them centred."""
        fast, shapes = _without_trend(shapes, self.sfreq), shapes - shapes.mean(-1, keepdim=True)
        # At zero and at the Nyquist frequency a sine vanishes; the ridge keeps that solvable.
        penalty = 1e-5 * shapes.shape[-1] * torch.eye(shapes.shape[1], dtype=shapes.dtype)
        return torch.linalg.solve(fast @ fast.mT + penalty, fast @ signals.mT).mT, shapes


def _fast_power(signals: Tensor, sfreq: float) -> Tensor:
    """Give the power (n_trials,) of centred trials without their trend."""
    trend = signals @ torch.from_numpy(slow_basis(signals.shape[2], sfreq))
    return (power(signals) - power(trend)).sum(1).clamp_min(0)


def _without_trend(shapes: Tensor, sfreq: float) -> Tensor:
    return detrended(shapes - shapes.mean(-1, keepdim=True), sfreq)


def alias_of(frequency: float, sfreq: float) -> float:
    """Give the frequency in Hz at which a line appears after sampling."""
    return abs(frequency - sfreq * round(frequency / sfreq))


def _reason_to_keep(waves: Tensor, rest: Tensor, fraction: float, labels: Labels) -> str:
    """Say why a line may be a stimulus; nothing if it is not.

    Parameters
    ----------
    waves : Tensor, shape (n_trials, n_channels, n_shapes)
        Its amplitudes.
    rest : Tensor, shape (n_trials, n_channels)
        The power at the neighbouring frequencies.
    fraction : float
        Of the trials in which it is above its limit.
    labels : Labels
        Of the trials.
    """
    if not labels.are_known:
        return "it is in some trials only, and may be a stimulus" if 0 < fraction < ALWAYS else ""
    # A class that is louder at every frequency must not protect the mains.
    relative = waves / (log_power(rest) / 2).exp().unsqueeze(2)
    p_value = max(labels.association_of_waves(each).p_value for each in (waves, relative))
    if p_value < FALSE_ALARMS:
        return "it goes with the labels"
    if fraction and p_value <= labels.level_of_doubt:
        return "the trials are too few to tell it from a stimulus"
    return ""


def _sinusoids(nominal: float, n_times: int, sfreq: float) -> NDArray:
    """Give tapered sinusoids (n_times, n_shapes) as finely around a line as a trial resolves."""
    n_steps = math.ceil(FREQUENCY_TOLERANCE * n_times / sfreq)
    frequencies = nominal + np.linspace(-FREQUENCY_TOLERANCE, FREQUENCY_TOLERANCE, 2 * n_steps + 1)
    angles = 2 * np.pi * np.outer(np.arange(n_times) / sfreq, frequencies)
    return np.hanning(n_times)[:, None] * np.hstack([np.cos(angles), np.sin(angles)])


class PowerParts(NamedTuple):
    """The power in each channel of some trials, and the parts of it that may be faults."""

    total: Tensor  # (n_trials, n_channels)
    slow: Tensor  # (n_trials, n_channels)
    lines: Tensor  # (n_trials, n_channels, 2)


def power_parts(signals: Tensor, sfreq: float | None) -> PowerParts:
    """Measure centred trials (n_trials, n_channels, n_times) for drift and hum in one pass."""
    basis, members = map(torch.from_numpy, _joint_basis(signals.shape[2], sfreq))
    parts = (signals @ basis).square() @ members
    return PowerParts(power(signals), parts[..., 0], parts[..., 1:])


@functools.lru_cache(16)
def _joint_basis(n_times: int, sfreq: float | None) -> tuple[NDArray, NDArray]:
    """Join the bases of the trend and of each line, and mark (n_shapes, 3) which is which."""
    bases = [slow_basis(n_times, sfreq)]
    if sfreq and n_times <= MAX_SECONDS * sfreq:
        bases += np.hsplit(line_bases(n_times, sfreq), len(MAINS))
    owners = np.repeat(np.arange(len(bases)), [basis.shape[1] for basis in bases])
    return np.hstack(bases), np.eye(1 + len(MAINS))[owners]


@functools.lru_cache(16)
def line_bases(n_times: int, sfreq: float) -> NDArray:
    """Give for each line an orthonormal basis of the sinusoids near it: (n_times, 2 n_shapes)."""
    n_shapes = 2 * math.ceil(2 * FREQUENCY_TOLERANCE * n_times / sfreq + 1)
    slow, bases = slow_basis(n_times, sfreq), []
    for nominal in MAINS:
        frequencies = nominal + np.linspace(-FREQUENCY_TOLERANCE, FREQUENCY_TOLERANCE, 2 * n_shapes)
        angles = 2 * np.pi * np.outer(np.arange(n_times) / sfreq, frequencies)
        waves = np.hstack([np.cos(angles), np.sin(angles)])
        waves -= waves.mean(0) + slow @ (slow.T @ waves)
        basis, sizes, _ = np.linalg.svd(waves, full_matrices=False)
        bases.append(basis[:, :n_shapes] * (sizes[:n_shapes] > 0.05 * n_times**0.5))
    return np.hstack(bases)

"""Remove mains hum, at the frequency that it has in each trial, with its harmonics and aliases."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.drift import detrended, slow_basis
from riemattn.cleaning.evidence import power, ratio, tells_labels, where_needed

MAINS = (50.0, 60.0)
TOLERANCE = 0.6  # Hz; grids stray less, but amplifiers' clocks add to it.
MAX_SECONDS = 64
HARMONICS = (2, 3, 4, 5)
HIGHEST_RHYTHM = 30.0  # Hz; an alias below may be the brain's own.
# As the power of a line over that of the rest.
LIMIT, LIMIT_AMONG_RHYTHMS, HARMONIC_LIMIT = 0.25, 4.0, 0.02


@dataclass
class Hum:
    """Removes the hum of a trial in which a channel has ``limits`` (2,) times more of it than else."""

    sfreq: float
    limits: NDArray

    @classmethod
    def learn(cls, signals: Tensor, design: Tensor, sfreq: float | None) -> Self | None:
        """Set the limits from centred trials (n_trials, n_channels, n_times), if hum can be told."""
        n_times = signals.shape[-1]
        if not sfreq or not 32 <= n_times <= MAX_SECONDS * sfreq:
            return None
        if 4 * slow_basis(n_times, sfreq).shape[1] > n_times:
            return None
        chance = line_bases(n_times, sfreq).shape[1] / len(MAINS) / n_times
        least = [LIMIT if _alias(f, sfreq) > HIGHEST_RHYTHM else LIMIT_AMONG_RHYTHMS for f in MAINS]
        hum = cls(sfreq, np.maximum(least, 10 * chance))
        cleaned, hums = hum.remove(signals)
        if hums.any() and _is_stimulus(signals - cleaned, design):
            hum.limits = np.maximum(hum.limits, 3 * hum._excess(signals).amax(0).numpy())
        return hum

    def remove(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        """Treat centred trials (n_trials, n_channels, n_times), and mark (n_trials,) those changed."""
        excess, line = (self._excess(signals) / torch.from_numpy(self.limits)).max(1)
        return where_needed(hums := excess > 1, self._subtract, signals, line), hums

    def _excess(self, signals: Tensor) -> Tensor:
        """Measure each line (n_trials, 2) against all that is neither it nor a trend."""
        n_times = signals.shape[-1]
        lines = signals @ torch.from_numpy(line_bases(n_times, self.sfreq))
        lines = power(lines.unflatten(-1, (len(MAINS), -1)))
        fast = power(signals) - power(signals @ torch.from_numpy(slow_basis(n_times, self.sfreq)))
        return ratio(lines, fast.unsqueeze(-1) - lines).amax(1)

    def _subtract(self, signals: Tensor, line: Tensor) -> Tensor:
        n_times, fast = signals.shape[-1], detrended(signals, self.sfreq)
        times = torch.arange(n_times, dtype=signals.dtype) / self.sfreq
        phases = 2 * math.pi * self._frequency(fast, line)[:, None, None] * times
        # A slowly changing amplitude also takes up a frequency that is a little off.
        degrees = torch.arange(min(8, 2 + int(n_times / self.sfreq / 2))).unsqueeze(1)
        envelopes = torch.cos(degrees * torch.linspace(-1, 1, n_times, dtype=times.dtype).acos())
        shapes = torch.cat([envelopes * phases.cos(), envelopes * phases.sin()], 1)
        signals = signals - self._fitted(signals, shapes)
        for angles in (harmonic * phases for harmonic in HARMONICS):
            overtone = self._fitted(signals, waves := torch.cat([angles.cos(), angles.sin()], 1))
            rest = power(detrended(signals, self.sfreq)).sum(1)
            is_strong = power(overtone).sum(1) > HARMONIC_LIMIT * rest
            # An alias near zero is drift, and cannot be told from any other.
            is_fast = power(_without_trend(waves, self.sfreq)).sum(1) > 0.7 * n_times
            signals = signals - overtone * (is_strong & is_fast)[:, None, None]
        return signals

    def _frequency(self, signals: Tensor, line: Tensor) -> Tensor:
        """Find the strongest frequency (n_trials,) near each trial's nominal one."""
        n_times = signals.shape[-1]
        n_steps = 2 * math.ceil(8 * TOLERANCE * max(1.0, n_times / self.sfreq)) + 1
        offsets = torch.linspace(-TOLERANCE, TOLERANCE, n_steps, dtype=signals.dtype)
        grid = torch.tensor(MAINS, dtype=signals.dtype).unsqueeze(1) + offsets
        times = torch.arange(n_times, dtype=signals.dtype) / self.sfreq
        angles = 2 * math.pi * torch.outer(times, grid.flatten())
        spectrum = ((signals @ angles.cos()).square() + (signals @ angles.sin()).square()).sum(1)
        is_near = torch.arange(grid.numel()) // n_steps == line.unsqueeze(1)
        best = (spectrum * is_near).argmax(1, keepdim=True)
        around = (best + torch.arange(-1, 2)).clamp(0, grid.numel() - 1)
        below, peak, above = spectrum.gather(1, around).unbind(1)
        curvature = (4 * peak - 2 * (above + below)).clamp_min(1e-300)
        vertex = (above - below) / curvature  # Of a parabola through the three.
        return grid.flatten()[best[:, 0]] + vertex.clamp(-0.5, 0.5) * (offsets[1] - offsets[0])

    def _fitted(self, signals: Tensor, shapes: Tensor) -> Tensor:
        """Give the least-squares fit of shapes (n_trials, n_shapes, n_times), beside any trend."""
        fast, shapes = _without_trend(shapes, self.sfreq), shapes - shapes.mean(-1, keepdim=True)
        # At zero and at the Nyquist frequency a sine vanishes; the ridge keeps that solvable.
        penalty = 1e-5 * shapes.shape[-1] * torch.eye(shapes.shape[1], dtype=shapes.dtype)
        return torch.linalg.solve(fast @ fast.mT + penalty, fast @ signals.mT).mT @ shapes


def _without_trend(shapes: Tensor, sfreq: float) -> Tensor:
    return detrended(shapes - shapes.mean(-1, keepdim=True), sfreq)


def _alias(frequency: float, sfreq: float) -> float:
    return abs(frequency - sfreq * round(frequency / sfreq))


def _is_stimulus(removed: Tensor, design: Tensor) -> bool:
    """Tell whether the waveform, the spectrum or the topography of a supposed hum tells the labels."""
    spectra = torch.fft.rfft(removed, 4 * removed.shape[-1]).abs().square().sum(1)
    levels = (each.add(0.01 * each.mean()).log() for each in (spectra, power(removed)))
    return any(tells_labels(each, design) for each in (removed, *levels))


@functools.lru_cache(16)
def line_bases(n_times: int, sfreq: float) -> NDArray:
    """Give for each line an orthonormal basis of the sinusoids near it: (n_times, 2 n_shapes)."""
    n_shapes = 2 * math.ceil(2 * TOLERANCE * n_times / sfreq + 1)
    slow, bases = slow_basis(n_times, sfreq), []
    for nominal in MAINS:
        frequencies = nominal + np.linspace(-TOLERANCE, TOLERANCE, 2 * n_shapes)
        angles = 2 * np.pi * np.outer(np.arange(n_times) / sfreq, frequencies)
        waves = np.hstack([np.cos(angles), np.sin(angles)])
        waves -= waves.mean(0) + slow @ (slow.T @ waves)
        basis, sizes, _ = np.linalg.svd(waves, full_matrices=False)
        bases.append(basis[:, :n_shapes] * (sizes[:n_shapes] > 0.05 * n_times**0.5))
    return np.hstack(bases)

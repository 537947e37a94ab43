"""The noise, rhythms and channel mixing from which the simulators of this package build EEG."""

import numpy as np
from numpy.typing import NDArray

MICROVOLT = 1e-6


def background(rng: np.random.Generator, shape: tuple[int, ...], sfreq: float) -> NDArray:
    """Draw noise (..., n_times) of unit variance whose power falls as 1/f above 1 Hz."""
    frequencies = np.fft.rfftfreq(shape[-1], 1 / sfreq)
    return _shaped_noise(rng, shape, np.maximum(frequencies, 1) ** -0.5)


def rhythm(
    rng: np.random.Generator, shape: tuple[int, ...], sfreq: float, frequency: float
) -> NDArray:
    """Draw an oscillation (..., n_times) of unit variance and random phase, about 2 Hz wide."""
    squared_distances = (np.fft.rfftfreq(shape[-1], 1 / sfreq) - frequency) ** 2
    # A Gaussian peak, scaled to 1 at the nearest frequency bin so that it cannot underflow to zero.
    return _shaped_noise(rng, shape, np.exp((squared_distances.min() - squared_distances) / 2))


def mixing(rng: np.random.Generator, n_channels: int, strength: float) -> NDArray:
    """Draw a matrix (n_channels, n_channels) by which each source leaks into the other channels.

    It is the identity plus Gaussian entries with a standard deviation of ``strength / sqrt(n_channels)``.
    """
    return (
        np.eye(n_channels)
        + strength * rng.standard_normal((n_channels, n_channels)) / n_channels**0.5
    )


def _shaped_noise(rng: np.random.Generator, shape: tuple[int, ...], amplitudes: NDArray) -> NDArray:
    """Draw Gaussian noise of unit mean square whose spectrum has ``amplitudes`` (n_frequencies,)."""
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(shape)) * amplitudes, shape[-1])
    return noise / np.sqrt(np.mean(noise**2, axis=-1, keepdims=True))

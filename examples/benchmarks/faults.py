"""What happens to recordings outside the laboratory. Sizes are multiples of the signal's amplitude."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

# The estimators' settings that treat these faults.
REMEDIES = ["remove_drift", "remove_hum", "repair_channels", "mute_bursts"]


def flat(X: np.ndarray, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    """Let one electrode read a constant, with a trace of amplifier noise."""
    spoilt = X.copy()
    spoilt[_in_turn(X, rng)] = X.std() * (3 + 0.002 * rng.standard_normal((len(X), X.shape[2])))
    return spoilt


def wild(X: np.ndarray, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    """Add to one electrode smooth noise, eight times the signal."""
    noise = gaussian_filter1d(rng.standard_normal((len(X), X.shape[2])), 0.8)
    spoilt = X.copy()
    spoilt[_in_turn(X, rng)] += 8 * X.std() * noise / noise.std()
    return spoilt


def drift(X: np.ndarray, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    """Add to each channel three waves below 0.25 Hz, which are ten times the signal within a trial."""
    shape, times = (3, *X.shape[:2], 1), np.arange(X.shape[2]) / sfreq
    waves = np.sin(2 * np.pi * (rng.uniform(0.02, 0.25, shape) * times + rng.random(shape))).sum(0)
    return X + 10 * X.std() * waves / waves.std(2).mean()


def hum(X: np.ndarray, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    """Add hum of five times the signal, up to 0.3 Hz off 50 Hz, that swells and has two harmonics."""
    times, each_trial = np.arange(X.shape[2]) / sfreq, (len(X), 1, 1)
    phase = 2 * np.pi * ((50 + rng.uniform(-0.3, 0.3, each_trial)) * times + rng.random(each_trial))
    phase = phase + rng.uniform(0, 1, (X.shape[1], 1))
    swell = 1 + 0.1 * np.sin(2 * np.pi * (0.2 * times + rng.random(each_trial)))
    waves = swell * (np.sin(phase) + 0.1 * np.sin(2 * phase) + 0.2 * np.sin(3 * phase))
    return X + 5 * X.std() * rng.lognormal(0, 0.5, (X.shape[1], 1)) * waves


def bursts(X: np.ndarray, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    """Give half of the trials a twentieth to a fifth of muscle noise, three to eight times the signal."""
    spoilt, (_, n_channels, n_times) = X.copy(), X.shape
    for trial in rng.permutation(len(X))[::2]:
        length = round(rng.uniform(0.05, 0.2) * n_times)
        noise = rng.standard_normal((n_channels, 2)) @ rng.standard_normal((2, length))
        start, size = rng.integers(n_times - length), rng.uniform(3, 8)
        spoilt[trial, :, start : start + length] += size * X.std() * noise / noise.std()
    return spoilt


def _in_turn(X: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Index one channel of each trial, so that all are tried equally often."""
    return np.arange(len(X)), rng.permutation(len(X)) % X.shape[1]


AT_PREDICTION = {"flat": flat, "wild": wild}
THROUGHOUT = {"drift": drift, "hum": hum, "bursts": bursts}
TASKS = ("ssvep-exo", "p300-speller", "physionet-motor")

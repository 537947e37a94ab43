"""The public ``make_nights``, which simulates scored sleep epochs. ``make_raw("sleep")`` calls it too."""

import numpy as np
from numpy.typing import NDArray

from riemattn.datasets.signals import MICROVOLT, background, mixing, rhythm
from riemattn.inputs.rules import integer, real

STAGES = np.array(["W", "N1", "N2", "N3", "REM"])
# The probability of going from the stage of a row to the stage of a column, in the order of STAGES.
_TRANSITIONS = np.array(
    [
        [0.90, 0.10, 0.00, 0.00, 0.00],
        [0.04, 0.80, 0.16, 0.00, 0.00],
        [0.01, 0.01, 0.92, 0.03, 0.03],
        [0.00, 0.00, 0.06, 0.94, 0.00],
        [0.03, 0.02, 0.01, 0.00, 0.94],
    ]
)
# By frequency in Hz, the amplitude of each rhythm in each stage, relative to the background.
_RHYTHMS = {
    1.5: [0.3, 0.4, 0.8, 2.0, 0.3],  # slow waves
    6.0: [0.2, 0.7, 0.5, 0.4, 0.7],  # theta
    10.0: [1.0, 0.4, 0.2, 0.1, 0.3],  # alpha
    13.5: [0.1, 0.1, 0.6, 0.3, 0.1],  # spindles
    21.0: [0.5, 0.2, 0.1, 0.1, 0.4],  # beta
}
# The standard deviation of the log amplitudes, both from epoch to epoch and from night to night.
_VARIABILITY = 0.45


def make_nights(
    n_nights: int = 4,
    n_epochs: int = 240,
    n_channels: int = 4,
    *,
    sfreq: float = 100.0,
    duration: float = 30.0,
    random_state: int | None = None,
) -> tuple[NDArray, NDArray, NDArray]:
    """Simulate nights whose stages follow a Markov chain and set the strength of five rhythms.

    The strengths vary from epoch to epoch, so a model gains from reading the neighbouring epochs. Each
    night has its own strengths, mixing of the channels and gain, so a model also gains from whitening
    each night. This is not a realistic model of sleep.

    Parameters
    ----------
    n_nights : int, default=4
        The number of nights.
    n_epochs : int, default=240
        The number of epochs in each night; 960 epochs of 30 s make eight hours.
    n_channels : int, default=4
        The number of channels.
    sfreq : float, default=100
        The sampling rate in Hz, at least 50.
    duration : float, default=30
        Seconds in an epoch.
    random_state : int, optional
        The seed.

    Returns
    -------
    X : ndarray of shape (n_nights * n_epochs, n_channels, n_times)
        The epochs in time order, in volts, as float32.
    y : ndarray of shape (n_nights * n_epochs,)
        "W", "N1", "N2", "N3" or "REM".
    recording : ndarray of shape (n_nights * n_epochs,)
        The night of each epoch, numbered from 0.

    See Also
    --------
    make_raw : A night as a continuous recording.

    Examples
    --------
    >>> from riemattn.datasets import make_nights
    >>> make_nights(n_nights=2, n_epochs=5)[0].shape
    (10, 4, 3000)
    """
    sizes = {"n_nights": n_nights, "n_epochs": n_epochs, "n_channels": n_channels}
    for name, size in sizes.items():
        integer(1).check(name, size)
    real(50).check("sfreq", sfreq)
    real(1).check("duration", duration)
    rng, n_times = np.random.default_rng(random_state), round(sfreq * duration)
    X = np.empty((n_nights, n_epochs, n_channels, n_times), np.float32)
    stages = np.array([_hypnogram(rng, n_epochs) for _ in range(n_nights)])
    for night, hypnogram in zip(X, stages, strict=True):
        sources = background(rng, night.shape, sfreq)
        for index, (frequency, strengths) in enumerate(_RHYTHMS.items()):
            log_gains = rng.normal(0, _VARIABILITY, n_epochs) + rng.normal(0, _VARIABILITY)
            amplitudes = np.take(strengths, hypnogram) * np.exp(log_gains)
            oscillation = rhythm(rng, (n_epochs, n_times), sfreq, frequency)
            sources[:, index % n_channels] += amplitudes[:, None] * oscillation
        night[:] = rng.uniform(10, 40) * MICROVOLT * mixing(rng, n_channels, 0.6) @ sources
    return (
        X.reshape(-1, n_channels, n_times),
        STAGES[stages.ravel()],
        np.repeat(np.arange(n_nights), n_epochs),
    )


def _hypnogram(rng: np.random.Generator, n_epochs: int) -> list[int]:
    """Draw the stages of one night from the Markov chain, as indices into ``STAGES``, starting awake."""
    stages = [0]
    while len(stages) < n_epochs:
        stages.append(int(rng.choice(len(STAGES), p=_TRANSITIONS[stages[-1]])))
    return stages

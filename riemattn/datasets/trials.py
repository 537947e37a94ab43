"""The public ``make_trials``, which simulates labelled trials whose classes differ in band power."""

import numpy as np
from numpy.typing import NDArray

from riemattn.datasets.signals import MICROVOLT, background, mixing, rhythm
from riemattn.inputs.rules import POSITIVE, integer, real


def make_trials(
    n_trials: int = 120,
    n_channels: int = 8,
    n_times: int = 256,
    *,
    sfreq: float = 128.0,
    n_classes: int = 2,
    snr: float = 0.7,
    random_state: int | None = None,
) -> tuple[NDArray, NDArray]:
    """Simulate trials in which each class adds its own rhythm to 1/f noise.

    Class ``k`` has a rhythm at ``10 + 3 k`` Hz that is strongest in channel ``k``, modulo the
    number of channels. Its phase is random, as in motor imagery.

    Parameters
    ----------
    n_trials, n_channels, n_times : int, default=120, 8 and 256
        The shape of the result.
    sfreq : float, default=128
        The sampling rate in Hz.
    n_classes : int, default=2
        The number of classes, which are of equal size.
    snr : float, default=0.7
        The ratio of the rhythm's amplitude to that of the noise.
    random_state : int, optional
        The seed.

    Returns
    -------
    X : ndarray of shape (n_trials, n_channels, n_times)
        The trials, in volts.
    y : ndarray of shape (n_trials,)
        The classes, numbered from 0, in random order.

    See Also
    --------
    make_raw : Continuous recordings of several paradigms.

    Examples
    --------
    >>> from riemattn.datasets import make_trials
    >>> make_trials(n_trials=10)[0].shape
    (10, 8, 256)
    """
    sizes = {
        "n_trials": n_trials,
        "n_channels": n_channels,
        "n_times": n_times,
        "n_classes": n_classes,
    }
    for name, size in sizes.items():
        integer(1).check(name, size)
    POSITIVE.check("sfreq", sfreq)
    real(0).check("snr", snr)
    if (highest := 10 + 3 * (n_classes - 1)) >= sfreq / 2:
        raise ValueError(
            f"The last class's rhythm, {highest} Hz, needs an `sfreq` above {2 * highest} Hz."
        )
    rng = np.random.default_rng(random_state)
    y = rng.permutation(np.arange(n_trials) % n_classes)
    sources = background(rng, (n_trials, n_channels, n_times), sfreq)
    for label in range(n_classes):
        shape = (int(np.sum(y == label)), n_times)
        sources[y == label, label % n_channels] += snr * rhythm(rng, shape, sfreq, 10 + 3 * label)
    return 10 * MICROVOLT * mixing(rng, n_channels, 0.4) @ sources, y

"""Trials with a rhythm planted in one channel, band and interval, and models fitted to them."""

import functools

import mne
import numpy as np

from tests.estimators.zoo import SFREQ, network_alone

CHANNELS = ["C3", "Cz", "C4", "Fz", "Pz"]
CHANNEL, FREQUENCY, INTERVAL, N_TIMES = 2, 13.5, slice(128, 192), 192
TMIN = -1.0


def planted(seed, n_trials):
    rng, y = np.random.default_rng(seed), np.arange(n_trials) % 2
    X = rng.normal(size=(n_trials, len(CHANNELS), N_TIMES))
    phases = rng.uniform(0, 2 * np.pi, (n_trials // 2, 1))
    X[y == 1, CHANNEL, INTERVAL] += (
        2.5 * np.hanning(64) * np.sin(2 * np.pi * FREQUENCY * np.arange(64) / SFREQ + phases)
    )
    info = mne.create_info(CHANNELS, SFREQ, "eeg").set_montage("easycap-M1")
    return mne.EpochsArray(X, info, tmin=TMIN), y


EPOCHS, LABELS = planted(1, 16)


@functools.cache
def fitted(name, shuffled=False):
    epochs, y = planted(0, 160)
    if shuffled:  # Exactly balanced, so that not even chance ties the labels to the rhythm.
        y = np.arange(len(y)) // 2 % 2
    return network_alone(name, max_epochs=14).fit(epochs, y)

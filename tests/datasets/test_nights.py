import numpy as np
from scipy.signal import periodogram

from riemattn.datasets import make_nights


def test_stages_persist_and_set_the_rhythms():
    X, y, recording = make_nights(3, 300, 2, sfreq=50, duration=4, random_state=0)
    assert (X.shape, np.bincount(recording).tolist()) == ((900, 2, 200), [300] * 3)
    assert set(y) == {"W", "N1", "N2", "N3", "REM"}
    assert np.mean(y[1:] == y[:-1]) > 0.8
    frequencies, power = periodogram(X, 50)
    slow_over_alpha = np.log(
        power[..., frequencies < 3].sum((1, 2)) / power[..., abs(frequencies - 10) < 1].sum((1, 2))
    )
    assert slow_over_alpha[y == "N3"].mean() > slow_over_alpha[y == "W"].mean() + 2

import numpy as np
import pytest
from scipy.signal import periodogram

from riemattn.datasets import make_trials


def test_each_class_has_its_rhythm():
    X, y = make_trials(n_classes=3, snr=2, random_state=0)
    frequencies, power = periodogram(X, 128)
    for label in range(3):
        mean = power[y == label].mean(0)
        channel, peak = np.unravel_index(mean.argmax(), mean.shape)
        assert (channel, frequencies[peak]) == (label, pytest.approx(10 + 3 * label, abs=0.5))
    assert np.array_equal(X, make_trials(n_classes=3, snr=2, random_state=0)[0])


def test_a_rhythm_beyond_nyquist_is_refused():
    with pytest.raises(ValueError, match="sfreq"):
        make_trials(sfreq=20)

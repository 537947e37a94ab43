import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import butter, sosfiltfilt

from riemattn.backend.iir import zero_phase_filter


@given(
    st.integers(1, 70), st.integers(1, 300), st.integers(1, 6), st.sampled_from([0.001, 0.1, 0.8])
)
def test_equals_scipy(n_signals, n_times, order, low):
    sections = butter(order, [low, 1.2 * low], "bandpass", output="sos")
    signals = np.random.default_rng(0).normal(3, 1, (n_signals, n_times))
    expected = sosfiltfilt(sections, signals, padlen=min(6 * order + 3, n_times - 1))
    assert_allclose(zero_phase_filter(sections, signals), expected, atol=1e-9)


def test_a_bank_equals_its_filters_one_by_one():
    bank = np.array([butter(3, [low, 2 * low], "bandpass", output="sos") for low in (0.05, 0.3)])
    signals = np.random.default_rng(0).normal(size=(2, 19, 80))
    expected = [sosfiltfilt(sections, signals, padlen=21) for sections in bank]
    assert_allclose(zero_phase_filter(bank, signals), expected, atol=1e-9)

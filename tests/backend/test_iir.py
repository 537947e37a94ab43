import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import butter, sosfiltfilt

from riemattn.backend.iir import zero_phase


@given(
    st.integers(1, 70), st.integers(1, 300), st.integers(1, 6), st.sampled_from([0.001, 0.1, 0.8])
)
def test_equals_scipy(n_signals, n_times, order, low):
    sections = butter(order, [low, 1.2 * low], "bandpass", output="sos")
    signals = np.random.default_rng(0).normal(3, 1, (n_signals, n_times))
    expected = sosfiltfilt(sections, signals, padlen=min(6 * order + 3, n_times - 1))
    assert_allclose(zero_phase(sections, signals), expected, atol=1e-9)

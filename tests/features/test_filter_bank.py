import numpy as np
import pytest
from numpy.testing import assert_allclose

from riemattn import FilterBank, FilterBankDE

rng = np.random.default_rng(0)


def sinusoid(frequency, sfreq, seconds):
    return np.sin(2 * np.pi * frequency * np.arange(int(sfreq * seconds)) / sfreq)[None, None]


@pytest.mark.parametrize("sfreq", [128, 1000])
def test_a_sinusoid_passes_its_band_unchanged(sfreq):
    signal = sinusoid(11.5, sfreq, 12)
    middle = np.s_[0, 0, 5 * sfreq : 7 * sfreq]
    banded = FilterBank("narrow", sfreq=sfreq).fit_transform(signal)[middle]
    assert_allclose(banded[:, 5], signal[middle], atol=0.01)
    assert np.abs(np.delete(banded, 5, 1)).max() < 0.02


@pytest.mark.parametrize("n_times", [4, 30, 500])
def test_narrow_bands_are_stable_on_short_trials(n_times):
    noise = rng.normal(size=(3, 2, n_times))
    assert np.abs(FilterBank("narrow", sfreq=1000).fit_transform(noise)).max() < 5
    assert np.isfinite(
        FilterBankDE("narrow", sfreq=1000, log_power=True).fit_transform(noise)
    ).all()


@pytest.mark.parametrize("cls", [FilterBank, FilterBankDE])
def test_bands_and_the_sampling_rate(cls):
    noise = rng.normal(size=(2, 2, 64))
    assert [len(cls(sfreq=sfreq).fit(noise).bands_) for sfreq in (250, 100, 20, 5)] == [5, 4, 2, 1]
    with pytest.raises(ValueError, match="31-50 Hz.*Nyquist"):
        cls("rhythms", sfreq=100).fit(noise)
    with pytest.raises(ValueError, match="`sfreq`"):
        cls().fit(noise)
    with pytest.raises(ValueError, match="`bands`"):
        cls([(13, 8)], sfreq=100).fit(noise)


def test_entropy_of_gaussian_noise():
    noise = 3 * rng.normal(size=(50, 1, 1000))
    expected = np.log(2 * np.pi * np.e * 9) / 2
    given = FilterBankDE(sfreq=250).fit_transform(np.stack([noise, noise], -1))
    assert given.mean() == pytest.approx(expected, abs=0.02)
    quarter = FilterBankDE([(30, 61.25)], sfreq=250).fit_transform(noise).mean()
    assert quarter == pytest.approx(expected + np.log(0.25) / 2, abs=0.1)


def test_a_sinusoids_power_lands_in_its_band():
    features = FilterBankDE(sfreq=250, log_power=True, flatten=False).fit_transform(
        2 * sinusoid(10, 250, 4)
    )
    entropy, log_power = np.split(features[0, 3], 2)
    assert entropy[2] == pytest.approx(np.log(2 * np.pi * np.e * 2) / 2, abs=0.01)
    assert_allclose(np.exp(log_power), [0, 0, 2, 0, 0], atol=1e-3)


@pytest.mark.parametrize(("seconds", "n_windows"), [(4, 7), (8, 15), (1.4, 1), (0.3, 1)])
@pytest.mark.parametrize("sfreq", [125, 200])
def test_windows(seconds, n_windows, sfreq):
    noise = rng.normal(size=(2, 3, int(seconds * sfreq)))
    noise[:, 1], noise[0] = 7, 0
    sequence = FilterBankDE(sfreq=sfreq, log_power=True, flatten=False).fit_transform(noise)
    assert sequence.shape == (2, n_windows, 2 * 5 * 3)
    assert np.isfinite(sequence).all()
    assert FilterBankDE(sfreq=sfreq).fit_transform(noise).shape == (2, n_windows * 15)

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from riemattn import Cleaner
from riemattn.cleaning import patched
from riemattn.inspection import signal_quality

pytestmark = pytest.mark.filterwarnings("ignore:The channels")
Y = np.arange(60) % 2


def brain(sfreq=250, seconds=2, seed=0):
    """Eight channels that mix five smooth sources."""
    rng = np.random.default_rng(seed)
    sources = rng.normal(size=(len(Y), 5, int(sfreq * seconds) + 4))
    sources = np.lib.stride_tricks.sliding_window_view(sources, 5, -1).mean(-1)
    X = np.random.default_rng(0).normal(size=(8, 5)) @ sources
    X += 0.03 * rng.normal(size=X.shape)
    return (X - X.mean(-1, keepdims=True)) / X.std()


def cleaned(train, test, sfreq=250, y=Y, **switches):
    cleaner = Cleaner(sfreq, **switches).fit(train, y)
    return cleaner.transform(test), signal_quality(cleaner, test)


def wave(frequency, X, sfreq=250, seed=0):
    phases = np.random.default_rng(seed).uniform(0, 7, (*X.shape[:2], 1))
    return np.sin(2 * np.pi * frequency * np.arange(X.shape[2]) / sfreq + phases)


def error(found, expected):
    return (found - expected).std(-1).mean() / expected.std()


def test_clean_trials_pass_untouched():
    found, quality = cleaned(brain(), test := brain(seed=1))
    assert_array_equal(found, test)
    assert quality.trust.min() == 1
    assert quality.repaired.sum() == quality.doubtful.sum() == 0


@pytest.mark.parametrize("in_training", [False, True])
@pytest.mark.parametrize(
    ("sfreq", "seconds", "mains"), [(250, 2, 50.3), (250, 1, 59.8), (80, 4, 50.1), (320, 8, 49.9)]
)
@pytest.mark.filterwarnings("ignore:Nearly every trial is doubtful")
def test_hum_goes_off_its_nominal_frequency_aliased_and_with_a_harmonic(
    sfreq, seconds, mains, in_training
):
    X = brain(sfreq, seconds)
    spoilt = X + 6 * wave(mains, X, sfreq) + wave(3 * mains, X, sfreq, 1)
    assert error(cleaned(spoilt if in_training else X, spoilt, sfreq)[0], X) < 0.2
    assert error(cleaned(X, spoilt, sfreq, remove_hum=False)[0], X) > 3


@pytest.mark.parametrize("in_training", [False, True])
@pytest.mark.filterwarnings("ignore:Nearly every trial is doubtful")
def test_drift_goes_whatever_its_shape(in_training):
    X = brain(seconds=6)
    spoilt = X + 20 * wave(0.2, X) + 30 * np.exp(-np.arange(1500) / 700)
    assert error(cleaned(spoilt if in_training else X, spoilt)[0], X) < 0.2
    assert error(cleaned(X, spoilt, remove_drift=False)[0], X) > 3


def planted_signals():
    X, times, label = brain(), np.arange(500) / 250, Y[:, None, None]
    yield "slow potential", X + 6 * (2 * label - 1) * (times - 1)
    yield "stimulus at the mains", X + 3 * label * wave(50, X)
    yield "stimuli around the mains", X + 3 * np.where(label, wave(49.6, X), wave(50.4, X))
    yield "strong transient", X * (1 + 9 * label * (abs(times - 1) < 0.1))
    yield "strong power", X * (1 + 9 * label)
    yield "strong channel", X + 10 * label * (np.arange(8) == 2)[:, None] * wave(20, X)


@pytest.mark.parametrize("kind", dict(planted_signals()))
@pytest.mark.filterwarnings("ignore:The amount of .* goes with the labels")
def test_what_tells_the_classes_apart_is_kept(kind):
    X = dict(planted_signals())[kind]
    found, quality = cleaned(X, X)
    assert error(found, X) < 0.01
    assert quality.trust.mean() > 0.99
    if "strong" not in kind:  # With other labels it is a fault.
        assert error(cleaned(X, X, y=np.arange(60) // 2 % 2)[0], X) > 0.2


@pytest.mark.parametrize("fault", ["flat", "wild", "both"])
def test_a_lost_channel_is_rebuilt_in_its_own_trials(fault):
    X = brain(seed=1)
    spoilt, expected = X.copy(), np.zeros((60, 8), bool)
    if fault != "wild":
        spoilt[:20, 1], expected[:20, 1] = 7.0, True
    if fault != "flat":
        spoilt[10:30, 4] += 10 * np.random.default_rng(2).normal(size=(20, 500))
        expected[10:30, 4] = True
    found, quality = cleaned(brain(), spoilt)
    assert_array_equal(quality.repaired, expected)
    assert error(found[expected], X[expected]) < 0.25
    assert not quality.doubtful.any()
    # No direction is left without power, which a logarithm would magnify.
    lowest = [
        np.log(np.linalg.eigvalsh(each[:10] @ each[:10].mT)[:, 0]).mean() for each in (found, X)
    ]
    assert lowest[0] == pytest.approx(lowest[1], abs=1)


def test_a_channel_that_the_others_do_not_explain_is_doubtful():
    X = np.random.default_rng(0).normal(size=(60, 8, 200))
    spoilt = X.copy()
    spoilt[:5, 0] = 0
    assert_array_equal(cleaned(X, spoilt)[1].doubtful, np.arange(60) < 5)


def with_bursts(X, rows):
    X = X.copy()
    X[rows, :, 250:310] += 6 * np.random.default_rng(3).normal(size=X[rows, :, 250:310].shape)
    return X


def test_a_burst_is_muted_even_if_half_of_the_training_trials_have_one():
    X = brain(seed=1)
    found, quality = cleaned(with_bursts(brain(), slice(30)), with_bursts(X, slice(10)))
    assert quality.trust[:10, 16:20].max() < 0.01
    assert (
        quality.trust[10:].min() == quality.trust[:, :15].min() == quality.trust[:, 21:].min() == 1
    )
    assert found[:10, :, 250:310].std(2).max() < 0.01
    assert found[:10].std() == pytest.approx(X[:10].std(), rel=0.05)


def test_a_trial_that_is_noise_throughout_or_dead_is_doubtful():
    X = brain(seed=1)
    X[0], X[1] = 30 * X[0], 0
    quality = cleaned(brain(), X)[1]
    assert quality.trust[:2].max() < 0.01
    assert np.flatnonzero(quality.doubtful).tolist() == [0, 1]


def test_trials_that_are_not_kept_are_treated_again(monkeypatch):
    spoilt = with_bursts(brain(seed=1), slice(0, None, 3))
    expected = cleaned(brain(), spoilt)[0]
    monkeypatch.setattr(patched, "KEPT_BYTES", 0)
    assert_allclose(cleaned(brain(), spoilt)[0], expected, atol=1e-10)


def test_treating_only_the_trials_in_need_equals_treating_all(monkeypatch):
    spoilt = with_bursts(X := brain(seed=1), slice(10))
    spoilt[5:15] += 5 * wave(50, X)[5:15] + 30 * wave(0.1, X)[5:15]
    spoilt[8:20, 3] = 0
    spoilt[20:24] += 30
    spoilt[20:24, :, 100:104] = 0
    expected = cleaned(brain(), spoilt)[0]
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: True)
    assert_allclose(cleaned(brain(), spoilt)[0], expected, atol=1e-8)


@pytest.mark.parametrize("channel", range(8))
def test_noise_is_wild_even_where_the_faintest_bands_go_with_the_labels(channel):
    rng = np.random.default_rng(3)

    def tense(X):
        """Give one class some muscle above 45 Hz on every channel."""
        spectra = np.fft.rfft(rng.normal(size=X.shape))
        spectra[..., :90] = 0
        return X + 0.3 * Y[:, None, None] * np.fft.irfft(spectra)

    train, test = tense(brain()), tense(brain(seed=1))
    test[:, channel] += 10 * test.std() * rng.normal(size=(60, 500))
    assert_array_equal(cleaned(train, test)[1].repaired.mean(0), np.arange(8) == channel)

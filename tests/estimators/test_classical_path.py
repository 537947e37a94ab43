"""The decoders that MAtt, CorAtt and BiMA solve in closed form."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.linalg import logm
from scipy.signal import firwin

from riemattn import MAttClassifier
from riemattn.classical.decoder import DecoderInputs
from riemattn.classical.power import band_covariances, band_covariances_in_chunks
from riemattn.datasets import make_trials
from riemattn.geometry.resampling import downsample
from riemattn.inspection import saliency
from tests.checks import assert_same_function
from tests.estimators.zoo import SFREQ, data, make

TIMES = np.arange(96) / SFREQ


def flicker(n_trials, locked):
    rng, y = np.random.default_rng(0), np.arange(n_trials) % 4
    phases = y if locked else rng.uniform(0, 7, n_trials)
    frequencies = 12 if locked else 9 + 4 * y[:, None]
    waves = np.sin(2 * np.pi * frequencies * TIMES + 1.5 * phases[:, None])
    return rng.normal(size=(n_trials, 4, 96)) + np.array([0.7, 0.7, 0.4, 0])[:, None] * waves[
        :, None
    ], y


def slow_wave(n_trials, n_channels=4):
    X = np.random.default_rng(0).normal(size=(n_trials, n_channels, 96))
    y = np.arange(n_trials) % 2
    X[:, 1] += np.outer(y - 0.5, np.sin(2 * np.pi * TIMES / 1.5))
    return X, y


@pytest.mark.parametrize("model", ["MAtt", "CorAtt", "BiMA"])
@pytest.mark.parametrize(
    ("trials", "decoder"),
    [(flicker(96, True), "templates"), (flicker(96, False), "power"), (slow_wave(96), "waveform")],
)
def test_few_trials_of_any_kind_are_decoded_without_being_told(model, trials, decoder):
    (X, y), classifier = trials, make(f"{model}Classifier", max_epochs=0)
    assert classifier.fit(X[:24], y[:24]).score(X[24:], y[24:]) > 0.85
    assert classifier.model_.decoders.ensemble.weights[decoder] > 0.3


def test_a_brief_weak_wave_is_not_lost_among_the_other_bins():
    X, y = np.random.default_rng(0).normal(size=(1200, 12, 128)), np.arange(1200) % 2
    X[y == 1, :3, 60:64] += 0.5
    classifier = make("MAttClassifier", max_epochs=0).fit(X[:200], y[:200])
    assert classifier.score(X[200:], y[200:]) > 0.72  # The best possible is 0.81.


def test_noise_earns_no_confidence():
    X, y = np.random.default_rng(0).normal(size=(240, 4, 96)), np.arange(240) % 2
    classifier = make("MAttClassifier").fit(X[:40], y[:40])
    assert classifier.predict_proba(X[40:]).max(1).mean() < 0.6


@pytest.mark.filterwarnings("ignore:logm result may be inaccurate")
def test_band_power_is_the_tangent_vector_of_the_filtered_covariance():
    power = make("MAttClassifier").fit(*data()).model_.decoders.ensemble.decoders["power"].double()
    trial = torch.randn(1, 4, 96).double()
    vectors = power(DecoderInputs(trial)).view(len(power.masks), -1)
    weights = np.where(np.eye(4), 1, 2**0.5)
    for band in (0, 5):
        spectrum = np.fft.rfft(trial[0], norm="ortho") * power.masks[band, ::2].numpy()
        W, covariance = power.whitening[band].numpy(), (spectrum @ spectrum.conj().T).real
        expected = logm(W @ covariance @ W.T + power.ridge[band].numpy()) * weights
        assert_allclose(vectors[band], expected[np.triu_indices(4)], atol=1e-5)


@pytest.mark.parametrize("n_bands", [2, 9])
def test_both_orders_of_the_band_covariances(n_bands):
    masks = torch.rand(n_bands, 12).double()
    assert_same_function(
        lambda x: band_covariances(x, masks),
        lambda x: torch.einsum("tiv,bv,tjv->tbij", x, masks, x),
        torch.randn(3, 4, 12).double(),
    )


@pytest.mark.parametrize("n_channels", [2, 5])
def test_the_band_covariances_of_many_trials(n_channels):
    masks, spectra = torch.zeros(3, 12), torch.randn(300, n_channels, 12)
    masks[0, :5], masks[1, [3, 7, 11]] = 1, 0.5
    expected = torch.einsum("tiv,bv,tjv->tbij", spectra, masks, spectra)
    torch.testing.assert_close(band_covariances_in_chunks(spectra, masks), expected)


@pytest.mark.parametrize(("factor", "n_times"), [(2, 64), (3, 100), (8, 257)])
def test_downsampling_is_a_strided_low_pass(factor, n_times):
    taps = torch.tensor(firwin(16 * factor + 1, 0.95 / factor, window=("kaiser", 5)))

    def plain(x):
        padded = torch.nn.functional.pad(x, (8 * factor, 8 * factor), "replicate")
        return padded.unfold(2, len(taps), factor) @ taps

    trials = torch.randn(2, 3, n_times).double()
    assert_same_function(lambda x: downsample(x, factor), plain, trials)


@pytest.mark.parametrize(("frequency", "factor"), [(20, 8), (115, 2)])
def test_the_rate_is_lowered_only_as_far_as_the_classes_allow(frequency, factor):
    rng, y = np.random.default_rng(0), np.arange(80) % 2
    X = make_trials(80, 3, 1000, sfreq=1000, snr=0, random_state=0)[0]
    phases = 2 * np.pi * (frequency * np.arange(1000) / 1000 + rng.random((80, 1)))
    X[:, 1] += 6e-6 * y[:, None] * np.sin(phases)
    classifier = MAttClassifier(sfreq=1000, n_filters=6, max_epochs=1, random_state=0, device="cpu")
    assert classifier.fit(X[:50], y[:50]).score(X[50:], y[50:]) > 0.9
    assert classifier.downsampling_ == factor
    values = saliency(classifier, X[50:54])
    assert values.shape == (2, 3, 1000)
    assert values.mean((0, 2)).argmax() == 1

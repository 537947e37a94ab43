"""Narrow spectral lines of unknown frequency and phase."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from riemattn import ClassicalClassifier, ClassicalRegressor
from riemattn.classical import lines, memory
from riemattn.classical.decoder import DecoderInputs
from riemattn.deployment import export_program
from riemattn.inspection import describe
from tests.classical.test_memory import RAW
from tests.estimators.zoo import SFREQ, data, make

FREQUENCIES = np.array([7.0, 7.5, 13.0])


def flicker(n_trials, n_channels=4, n_times=192, seed=0, amplitudes=0.8):
    """Each trial has its own phase and topography, as if each came from another subject."""
    rng, y = np.random.default_rng(seed), np.arange(n_trials) % 3
    phases = np.outer(FREQUENCIES[y], np.arange(n_times) / SFREQ) + rng.random((n_trials, 1))
    waves = np.reshape(amplitudes, (-1, 1)) * np.sin(2 * np.pi * phases)
    X = rng.normal(size=(n_trials, n_channels, n_times))
    X[:, :4] += rng.normal(size=(n_trials, min(4, n_channels), 1)) * waves[:, None]
    return X, y


def plain_prominence(decoder, trial):
    """The equation, one frequency at a time."""
    found = []
    for channels in decoder.groups:
        by_piece = []
        for samples in decoder.samples:
            spectrum = torch.fft.rfft(trial[channels][:, samples], 2 * len(samples), norm="ortho")
            scatters = [(spectrum[:, bins] @ spectrum[:, bins].mH).real for bins in decoder.bins]
            prominences = []
            for bins, weights in zip(decoder.bins, decoder.neighbours, strict=True):
                noise = sum(weight * each for weight, each in zip(weights, scatters, strict=True))
                noise = noise + lines.NOISE_SHRINKAGE * noise.diag().mean() * torch.eye(len(noise))
                inverse = torch.linalg.inv(noise).to(spectrum.dtype)
                prominences += [(z.conj() @ inverse @ z).real for z in spectrum[:, bins].T]
            by_piece.append(torch.stack(prominences))
        found.append(torch.stack(by_piece).mean(0))
    return (torch.cat(found) + lines.PROMINENCE_FLOOR).log()


@pytest.mark.parametrize(("n_channels", "n_times"), [(1, 64), (4, 192), (11, 300)])
def test_values_and_gradients_follow_the_equation(n_channels, n_times):
    trials = torch.from_numpy(flicker(2, n_channels, n_times)[0])
    decoder = lines.Lines.for_trials(trials, SFREQ).double()
    trials.requires_grad_()
    fast, plain = (
        decoder(DecoderInputs(trials)),
        torch.stack([plain_prominence(decoder, t) for t in trials]),
    )
    torch.testing.assert_close(fast, plain)
    torch.testing.assert_close(*(torch.autograd.grad(f.sin().sum(), trials) for f in (fast, plain)))
    assert set(decoder.groups.flatten().tolist()) == set(range(n_channels))


@pytest.mark.parametrize(("n_channels", "n_times"), [(4, 192), (20, 192), (4, 700)])
def test_the_frequencies_are_found_decoded_and_named(n_channels, n_times):
    model = ClassicalClassifier(sfreq=SFREQ).fit(*flicker(90, n_channels, n_times))
    assert model.decoder_weights_["lines"] > 0.5
    assert model.score(*flicker(90, n_channels, n_times, seed=1)) > 0.9
    description = describe(model)
    assert_allclose(sorted(description.to_dict()["decoders"]["lines"][:3]), FREQUENCIES, atol=0.2)
    assert "spectral lines of most weight lay at" in " ".join(str(description).split())


def test_it_is_saved_and_exported_and_survives_an_average_reference():
    X, y = flicker(60)
    X -= X.mean(1, keepdims=True)
    model = ClassicalClassifier(sfreq=SFREQ, decoders="lines", **RAW).fit(X, y)
    X[0] = 0
    expected = model.predict_proba(X)
    assert np.mean(expected.argmax(1) == y) > 0.9
    assert_allclose(pickle.loads(pickle.dumps(model)).predict_proba(X), expected)
    assert_allclose(export_program(model).module()(torch.from_numpy(X)), expected, atol=1e-4)
    peaks = model.frequencies_[model.frequency_responses_[:3].argmax(1)]
    assert abs(peaks[:, None] - FREQUENCIES).min(1).max() < 0.6


def test_a_regressor_reads_the_strength_of_a_line():
    amplitudes = np.random.default_rng(0).uniform(0, 1, 240)
    X = np.random.default_rng(1).normal(size=(240, 2, 192))
    X[:, 0] += amplitudes[:, None] * np.sin(
        2 * np.pi * 9 * np.arange(192) / SFREQ + X[:, 1, :1] * 9
    )
    model = ClassicalRegressor(sfreq=SFREQ, decoders="lines").fit(X[:160], amplitudes[:160])
    assert model.score(X[160:], amplitudes[160:]) > 0.6


def test_lines_that_only_a_late_class_shows_are_learned(monkeypatch):
    monkeypatch.setattr(memory, "MAX_KEPT_TRIALS", 48)
    X, y = flicker(180)
    model = ClassicalClassifier(sfreq=SFREQ)
    for label in range(3):
        model.partial_fit(X[y == label], y[y == label], classes=range(3))
    assert model.decoder_weights_["lines"] > 0.5
    assert model.score(*flicker(90, seed=1)) > 0.9


@pytest.mark.parametrize("n_times", [16, 192])
def test_without_lines_the_decoder_is_only_tried_on_request(n_times):
    X, y = flicker(60, n_times=n_times, amplitudes=0)
    assert "lines" not in ClassicalClassifier(sfreq=SFREQ).fit(X, y).decoder_weights_
    model = ClassicalClassifier(sfreq=SFREQ, decoders="lines").fit(X, y)
    assert np.isfinite(model.predict_proba(X)).all()


@pytest.mark.parametrize("name", ["MAttClassifier", "CorAttClassifier"])
def test_the_kernel_follows_the_width_of_what_goes_with_the_labels(name):
    assert make(name).fit(*flicker(90, n_times=320)).kernel_size_ == 2 * SFREQ + 1
    assert make(name).fit(*data(90, n_times=320)).kernel_size_ == SFREQ / 2 + 1

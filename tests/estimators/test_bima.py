import numpy as np
import pytest

from riemattn import BiMAClassifier
from tests.estimators.zoo import data, make, network_alone


def test_targets_that_differ_only_in_phase():
    y = np.arange(90) % 3
    X = np.random.default_rng(0).normal(size=(90, 2, 64)) + np.sin(
        np.arange(64) + 2 * y[:, None, None]
    )
    classifier = network_alone("BiMAClassifier", max_epochs=15).fit(X[:60], y[:60])
    assert classifier.score(X[60:], y[60:]) > 0.9


@pytest.mark.parametrize(
    ("sfreq", "n_times", "native", "spectral"),
    [(256, 256, 128, 162), (1000, 4000, 250, 322), (50, 50, 50, 84)],
)
def test_the_streams_adapt_to_the_sampling_rate(sfreq, n_times, native, spectral):
    for n_patches in (None, 48):
        model = make("BiMAClassifier", sfreq=sfreq, max_epochs=0, n_patches=n_patches)
        streams = model.fit(*data(4, 2, n_times)).module_.streams.values()
        lengths = [len(stream[1].positions) for stream in streams]
        assert (
            24 < min(lengths) <= max(lengths) <= 48 if n_patches else lengths == [native, spectral]
        )


@pytest.mark.parametrize("dataset", ["nakanishi", "mamem-ii"])
def test_published_models(dataset):
    classifier = BiMAClassifier.from_paper(dataset, sfreq=250, max_epochs=1).fit(*data(8, 8, 125))
    assert len(classifier.module_.streams.native[1].positions) == 125


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sfreq": None}, "`sfreq`"),
        ({"fmax": 40}, "Nyquist"),
        ({"fmin": 20, "fmax": 10}, "`fmin`"),
        ({"n_heads": 5}, "`n_heads`"),
        ({"resolution": 0.01, "n_patches": None}, "Raise `resolution`"),
        ({"decimation": 90}, "`decimation`"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=message):
        make("BiMAClassifier", **settings).fit(*data())

"""For a class signal of any kind and size, the remedies cost at most 0.03."""

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

from riemattn import ClassicalClassifier, Cleaner, MAttClassifier, MAttRegressor
from riemattn.datasets.signals import background, rhythm
from riemattn.inspection import signal_quality

pytestmark = pytest.mark.filterwarnings("ignore:The channels", "ignore:Nearly every")
OFF = dict.fromkeys(["remove_drift", "remove_hum", "repair_channels", "mute_bursts"], False)
N_TIMES = 256


def bump(rng, times, width):
    centres = rng.uniform(0.25, 0.75, (len(times), 1)) * times.max()
    return np.exp(-(((times - centres) / width) ** 2))


def sine(rng, times, frequency):
    return np.sin(2 * np.pi * (frequency * times + rng.random((len(times), 1))))


# The sampling rate, and the wave (n_trials, n_times) of each kind, given times t and labels y.
KINDS = {
    "spindle": (128, lambda r, t, y: 3 * y * bump(r, t, 0.15) * sine(r, t, 13)),
    "spike": (128, lambda r, t, y: 8 * y * bump(r, t, 0.01)),
    "seizure": (128, lambda r, t, y: 2 * y * (t > r.random((len(t), 1))) * sine(r, t, 3) ** 5),
    "muscle": (256, lambda r, t, y: 2 * y * r.normal(size=t.shape)),
    "twitch": (256, lambda r, t, y: 4 * y * bump(r, t, 0.05) * r.normal(size=t.shape)),
    "gamma": (500, lambda r, t, y: 2 * y * bump(r, t, 0.1) * rhythm(r, t.shape, 500, 110)),
    "rhythm": (128, lambda r, t, y: y * rhythm(r, t.shape, 128, 22)),
    "flicker at the mains": (250, lambda r, t, y: y * sine(r, t, 50)),
    "signed response": (128, lambda r, t, y: 4 * (2 * y - 1) * np.exp(-(((t - 1) / 0.05) ** 2))),
    "slow potential": (128, lambda r, t, y: 2 * (2 * y - 1) * t),
    "haemodynamic": (10, lambda r, t, y: 3 * y * np.exp(-(((t - 10) / 5) ** 2))),
}


def simulate(rng, kind, n_trials, pattern, size):
    (sfreq, wave), y = KINDS[kind], np.arange(n_trials) % 2
    times = np.tile(np.arange(N_TIMES) / sfreq, (n_trials, 1))
    noise = background(rng, (n_trials, len(pattern), N_TIMES), sfreq)
    noise += 0.5 * background(rng, (n_trials, 1, N_TIMES), sfreq)
    return noise + size * pattern[:, None] * wave(rng, times, y[:, None])[:, None], y


def decoder(sfreq, **switches):
    return ClassicalClassifier(sfreq=sfreq, **switches)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("n_trials", "pattern", "size"),
    [(6, [1, 0.6, 0.3, 0], 3), (24, [1], 1), (40, [1, 0, 0, 0, 0, 0], 1), (40, [1, 0.5], 20)],
)
@pytest.mark.filterwarnings("ignore:The amount of .* goes with the labels")
def test_the_remedies_cost_next_to_nothing(kind, n_trials, pattern, size):
    rng, pattern = np.random.default_rng(n_trials), np.array(pattern)
    train = simulate(rng, kind, n_trials, pattern, size)
    on, off = (decoder(KINDS[kind][0], **switches).fit(*train) for switches in ({}, OFF))
    for growth in (1, 3, 10):
        test = simulate(rng, kind, 100, pattern, growth * size)
        assert on.score(*test) >= off.score(*test) - 0.03, growth


@pytest.mark.parametrize("has_labels", [True, False])
@pytest.mark.parametrize("kind", ["spindle", "spike", "seizure", "twitch", "rhythm"])
def test_more_signal_always_gives_more(kind, has_labels):
    pattern = np.array([1, 0, 0, 0])
    X, y = simulate(np.random.default_rng(0), kind, 60, pattern, 1)
    cleaner = Cleaner(KINDS[kind][0]).fit(X, y if has_labels else None)
    sizes = []
    for size in (1, 3, 10, 100):
        trials = simulate(np.random.default_rng(1), kind, 20, pattern, size)[0][1::2]
        sizes.append(cleaner.transform(trials)[:, 0].std(1))
    assert (np.diff(sizes, axis=0) > 0).all()
    assert (sizes[-1] < 0.7 * trials[:, 0].std(1)).all()


def test_a_network_and_a_regressor_follow_a_growing_event():
    rng, pattern = np.random.default_rng(0), np.array([1.0])
    X, y = simulate(rng, "spindle", 80, pattern, 1)
    model = MAttRegressor(sfreq=128, max_epochs=10, random_state=0).fit(X, y)
    answers = [
        model.predict(simulate(rng, "spindle", 40, pattern, size)[0][1::2]) for size in (1, 10)
    ]
    assert answers[1].mean() > answers[0].mean() > 0.7


def test_a_focal_slow_potential_under_common_drift_is_kept():
    rng = np.random.default_rng(0)
    X, y = simulate(rng, "slow potential", 60, np.eye(6)[0], 0.5)
    X += np.cumsum(rng.normal(size=(60, 1, N_TIMES)), 2)
    assert not signal_quality(Cleaner(128).fit(X, y), X).actions.drift_removed.any()
    assert signal_quality(
        Cleaner(128).fit(X, np.arange(60) // 2 % 2), X
    ).actions.drift_removed.all()


@pytest.mark.parametrize("hum_in_training", [0, 3])
@pytest.mark.parametrize("has_labels", [True, False])
def test_alpha_is_not_taken_for_the_alias_of_a_harmonic(hum_in_training, has_labels):
    """At 250 Hz, four times 60 Hz would fold onto 10 Hz."""
    rng, times = np.random.default_rng(0), np.tile(np.arange(500) / 250, (60, 1))
    X = background(rng, (60, 4, 500), 250) + rhythm(rng, (60, 1, 500), 250, 10)
    hum = sine(rng, times, 60)[:, None]
    cleaner = Cleaner(250).fit(X + hum_in_training * hum, np.arange(60) % 2 if has_labels else None)
    before, after = (
        abs(np.fft.rfft(each)[..., 20]).mean() for each in (X, cleaner.transform(X + 3 * hum))
    )
    assert after > 0.85 * before
    assert (cleaner.transform(X + 3 * hum) - X).std() < 0.2


@pytest.mark.parametrize("kind", ["spindle", "flicker at the mains", "slow potential", "muscle"])
@pytest.mark.filterwarnings("ignore:The amount of .* goes with the labels")
def test_a_loud_class_may_come_in_a_later_call(kind):
    rng, pattern = np.random.default_rng(0), np.array([1, 1, 0])
    quiet = simulate(rng, kind, 30, pattern, 0)[0]
    model = MAttClassifier(sfreq=KINDS[kind][0], max_epochs=0, linear_share=1, random_state=0)
    model.partial_fit(quiet, np.zeros(30, int), classes=[0, 1])
    model.partial_fit(*simulate(rng, kind, 40, pattern, 10))
    X, y = simulate(rng, kind, 60, pattern, 10)
    assert model.score(X, y) > 0.95
    assert (model.cleaner_.transform(X) - X)[y == 1].std() < 0.2 * X[y == 1].std()


def test_the_transformer_in_front_does_what_the_model_does_inside():
    rng, pattern = np.random.default_rng(0), np.array([1, 0.5, 0, 0])
    train, (X, _) = (simulate(rng, "rhythm", 40, pattern, 1) for _ in range(2))
    X[:, 3] += 10 * rng.normal(size=X[:, 3].shape)
    pipeline = make_pipeline(Cleaner(128), decoder(128, **OFF)).fit(*train)
    expected = decoder(128).fit(*train).predict_proba(X)
    np.testing.assert_allclose(pipeline.predict_proba(X), expected, atol=0.01)

"""Every row of the papers' tables, as the manual lists them, has its paper's sizes and learns."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.signal import butter, sosfilt
from sklearn.base import is_classifier

from riemattn import EpochSequence, MAttClassifier, SpatioTemporalFusionClassifier
from riemattn.datasets import make_trials
from riemattn.features.bands import causal_band_pass

ROWS = runpy.run_path(Path(__file__).parents[2] / "examples" / "benchmarks" / "rows.py")["ROWS"]
pytestmark = pytest.mark.filterwarnings("ignore:`n_components`=.* exceeds")

# The channels and samples of each dataset, and its classes.
SHAPES = {"bcic-iv-2a": (22, 438), "mamem-ii": (8, 125), "bci-ern": (56, 160)}
FUSION = {"seed": (62, 5, 48), "seed-vig": (17, 25, 11), "bcic-iv-2a": (22, 25, 18)}
FUSION |= {"bcic-iv-2b": (3, 25, 3)}
# The learning rate, batch, epochs and weight decay that the papers or their authors' runs give.
TRAINING = {
    "Context of 13": (1.17e-5, 32, 15, 1e-5),
    "Context of 29": (2.48e-5, 16, 15, 1e-5),
    "Ordinary attention": (1.11e-5, 32, 15, 1e-5),
    "bcic-iv-2a": (5e-4, 128, 350, 0.1),
    "mamem-ii": (5e-3, 64, 180, 0.1),
    ("MAtt", "bci-ern"): (1e-2, 64, 130, 0.1),
    ("CorAtt", "bci-ern"): (1e-3, 32, 130, 0.1),
    "BiMA": (1e-3, 32, 100, 0),
    "SpatioTemporalFusion": (1e-3, 32, 200, 0),
    "SPDTransNet": (5.8e-5, 32, 15, 1e-5),
}
# Spatial and temporal filters, the kernel, the matrices, their rows, and the last layer's inputs.
SIZES = {
    ("MAtt", "bcic-iv-2a"): (22, 20, 12, 3, 18, 513),
    ("MAtt", "mamem-ii"): (125, 15, 36, 7, 12, 546),
    ("MAtt", "bci-ern"): (22, 16, 64, 3, 8, 108),
    ("CorAtt", "bcic-iv-2a"): (22, 20, 12, 3, 20, 570),
    ("CorAtt", "mamem-ii"): (125, 15, 36, 7, 15, 735),
    ("CorAtt", "bci-ern"): (14, 42, 64, 3, 14, 273),
}
NARROW = {"lstm_size": 8, "spatial_size": 32, "width": 36, "hidden_width": 21}
NARROW |= {
    "epoch_layers": 1,
    "context_layers": 1,
    "n_spatial_filters": 4,
    "bands": [[8, 11.5], [11.5, 15]],
}


def rows(*models):
    return pytest.mark.parametrize("name", [n for n, row in ROWS.items() if row.model in models])


def network_of(name, n_channels, n_times, as_input=np.asarray):
    estimator = ROWS[name].estimator(max_epochs=0, validation_fraction=0, device="cpu")
    X = np.random.default_rng(0).normal(size=(2, n_channels, n_times))
    return estimator.set_params(sfreq=estimator.expected_sfreq).fit(as_input(X), [0, 1]).module_


def test_the_tables_are_whole():
    assert len(ROWS) == 4 * 3 + 14 * 3 + 6 * 4 + (6 + 7) + 4


@rows("MAtt", "CorAtt")
def test_sizes_of_matt_and_coratt(name):
    row, (n_channels, n_times) = ROWS[name], SHAPES[ROWS[name].dataset]
    network = network_of(name, n_channels, n_times)
    n_spatial, n_filters, kernel, n_matrices, size, n_inputs = SIZES[row.model, row.dataset]
    if "front_end" in row.arguments:
        size = min(size, n_channels) if row.model == "MAtt" else n_channels
        n_inputs = n_matrices * size * (size + (1 if row.model == "MAtt" else -1)) // 2
        assert network.front_end is None
    else:
        assert network.front_end.temporal.weight.shape == (n_filters, n_spatial, kernel)
    if "attention" in row.arguments:
        n_inputs = n_filters * (
            n_times - (n_times % n_matrices if row.arguments["attention"] else 0)
        )
    elif row.model == "CorAtt":
        assert len(network.blocks) == row.arguments.get("n_blocks", 1)
    assert network.output.in_features == n_inputs


@rows("SpatioTemporalFusion")
def test_sizes_of_the_fusion_model(name):
    n_channels, n_bands, rank = FUSION[ROWS[name].dataset]
    streams, wanted = network_of(name, n_channels, 250).streams, ROWS[name].arguments.get("streams")
    assert list(streams) == ([wanted] if wanted else ["temporal", "spatial"])
    if "temporal" in streams:
        sizes = [(layer.input_size, layer.hidden_size) for layer in streams.temporal.lstms]
        assert sizes == [(2 * n_bands * n_channels, 256), (256, 256), (256, 256)]
    if "spatial" in streams:
        assert streams.spatial[0].weight.shape == (512, n_bands * rank * (rank + 1) // 2)


@rows("BiMA")
def test_sizes_of_bima(name):
    row = ROWS[name]
    network = network_of(name, 8, n_times := round(row.seconds * row.estimator().expected_sfreq))
    lengths = {"native": n_times, "spectral": 162}
    n_inputs = sum(lengths[stream] for stream in network.streams) * (8 if "channel" in name else 16)
    assert sum(head[1].in_features for head in network.heads) == n_inputs
    assert [(head[0].rate, head[4].rate) for head in network.heads[:1]] == [(0, 0.5)]


@rows("SPDTransNet")
def test_sizes_of_spdtransnet(name):
    network, context = (
        network_of(name, 8, 7680, EpochSequence),
        ROWS[name].arguments.get("context", 21),
    )
    assert (network.embed.in_features, *network.epoch_positions.sinusoids.shape) == (45, 210, 351)
    assert len(network.context_positions.sinusoids) == context * {13: 7, 21: 10, 29: 5}[context]
    assert (len(network.within), len(network.across), network.output.in_features) == {
        "Context of 21": (5, 4, 1035),
        "Context of 13": (6, 4, 2016),
        "Context of 29": (5, 5, 253),
        "Ordinary attention": (4, 6, 1035),
    }[ROWS[name].title]
    assert network.within[0].attention.dropout.rate == 0.1


@pytest.mark.parametrize("name", ROWS)
def test_it_has_its_papers_training(name):
    row, estimator = ROWS[name], ROWS[name].estimator()
    keys = row.title, (row.model, row.dataset), row.model, row.dataset
    expected = next(TRAINING[key] for key in keys if key in TRAINING)
    actual = estimator.lr, estimator.batch_size, estimator.max_epochs, estimator.weight_decay
    assert actual == expected


# A variant is the same code on every dataset, so one of its rows stands for the others.
VARIANTS = {(row.model, row.title): name for name, row in ROWS.items()}


@pytest.mark.parametrize("name", VARIANTS.values())
def test_each_variant_learns(name):
    row, estimator = ROWS[name], ROWS[name].estimator(random_state=0, device="cpu")
    X, y = make_trials(48, 3, 112, sfreq=150, snr=4, random_state=0)
    in_turns = np.argsort(y).reshape(2, -1).T.ravel()
    X, y = X[in_turns], y[in_turns]
    if "front_end" in row.arguments:  # Correlations do not show a change of power.
        X[:, 2] += 3 * (y[:, None] - 0.5) * X[:, 0]
    if row.model == "BiMA" or "attention" in row.arguments:  # These need a phase that is locked.
        X[:, 0] += 1e-4 * np.outer(y - 0.5, np.sin(np.arange(112)))
    narrow = {setting: v for setting, v in NARROW.items() if setting in estimator.get_params()}
    narrow |= {"n_components": 3} if row.model == "SpatioTemporalFusion" else {}
    narrow |= {"n_groups": 3} if row.model == "SPDTransNet" else {}
    quick = {
        "max_epochs": 15 if row.title == "Temporal only" else 6,
        "lr": 1e-2,
        "batch_size": 16,
        "validation_fraction": 0,
    }
    quick |= {"max_epochs": 15, "lr": 0.05} if "front_end" in row.arguments else {}
    estimator.set_params(**narrow | quick, sfreq=150, expected_sfreq=None).fit(X[:32], y[:32])
    assert type(estimator.optimizer_) is torch.optim.Adam
    assert estimator.optimizer_.param_groups[0]["weight_decay"] == estimator.weight_decay
    guesses = (
        estimator.predict(X[32:]) if is_classifier(estimator) else estimator.predict(X[32:]) > 0.5
    )
    assert np.mean(guesses == y[32:]) > 0.8
    first, *_, last = estimator.history[:, "train_loss"]
    assert last < 0.95 * first  # A random start can be right by luck.


def test_another_rate_than_the_papers_is_warned_of(recwarn):
    X, y = make_trials(16, 3, 64, random_state=0)
    MAttClassifier.from_paper("bcic-iv-2a", sfreq=128, max_epochs=0).fit(X, y)
    assert not recwarn
    with pytest.warns(UserWarning, match="assume a sampling rate of 128 Hz, and X has 250"):
        MAttClassifier.from_paper("bcic-iv-2a", sfreq=250, max_epochs=0).fit(X, y)


def test_the_fusion_model_spans_its_range_and_takes_references_batch_by_batch():
    X, y = make_trials(24, 3, 250, sfreq=250, random_state=0)
    model = SpatioTemporalFusionClassifier.from_paper(
        "bcic-iv-2b", sfreq=250, max_epochs=1, tsupdate=8
    )
    scaled = model.fit(X, y).preparation_._clean(X.copy())
    assert_allclose([scaled.min(), scaled.max()], [-1, 1])
    by_batch = np.vstack([model.predict_proba(batch) for batch in np.split(X, 3)])
    assert_allclose(model.predict_proba(X), by_batch, atol=1e-5)
    assert abs(model.predict_proba(X[4:12])[:4] - by_batch[4:8]).max() > 1e-4


def test_causal_filters_are_scipys():
    signals = np.random.default_rng(0).normal(size=(2, 3, 200))
    sections = butter(4, [4, 8], "bandpass", fs=100, output="sos")
    expected = sosfilt(sections, signals - signals[..., :1])
    assert_allclose(causal_band_pass(signals, [4, 8], 100, 4), expected, atol=1e-9)

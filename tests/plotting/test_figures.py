import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.metrics import silhouette_score

from riemattn import plotting
from riemattn.inspection import attention_weights
from tests.estimators.zoo import (
    data,
    make,
    published_classifiers,
)
from tests.planted import CHANNEL, EPOCHS, FREQUENCY, LABELS, fitted

pytestmark = pytest.mark.xdist_group("planted")  # So that those models are fitted once.

NAME = "MAttClassifier"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def peak(panel):
    """The coordinates of an image's highest value."""
    image = panel.images[0]
    values, (left, right, bottom, top) = image.get_array(), image.get_extent()
    row, column = (np.array(np.unravel_index(values.argmax(), values.shape)) + 0.5) / values.shape
    return left + column * (right - left), bottom + row * (top - bottom)


def test_heat_maps_show_the_planted_channel_band_and_interval():
    panel = plotting.plot_saliency(fitted(NAME), EPOCHS, LABELS, occlude=True).axes[1]
    time, row = peak(panel)
    assert (panel.get_title(), panel.get_yticklabels()[round(row)].get_text()) == ("1", "C4")
    assert 1 < time < 2
    assert peak(plotting.plot_spectrogram(fitted(NAME), EPOCHS, occlude=True).axes[1]) == (
        pytest.approx(1.5, abs=0.5),
        pytest.approx(FREQUENCY, abs=1),
    )


def test_the_scalp_map_peaks_over_the_planted_electrode():
    figure, axes = plt.subplots(1, 2)
    assert (
        plotting.plot_scalp_maps(fitted(NAME), EPOCHS.get_data(), info=EPOCHS.info, axes=axes)
        is figure
    )
    image, electrodes = axes[0].images[0], axes[0].collections[0].get_offsets()
    (left, right, bottom, top), values = image.get_extent(), image.get_array()
    columns, rows = (
        ((electrodes - [left, bottom]) / [right - left, top - bottom] * len(values)).astype(int).T
    )
    assert (values[rows, columns].argmax(), columns.argmax()) == (CHANNEL, CHANNEL)


@pytest.mark.parametrize("given", [EPOCHS.get_data(), EPOCHS.copy().set_montage(None)])
def test_a_scalp_map_says_how_to_set_positions(given):
    with pytest.raises(ValueError, match="set_montage"):
        plotting.plot_scalp_maps(fitted(NAME), given)


@pytest.mark.parametrize("start", [-1, -0.25, 0.5, 1.25])
def test_a_segment_unlike_the_rest_receives_the_least_attention(start):
    is_loud = (start <= EPOCHS.times) & (EPOCHS.times < start + 0.75)
    epochs = EPOCHS[LABELS == 0].apply_function(lambda signal: signal * (1 + 4 * is_loud))
    bars = plotting.plot_attention(fitted(NAME), epochs).axes[0].patches
    lowest = min(bars, key=lambda bar: bar.get_height())
    assert lowest.get_center()[0] == pytest.approx(start + 0.375, abs=0.05)


@published_classifiers
def test_every_attention_layer_can_be_drawn(name):
    for layer, weights in attention_weights(fitted(name), EPOCHS).items():
        bars = plotting.plot_attention(fitted(name), EPOCHS, layer=layer).axes[0].patches
        assert sum(bar.get_height() for bar in bars) == pytest.approx(
            weights.sum(-1).mean(), abs=1e-4
        )


@pytest.mark.parametrize("shuffled", [False, True])
def test_the_embedding_separates_only_what_was_learned(shuffled):
    panel = plotting.plot_embedding(
        fitted("SpatioTemporalFusionClassifier", shuffled), EPOCHS, LABELS
    ).axes[0]
    points = np.concatenate([each.get_offsets() for each in panel.collections])
    assert (silhouette_score(np.asarray(points), np.sort(LABELS)) > 0.5) != shuffled


def test_learning_curves_and_a_regressors_embedding():
    X, y = data()
    regressor = make("MAttRegressor", validation_fraction=0.2).fit(X, y)
    lines = plotting.plot_learning_curves(regressor).axes[0].lines
    assert [list(line.get_ydata()) for line in lines] == [
        regressor.history[:, key] for key in ("train_loss", "valid_loss")
    ]
    np.testing.assert_allclose(
        plotting.plot_embedding(regressor, X).axes[0].collections[0].get_array(),
        regressor.predict(X),
    )
    with pytest.raises(ValueError, match="1 axes"):
        plotting.plot_learning_curves(regressor, axes=plt.subplots(2)[1])


def test_hypnogram():
    top, bottom = plotting.plot_hypnogram(["N3", "W", "REM"], ["N3", "W", "N1"], duration=1200).axes
    assert [label.get_text() for label in top.get_yticklabels()] == ["W", "REM", "N1", "N3"]
    assert [panel.patches[0].get_data().values.tolist() for panel in (top, bottom)] == [
        [3, 0, 1],
        [3, 0, 2],
    ]
    assert (top.get_title(), top.get_xlim()) == ("Predicted", (0, 1))
    with pytest.raises(ValueError, match="shapes"):
        plotting.plot_hypnogram(["W"], ["W", "W"])

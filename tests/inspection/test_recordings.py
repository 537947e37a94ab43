"""Inspect a model of whole recordings, recording by recording."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from riemattn import ClassicalClassifier, Cleaner, WindowedClassifier, inspection, plotting
from riemattn.datasets import make_raw
from tests.estimators.zoo import SFREQ, as_epochs, data, make

X, y = data(96, 4, 64)
CUT = [part for label in (0, 1) for part in np.split(X[y == label], [6, 16, 30])]
WHOLE, LABELS = [np.hstack(each) for each in CUT], np.repeat(["control", "patient"], 4)


@pytest.fixture(scope="module", params=["bare", "pipeline"])
def model(request):
    inner = make("MAttClassifier")
    inner = inner if request.param == "bare" else make_pipeline(Cleaner(), inner)
    return WindowedClassifier(inner, 1).fit(WHOLE, LABELS)


def test_each_recording_gets_the_results_of_its_windows(model):
    inner = model.estimator_
    expected = [inspection.embed(inner, each).mean(0) for each in CUT]
    assert_allclose(inspection.embed(model, WHOLE), expected, atol=1e-4)
    assert len(inspection.attention_weights(model, WHOLE)["attention"]) == len(WHOLE)
    for quality, windows in zip(inspection.signal_quality(model, WHOLE), CUT, strict=True):
        own = inspection.signal_quality(inner, windows)
        assert_array_equal(quality.trust, own.trust)
        assert_array_equal(quality.actions, own.actions)


def test_saliency_gives_each_window_the_label_of_its_recording(model):
    expected = inspection.saliency(
        model.estimator_, np.concatenate([each[:6] for each in CUT]), LABELS.repeat(6)
    )
    found = inspection.saliency(model, [each[:, : 6 * 64] for each in WHOLE], LABELS)
    assert_allclose(found, expected, rtol=1e-4)


def test_the_plots_take_raws():
    states = ["rest", "arithmetic"] * 2
    raws = [make_raw(state, random_state=k).crop(0, 12) for k, state in enumerate(states)]
    model = WindowedClassifier(make("MAttClassifier", sfreq=None), 1).fit(raws, states)
    assert model.patterns_ is model.estimator_.patterns_
    assert plotting.plot_patterns(model, raws[0].info).axes
    for plot in (plotting.plot_scalp_maps, plotting.plot_saliency, plotting.plot_spectrogram):
        assert [panel.get_title() for panel in plot(model, raws, states).axes[:2]] == sorted(
            states[:2]
        )
    points = plotting.plot_embedding(model, raws, states).axes[0].collections
    assert sum(len(each.get_offsets()) for each in points) == len(raws)


def test_one_warning_names_the_recordings_and_their_channels(model):
    spoilt = [each.copy() for each in WHOLE]
    spoilt[1][0] = spoilt[5][2] = 0
    with pytest.warns(UserWarning, match=r"\[0\] of recording 1.*\[2\] of recording 5") as caught:
        model.predict(spoilt)
    assert len(caught) == 1


@pytest.mark.parametrize("form", [np.asarray, as_epochs])
def test_recordings_that_are_cut_give_what_whole_ones_do(form):
    cut, model = list(map(form, CUT)), WindowedClassifier(ClassicalClassifier(), 1, sfreq=SFREQ)
    expected = model.fit(WHOLE, LABELS).predict_proba(WHOLE)
    assert_allclose(model.fit(cut, LABELS).predict_proba(cut), expected)
    assert cross_val_score(model, cut, LABELS, cv=2).mean() == 1
    times = (
        model.set_params(window=0.75, stride=0.25).fit(cut, LABELS).predict_windows(cut)[0].times
    )
    assert_allclose(times[:4], [0.375, 0.625, 1.375, 1.625])  # None crosses into the next epoch.
    with pytest.raises(ValueError, match="Each epoch lasts 1 s"):
        model.set_params(window=2).fit(cut, LABELS)


def test_the_figure_of_single_trials_refuses_recordings(model):
    with pytest.raises(TypeError, match="single trials.*estimator_"):
        plotting.plot_attention_over_time(model, WHOLE)

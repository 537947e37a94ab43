"""A live decoder is saved, described and exported whole."""

import io
import json

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import sosfilt, sosfilt_zi

from riemattn import ClassicalClassifier, ClassicalRegressor, MAttClassifier
from riemattn.deployment import OnlineDecoder, export_program
from riemattn.inspection import describe
from tests.deployment.test_online import SETTINGS, SIGNAL, Spy, probabilities, session
from tests.estimators.zoo import ONLY_BURSTS, make


@pytest.fixture(scope="module")
def decoder():
    raw = session(0).set_eeg_reference(projection=True)
    raw.annotations.append(1, 0.1, "BAD_blink")
    labels = {"rest": 0, "left": 1, "right": 2}
    settings = SETTINGS | {"band": (2, 20), "certainty": 0.8, "labels": labels, "idle": 0}
    with pytest.warns(UserWarning, match="hardly ever reach"):  # It trains for only two epochs.
        return OnlineDecoder(make("MAttClassifier", **ONLY_BURSTS), **settings).fit(raw)


def saved(model, **options):
    model.save_params(file := io.BytesIO(), **options)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize("use_safetensors", [False, True])
def test_one_file_carries_the_decoder(decoder, use_safetensors):
    options = {"use_safetensors": use_safetensors}
    loaded = OnlineDecoder(MAttClassifier()).load_params(saved(decoder, **options), **options)
    found, expected = loaded.push(SIGNAL), decoder.replay(SIGNAL)
    assert_array_equal(probabilities(found), probabilities(expected))
    assert [each.command for each in found] == [each.command for each in expected]
    assert describe(loaded).to_dict() == describe(decoder).to_dict()
    assert (loaded.labels, loaded.estimator.n_filters) == (decoder.labels, 6)


def test_a_cued_regressor_is_saved_and_described_too():
    decoder = OnlineDecoder(ClassicalRegressor(), 2, None).fit(session(0, names=["0", "1", "-1"]))
    loaded = OnlineDecoder(ClassicalRegressor()).load_params(saved(decoder))
    found, expected = ([d.command for d in each.replay(session(1))] for each in (loaded, decoder))
    assert found == expected
    assert "Each decision read 2 s, from 0 s after a cue." in " ".join(
        str(describe(loaded)).split()
    )


def test_other_files_and_estimators_are_refused_with_the_remedy(decoder):
    with pytest.raises(ValueError, match="holds a MAttClassifier.*from_fitted"):
        OnlineDecoder(MAttClassifier()).load_params(saved(decoder.estimator_))
    with pytest.raises(ValueError, match="OnlineDecoder"):
        MAttClassifier().load_params(saved(decoder))
    with pytest.raises(ValueError, match="holds a MAttClassifier, not a ClassicalClassifier"):
        OnlineDecoder(ClassicalClassifier()).load_params(saved(decoder))
    with pytest.raises(TypeError, match="Pickle the decoder"):
        saved(OnlineDecoder(Spy(), **SETTINGS).fit(session(0, 3)))


def test_the_description_has_the_filter_the_window_and_the_rule(decoder):
    description = describe(decoder)
    text = " ".join(str(description).split())
    for words in [
        "causal Butterworth high-pass at 2 Hz and low-pass at 20 Hz (order 2)",
        "projectors were applied",
        "every 0.5 s, on the last 1 s",
        "other than 0 was commanded",
        "at least 0.8",
        "Of 60 calibration windows, 2 (bad annotation) were left out",
    ]:
        assert words in text
    assert json.loads(json.dumps(description.to_dict()))["live"]["band"] == [2, 20]


@pytest.mark.slow
def test_the_exported_program_and_its_metadata_repeat_the_decoder(decoder):
    program = export_program(decoder)
    metadata = json.loads(bytes(program.state_dict["metadata"]))
    assert metadata["ch_names"] == decoder.ch_names_ == list("0123")
    sections, size = np.array(metadata["filter_sos"]), metadata["n_times"]
    filtered, _ = sosfilt(sections, SIGNAL, zi=sosfilt_zi(sections)[:, None] * SIGNAL[:, :1])
    step = round(metadata["live"]["stride"] * metadata["sfreq"])
    starts = range(0, SIGNAL.shape[1] - size + 1, step)
    windows = torch.from_numpy(np.stack([filtered[:, start : start + size] for start in starts]))
    assert_allclose(program.module()(windows), probabilities(decoder.replay(SIGNAL)), atol=1e-4)

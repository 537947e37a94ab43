import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from torch.testing import assert_close

import riemattn
from riemattn import ClassicalClassifier
from riemattn.datasets import make_trials
from riemattn.deployment import export_program
from tests.estimators.zoo import ONLY_BURSTS, SFREQ, data, make, output

X, y = data(40)
WITHOUT_RIEMATTN = """
import sys, torch
sys.modules["riemattn"] = sys.modules["numba"] = None
program = torch.export.load(sys.argv[1] + "/model.pt2").module()
torch.save(program(torch.load(sys.argv[1] + "/trials.pt")), sys.argv[1] + "/answers.pt")
"""


def dirty(trials, sfreq):
    trials, times = trials.copy(), np.arange(trials.shape[2]) / sfreq
    trials[0, 1] = 0
    trials[1] += 3e-4 * times
    trials[2] += 1e-4 * np.sin(2 * np.pi * 50.1 * times)
    trials[3, :, 20:30] *= 20
    return trials


@pytest.mark.filterwarnings("ignore:The channels")
@pytest.mark.parametrize("name", ["CorAttClassifier", "BiMARegressor"])
@pytest.mark.slow
def test_the_whole_path_gives_the_estimators_answers(name):
    model, others = make(name, **ONLY_BURSTS).fit(X[:24], y[:24]), dirty(X[24:], SFREQ)
    program = export_program(model).module()
    for trials in (others, others[:1]):
        assert_allclose(program(torch.tensor(trials)), output(model, trials), atol=2e-4)


@pytest.mark.filterwarnings("ignore:The channels")
@pytest.mark.slow
def test_it_runs_without_riemattn(tmp_path):
    fast, labels = make_trials(40, 4, 256, sfreq=256, snr=2, random_state=0)
    model = make("MAttClassifier", sfreq=256, phase_locked=True).fit(fast[:24], labels[:24])
    assert model.downsampling_ == 2
    torch.export.save(export_program(model), tmp_path / "model.pt2")
    torch.save(torch.tensor(others := dirty(fast[24:], 256)), tmp_path / "trials.pt")
    subprocess.run([sys.executable, "-c", WITHOUT_RIEMATTN, tmp_path], check=True)
    assert_allclose(torch.load(tmp_path / "answers.pt"), model.predict_proba(others), atol=2e-4)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("MAttClassifier", {"n_components": 4, "ridge": 1e-5}),
        ("CorAttClassifier", {"geometry": "olm", "tangent_map": "lsm"}),
        ("BiMAClassifier", {}),
        ("SpatioTemporalFusionClassifier", {"lstm_regularizer": "batch_norm"}),
        ("SPDTransNetClassifier", {"context": 3}),
    ],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The tensor attributes .*_flat_weights")  # Of torch's own LSTM.
def test_each_network_exports_with_a_free_batch(name, settings):
    model = make(name, **settings).fit(X, y)
    example, *others = (model.get_dataset(X).X.batch(np.arange(n)) for n in (5, 1, 23))
    free = {argument: {0: torch.export.Dim.DYNAMIC} for argument in example}
    program = torch.export.export(model.module_, (), example, dynamic_shapes=free).module()
    for batch in others:
        assert_close(program(**batch), model.module_(**batch), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", ["MAttClassifier", "BiMAClassifier"])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # torch.compile hides this from users.
def test_a_compiled_network_has_the_same_values_and_gradients(name):
    model = make(name, linear_share=0).fit(X, y)
    trials = model.get_dataset(X).X.batch(np.arange(9))["trials"].requires_grad_()
    results = []
    for network in (model.module_, torch.compile(model.module_, backend="aot_eager")):
        results.append(
            [outputs := network(trials), *torch.autograd.grad(outputs[:, 0].sum(), trials)]
        )
    assert_close(*results, atol=1e-4, rtol=1e-3)


def test_what_would_be_left_out_is_refused():
    with pytest.raises(ValueError, match="export the network alone"):
        export_program(make("SPDTransNetClassifier").fit(X, y))
    with pytest.raises(TypeError, match="rest of this Pipeline"):
        export_program(make_pipeline(riemattn.Recenter(), make("MAttClassifier")).fit(X, y))


@pytest.mark.slow
def test_a_trial_that_is_not_finite_gets_nan_and_spares_its_batch():
    trials, labels = make_trials(40, 4, 128, random_state=0)
    model = ClassicalClassifier(sfreq=128, decoders="waveform").fit(trials, labels)
    batch = trials[:3].copy()
    batch[0, 0, 5] = np.nan
    outputs = export_program(model).module()(torch.from_numpy(batch)).numpy()
    assert np.isnan(outputs[0]).all()
    assert_allclose(outputs[1:], model.predict_proba(trials[1:3]), atol=1e-4)

"""Write what this release saves into a new folder: ``python -m tests.saved.pin tests/saved/NAME``."""

import pickle
import sys
from pathlib import Path

import mne
import numpy as np
import torch
from sklearn.pipeline import make_pipeline
from skorch.callbacks import Checkpoint, Freezer, LRScheduler

import riemattn
from riemattn.deployment import OnlineDecoder
from tests.estimators.zoo import SFREQ, as_epochs, data, output
from tests.saved.own import own_network

SMALL = {
    "MAtt": {"n_filters": 4},
    "CorAtt": {"n_filters": 4},
    "BiMA": {"n_filters": 4, "head_width": 4},
    "SpatioTemporalFusion": {"bands": [[4, 11], [11, 15]], "lstm_size": 2, "spatial_size": 2},
    "SPDTransNet": {"width": 6, "hidden_width": 6, "bands": [[8, 14]]},
}
COMMON = {"sfreq": SFREQ, "max_epochs": 6, "random_state": 0, "device": "cpu"}


def estimators():
    for model, small in SMALL.items():
        for task in ("Classifier", "Regressor"):
            yield model + task, getattr(riemattn, model + task)(**COMMON | small)
    callbacks = [LRScheduler("StepLR", step_size=2), Freezer("front_end*")]
    yield "MAttClassifier-callbacks", riemattn.MAttClassifier(**COMMON, callbacks=callbacks)
    yield "MAttClassifier-paper", riemattn.MAttClassifier.from_paper("bcic-iv-2a", **COMMON)
    yield "CorAttClassifier-evoked", riemattn.CorAttClassifier(**COMMON, phase_locked=True)
    yield (
        "CorAttClassifier-banks",
        riemattn.CorAttClassifier(**COMMON, n_filters=3, split="filters"),
    )
    yield (
        "MAttRegressor-euclidean",
        riemattn.MAttRegressor(**COMMON, n_filters=3, attention="euclidean", downsampling=2),
    )
    for model in ("MAtt", "CorAtt"):
        cls = getattr(riemattn, f"{model}Classifier")
        yield f"{model}Classifier-pooled", cls(**COMMON, n_filters=3, pooling="attention")
    authors = {"positions": "sinusoidal", "causal": True, "attention_dropout": 0.1}
    yield (
        "SPDTransNetRegressor-authors",
        riemattn.SPDTransNetRegressor(**COMMON | SMALL["SPDTransNet"] | authors),
    )
    yield "SPDTransNetClassifier-nights", riemattn.SPDTransNetClassifier(**COMMON, hidden_width=6)


def as_input(name, X):
    epochs = as_epochs(X)
    return riemattn.EpochSequence([epochs[:12], epochs[12:]]) if "nights" in name else epochs


def pipelines():
    yield make_pipeline(
        riemattn.FilterBank([[4, 11], [11, 15]], sfreq=SFREQ),
        riemattn.Covariances(),
        riemattn.PCARankReducer(),
        riemattn.Recenter(),
        riemattn.TangentSpace(),
    )
    yield make_pipeline(riemattn.CorrelationMatrices(0.1), riemattn.TangentSpace("olm"))
    yield make_pipeline(riemattn.FilterBankDE(sfreq=SFREQ))


def spoilt(X):
    X = X.copy()
    X[0, 0], X[1, :, 40:48] = 0, 30 * X[1, :, 40:48]
    return X


def calibrated_and_own(X, y):
    aligned = riemattn.MAttClassifier(**COMMON, n_filters=4, align=True)
    aligned.fit(X, y, groups=np.arange(len(X)) // 12)
    yield "aligned", aligned.adapt(X[:12] * [[2], [1]], y[:12])
    yield "decoders", riemattn.ClassicalClassifier(sfreq=SFREQ).fit(X, y)
    rng, labels = np.random.default_rng(0), np.arange(60) % 2
    frequencies, phases = 9 + 4 * labels[:, None, None], rng.random((60, 1, 1))
    cycles = frequencies * np.arange(X.shape[2]) / SFREQ + phases
    flicker = X.std() * (np.sin(2 * np.pi * cycles) + rng.normal(size=(60, *X.shape[1:])))
    lines = riemattn.ClassicalClassifier(sfreq=SFREQ, decoders="lines").fit(flicker, labels)
    assert lines.decoder_weights_["lines"] == 1
    yield "lines", lines
    regressor = riemattn.ClassicalRegressor(sfreq=SFREQ, align=True).fit(X[:16], y[:16])
    regressor.adapt(2 * X[16:20], y[16:20]).trim_for_prediction()
    yield "recalibrated", regressor.adapt(2 * X[20:], y[20:])
    yield "own", riemattn.NetworkClassifier(own_network, **COMMON).fit(X, y)


def running_decoder(X, y):
    seconds = X.shape[2] / SFREQ
    raw = mne.io.RawArray(np.hstack(X), mne.create_info(2, SFREQ, "eeg"))
    raw.set_annotations(mne.Annotations(seconds * np.arange(len(y)), seconds, y.astype(str)))
    decoder = OnlineDecoder(riemattn.ClassicalClassifier(), window=1, stride=0.5).fit(raw)
    decoder.push(X[0], timestamps=100 + np.arange(X.shape[2]) / SFREQ)
    return decoder


class Stop(Checkpoint):
    def on_epoch_end(self, net, **kwargs):
        if len(net.history) <= 3:
            super().on_epoch_end(net, **kwargs)


def main(folder):
    folder.mkdir()
    X, y = data(n_channels=2)
    expected = {"X": X, "y": y}
    for name, estimator in estimators():
        given = as_input(name, X)
        expected[name] = output(estimator.fit(given, y), given)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        estimator.save_params(folder / f"{name}.pt")
        if "callbacks" not in name:
            expected[f"{name}-trained"] = output(estimator.partial_fit(given, y), given)
    fitted = [pipeline.fit(X) for pipeline in pipelines()]
    expected["transformers"] = np.hstack([pipeline.transform(X) for pipeline in fitted])
    chains = [list(pipeline) for pipeline in fitted]  # Without scikit-learn's own version check.
    (folder / "transformers.pickle").write_bytes(pickle.dumps(chains))
    (folder / "sequence.pickle").write_bytes(pickle.dumps(as_input("nights", X)))

    windowed = riemattn.WindowedClassifier(riemattn.MAttClassifier(**COMMON, n_filters=4), 1)
    expected["windowed"] = windowed.fit(list(X), y).predict_proba(list(X))
    (folder / "windowed.pickle").write_bytes(pickle.dumps(windowed))

    many = data(100, n_channels=2)  # Enough for every kind of decoder, with means that vary.
    many = many[0] + many[0].std() * np.random.default_rng(0).normal(size=(100, 2, 1)), many[1]
    parts = {
        "classifier": riemattn.ClassicalClassifier(sfreq=SFREQ).fit(*many).adapt(X[:8], y[:8]),
        "regressor": riemattn.ClassicalRegressor(sfreq=SFREQ).fit(*many),
        "cleaner": riemattn.Cleaner(SFREQ).fit(X, y),
    }
    expected |= {name: output(parts[name], X) for name in ("classifier", "regressor")}
    expected["cleaner"] = parts["cleaner"].transform(spoilt(X))
    (folder / "parts.pickle").write_bytes(pickle.dumps(parts))

    (further := folder / "further").mkdir()
    for name, estimator in calibrated_and_own(X, y):
        expected[name] = output(estimator, X)
        (further / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        estimator.save_params(further / f"{name}.pt")
    (folder / "online.pickle").write_bytes(pickle.dumps(decoder := running_decoder(X, y)))
    expected["online"] = [decision.evidence for decision in decoder.push(X[1])]
    decoder.save_params(folder / "online.params")
    expected["online-loaded"] = [decision.evidence for decision in decoder.replay(X[1])]

    checkpoint = Stop(monitor=None, dirname=str(folder / "checkpoint"))
    whole = riemattn.MAttClassifier(**COMMON, n_filters=4, lr=0.01, callbacks=[checkpoint])
    probabilities = whole.fit(X, y).predict_proba(X)
    np.savez(folder / "checkpoint" / "expected.npz", X=X, y=y, probabilities=probabilities)
    (folder / "network.pickle").write_bytes(pickle.dumps(whole.module_))
    expected["network"] = whole.module_(torch.tensor(X * 1e5).float()).detach()
    np.savez(folder / "expected.npz", **expected)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

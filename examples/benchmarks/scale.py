"""Measure the parts, and how the cost grows with threads, trials and data on disk. On the CPU.

Run it on an idle machine: ``python examples/benchmarks/scale.py [--only eigensolver threads]``.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pyriemann.estimation
import pyriemann.tangentspace
import torch
from measure import in_fresh_process, peak_megabytes, race, use_threads
from references import Reference
from sklearn.pipeline import make_pipeline
from tables import Table

import riemattn
from riemattn import CorAttClassifier, EpochSequence, MAttClassifier, SPDTransNetClassifier
from riemattn.datasets import make_nights, make_raw, make_trials
from riemattn.deployment import OnlineDecoder, OnlineStager
from riemattn.geometry import eigh

published_matt = partial(MAttClassifier.from_paper, "bcic-iv-2a", device="cpu", random_state=0)


def eigensolver() -> str:
    """Our eigensolver beside torch's, on 1152 x 18 x 18 float32 covariances."""
    matrices = torch.tensor(
        riemattn.Covariances().transform(make_trials(1152, 18, 146, random_state=0)[0] * 1e5)
    )
    single = matrices.float()
    ours, theirs = race(lambda: eigh(single), lambda: torch.linalg.eigh(single), repeats=50)

    def log(values: torch.Tensor, vectors: torch.Tensor) -> torch.Tensor:
        return vectors * values.log()[:, None] @ vectors.mT

    exact = log(*torch.linalg.eigh(single.double()))
    errors = [(log(*solve(single)) - exact).norm() for solve in (eigh, torch.linalg.eigh)]
    speed = f"{1e3 * ours:.1f} ms, {theirs / ours:.1f} times as fast"
    return f"{speed}, with {errors[0] / errors[1]:.2f} times the error"


def steps() -> str:
    """CorAtt's published steps beside MAtt's, on 128 x 22 x 438."""
    X, y = make_trials(128, 22, 438, random_state=0)
    options = {"max_epochs": 10, "validation_fraction": 0, "device": "cpu", "random_state": 0}
    variants = {
        name: CorAttClassifier.from_paper("bcic-iv-2a", name, **options)
        for name in ("olm", "lsm", "mix")
    }
    matt, *others = race(
        *(partial(each.fit, X, y) for each in (published_matt(**options), *variants.values())),
        repeats=5,
    )
    return ", ".join(
        f"{name} {each / matt:.2f} times as long"
        for name, each in zip(variants, others, strict=True)
    )


def tangent_space() -> str:
    """Covariances and TangentSpace beside pyriemann's, on 1000 x 64 x 500."""
    X = make_trials(1000, 64, 500, random_state=0)[0]
    ours = make_pipeline(riemattn.Covariances(), riemattn.TangentSpace())
    theirs = make_pipeline(
        pyriemann.estimation.Covariances(), pyriemann.tangentspace.TangentSpace()
    )
    own, other = race(partial(ours.fit_transform, X), partial(theirs.fit_transform, X), repeats=2)
    return f"{own:.1f} s, {other / own:.1f} times as fast"


def threads() -> str:
    """Two threads beside one, for MAtt."""
    X, y = make_trials(256, 22, 438, random_state=0)

    def fit(count: int) -> None:
        use_threads(count)
        published_matt(max_epochs=20).fit(X, y)

    two, one = race(partial(fit, 2), partial(fit, 1), repeats=5)
    return f"{one / two:.2f} times as fast"


def default_fits() -> list[Callable[[int], None]]:
    """Make default fits of MAtt on few and on many channels, which take a number of threads."""

    def fit(X: np.ndarray, y: np.ndarray, count: int) -> None:
        use_threads(count)
        MAttClassifier(sfreq=128, device="cpu", random_state=0).fit(X, y)

    shapes = [(360, 3, 500), (120, 8, 256), (60, 64, 480)]
    return [partial(fit, *make_trials(*shape, random_state=0)) for shape in shapes]


def busy() -> str:
    """Default fits that may use two threads beside those on one, while another process is busy."""
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            times = [race(partial(fit, 2), partial(fit, 1)) for fit in default_fits()]
        finally:
            other.kill()
    return ", ".join(f"{two / one:.2f}" for two, one in times) + " times as long"


def idle() -> str:
    """Default fits beside the same fits made to use two threads, on an idle machine."""

    def forced(fit: Callable[[int], None]) -> None:
        with patch("riemattn.base.network.limit_threads", lambda count: nullcontext()):
            fit(2)

    times = [race(partial(fit, 2), partial(forced, fit)) for fit in default_fits()]
    return ", ".join(f"{chosen / two:.2f}" for chosen, two in times) + " times as long"


def trials() -> str:
    """2,560 trials beside 256, for the same epochs of MAtt."""
    X, y = make_trials(2560, 22, 438, random_state=0)
    estimator = published_matt(max_epochs=5)
    few, many = race(partial(estimator.fit, X[:256], y[:256]), partial(estimator.fit, X, y))
    return f"{many / few:.1f} times as long"


def _growth(estimator: Any, small: tuple, large: tuple) -> str:
    """Compare the time of two fits, and give the memory that each adds to a fresh process."""
    less, more = race(partial(estimator.fit, *small), partial(estimator.fit, *large), repeats=1)
    memory = [in_fresh_process(_added_megabytes, estimator, data) for data in (large, small)]
    return (
        f"{more:.1f} s, {more / less:.1f} times as long; {memory[0]:.0f} MB beside {memory[1]:.0f}"
    )


def _added_megabytes(estimator: Any, data: tuple) -> float:
    use_threads(1)
    before, peak = peak_megabytes(partial(estimator.fit, *data))
    return peak - before


def classical() -> str:
    """ClassicalClassifier on 10,000 trials of 8 x 256 beside 1,000."""
    X, y = make_trials(10_000, random_state=0)
    return _growth(riemattn.ClassicalClassifier(sfreq=128), (X[:1000], y[:1000]), (X, y))


def further_trial() -> str:
    """One further trial in ClassicalClassifier's partial_fit, after 2,000 of 8 x 256 beside 200."""
    X, y = make_trials(2130, random_state=0)

    def seconds_per_call(n_before: int) -> float:
        model = riemattn.ClassicalClassifier(sfreq=128).fit(X[:n_before], y[:n_before])
        started = time.perf_counter()
        for row in range(n_before, n_before + 130):
            model.partial_fit(X[[row]], y[[row]])
        return (time.perf_counter() - started) / 130

    early, late = seconds_per_call(200), seconds_per_call(2000)
    return f"{1e3 * late:.0f} ms on average, {late / early:.1f} times as long"


def pooling() -> str:
    """Two epochs of MAtt's attention pooling on 32 trials of 10 min at 100 Hz, beside 1 min."""
    X, y = make_trials(32, 2, 60_000, sfreq=100, random_state=0)
    estimator = MAttClassifier(sfreq=100, pooling="attention", max_epochs=2, device="cpu")
    return _growth(estimator, (X[..., :6000], y), (X, y))


def start() -> str:
    """The import and a first small fit, beyond importing torch, skorch and MNE."""
    base = "import torch, skorch, mne"
    fit = ", riemattn.datasets as d, riemattn; riemattn.MAttClassifier(max_epochs=1).fit(*d.make_trials())"
    without, with_fit = race(
        *(
            partial(subprocess.run, [sys.executable, "-c", code], check=True)
            for code in (base, base + fit)
        )
    )
    return f"{with_fit - without:.1f} s beyond {without:.1f} s"


def _fit_and_predict(name: str, path: Path, settings: dict) -> str:
    use_threads(1)
    X, y = np.load(path, mmap_mode="r"), np.load(path.with_name("y.npy"))
    X = EpochSequence(X, np.arange(len(X)) // 960) if name == "SPDTransNet" else X
    estimator = getattr(riemattn, f"{name}Classifier")(device="cpu", random_state=0, **settings)
    started = time.perf_counter()
    before, peak = peak_megabytes(
        lambda: estimator.fit(X, y).predict(X[:960] if name == "SPDTransNet" else X)
    )
    return f"{name} {peak:.0f} MB ({before:.0f} before the fit) in {time.perf_counter() - started:.0f} s"


def _on_disk(parts: list, names: list[str], **settings: float) -> str:
    """Write the results of some functions to one file, and fit each model on its memory map."""
    with tempfile.TemporaryDirectory() as folder:
        path, labels, stored = Path(folder, "X.npy"), [], None
        for index, make in enumerate(parts):
            X, y, *_ = make()
            if stored is None:
                stored = np.lib.format.open_memmap(
                    path, "w+", np.float32, (len(parts) * len(X), *X.shape[1:])
                )
            stored[index * len(X) : (index + 1) * len(X)] = X
            labels.append(y)
        del stored
        np.save(path.with_name("y.npy"), np.concatenate(labels))
        return "; ".join(in_fresh_process(_fit_and_predict, name, path, settings) for name in names)


def memory_map() -> str:
    """Private memory for an epoch and a prediction on a 1 GB map of 28,000 x 22 x 438."""
    part = make_trials(1000, 22, 438, random_state=0)
    return _on_disk([lambda: part] * 28, ["MAtt", "CorAtt", "BiMA"], sfreq=128, max_epochs=1)


def long_trials() -> str:
    """Private memory for an epoch of BiMA on 4 s trials at 1 kHz."""
    return _on_disk(
        [partial(make_trials, 128, 64, 4000, sfreq=1000, random_state=0)],
        ["BiMA"],
        sfreq=1000,
        max_epochs=1,
    )


def nights() -> str:
    """Private memory for SPDTransNet's default fit on 20 nights of 8 hours and 8 channels."""
    return _on_disk(
        [partial(make_nights, 1, 960, 8, random_state=seed) for seed in range(20)],
        ["SPDTransNet"],
        sfreq=100,
    )


def shared_encoding() -> str:
    """The published SPDTransNet on 1,000 epochs beside 8 literal windows, scaled up."""
    X, _, _ = make_nights(1, 1000, 8, random_state=0)
    ours = SPDTransNetClassifier.from_paper(
        "mass-ss3", sfreq=100, max_epochs=0, validation_fraction=0, device="cpu"
    )
    sample = EpochSequence(X[:28])[10:18]
    literal = Reference(ours.fit(sample, np.arange(8) % 2)).fit(sample, np.arange(8) % 2)
    windows = literal._inputs(sample, fitting=False)
    (slow,) = race(partial(literal.net.predict_proba, windows), repeats=1)
    started = time.perf_counter()
    ours.predict(EpochSequence(X))
    fast = time.perf_counter() - started
    return f"{fast:.0f} s with the tokens, {slow / 8 * 1000 / fast:.1f} times as fast"


def next_epoch() -> str:
    """The published SPDTransNet's next epoch of a running night beside its whole context."""
    X, _, _ = make_nights(1, 40, 8, sfreq=256, random_state=0)
    model = SPDTransNetClassifier.from_paper(
        "mass-ss3", sfreq=256, max_epochs=0, validation_fraction=0, device="cpu"
    ).fit(EpochSequence(X), np.arange(40) % 2)
    (stager := OnlineStager(model, X)).push(X[:21])
    window = EpochSequence(X[:21])[10:11]
    online, again = race(partial(stager.push, X[21:22]), partial(model.predict, window), repeats=5)
    return f"{online:.2f} s, {online / again:.2f} times as long"


def decision() -> str:
    """One decision of a live default MAtt, on windows of 2 s."""
    raw = make_raw("motor", random_state=0)
    raw.annotations.duration[:] = 3
    decoder = OnlineDecoder(MAttClassifier(device="cpu", random_state=0), 2, 0.25).fit(raw)
    signal, size = raw.get_data(decoder.ch_names_), round(0.25 * decoder.sfreq_)
    seconds = []
    for start in range(0, 400 * size, size):
        started = time.perf_counter()
        if decoder.push(signal[:, start : start + size]):
            seconds.append(time.perf_counter() - started)
    median, rare = 1e3 * np.percentile(seconds, [50, 99])
    return f"{median:.1f} ms on {len(signal)} channels, and {rare:.1f} ms at the 99th percentile"


MEASURES = {
    function.__name__: function
    for function in (
        eigensolver,
        steps,
        tangent_space,
        threads,
        busy,
        idle,
        trials,
        classical,
        further_trial,
        pooling,
        start,
        memory_map,
        long_trials,
        nights,
        shared_encoding,
        next_epoch,
        decision,
    )
}
# The measures that make the manual's table, and that run unless `--only` names others.
IN_MANUAL = [
    "eigensolver",
    "steps",
    "tangent_space",
    "trials",
    "classical",
    "pooling",
    "memory_map",
    "long_trials",
    "next_epoch",
    "decision",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MEASURES, default=IN_MANUAL)
    parser.add_argument("--tables", type=Path, help="a folder to write the table to, as CSV")
    arguments, rows = parser.parse_args(), []
    warnings.filterwarnings("ignore", "These settings assume")
    for name in arguments.only:
        use_threads(1)
        rows.append([MEASURES[name].__doc__.rstrip("."), MEASURES[name]()])
        print(f"{name}: {rows[-1][1]}", flush=True)
    Table("scale", ["Measure", "Result"], rows).save(arguments.tables)

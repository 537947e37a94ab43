"""Time every model at its published size, against spd_learn or the plain equations, in one run.

Run it from a checkout, on an idle machine: ``pip install -e ".[benchmark]"``, then
``python examples/benchmarks/speed.py [--device cuda] [--only MAtt BiMA]``.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from measure import in_fresh_process, peak_megabytes, race, use_threads
from references import Reference
from tables import Table

import riemattn
from riemattn.datasets import make_nights, make_trials

# The estimator, the shape and sampling rate of its data, and the epochs that are timed.
_IMAGERY = (256, 22, 438), 128
CASES = {
    "MAtt": (partial(riemattn.MAttClassifier.from_paper, "bcic-iv-2a"), *_IMAGERY, 20),
    **{
        f"CorAtt-{variant}": (
            partial(riemattn.CorAttClassifier.from_paper, "bcic-iv-2a", variant),
            *_IMAGERY,
            1,
        )
        for variant in ("olm", "lsm", "mix")
    },
    "BiMA": (partial(riemattn.BiMAClassifier.from_paper, "nakanishi"), (256, 8, 256), 256, 3),
    "fusion": (
        partial(riemattn.SpatioTemporalFusionClassifier.from_paper, "bcic-iv-2a"),
        (96, 22, 1000),
        250,
        10,
    ),
    "SPDTransNet": (
        partial(
            riemattn.SPDTransNetClassifier.from_paper,
            "mass-ss3",
            validation_fraction=0,
            batch_size=2,
        ),
        (2, 8, 3000),
        100,
        1,
    ),
}


def prepare(name: str, device: str) -> tuple[Any, Any, np.ndarray]:
    """Make a case's estimator and data."""
    make, (n_trials, n_channels, n_times), sfreq, epochs = CASES[name]
    estimator = make(
        sfreq=sfreq, expected_sfreq=None, max_epochs=epochs, device=device, random_state=0
    )
    if (
        name == "SPDTransNet"
    ):  # Literal windows are slow and large: a few from the middle of a night.
        night = riemattn.EpochSequence(make_nights(1, 20 + n_trials, n_channels, random_state=0)[0])
        return estimator, night[10:-10], np.arange(n_trials) % 2
    return estimator, *make_trials(
        n_trials, n_channels, n_times, sfreq=sfreq, n_classes=4, random_state=0
    )


def memory_of_fit(name: str, device: str, is_ours: bool) -> float:
    """Measure the megabytes that one epoch adds, on the device."""
    use_threads(1)
    estimator, X, y = prepare(name, device)
    estimator.set_params(max_epochs=0).fit(X[:16], y[:16]).set_params(max_epochs=1)
    estimator.max_epochs_ = 1
    before, peak = peak_megabytes(
        partial((estimator if is_ours else Reference(estimator)).fit, X, y)
    )
    return peak - before if device == "cpu" else torch.cuda.max_memory_allocated(device) / 2**20


def compare(name: str, device: str, repeats: int) -> list[str]:
    """Give a case's row: our figure, and how many times that the reference takes."""
    ours, X, y = prepare(name, device)
    both = ours.fit(X, y), Reference(ours)
    fit = race(*(partial(each.fit, X, y) for each in both), repeats=repeats)
    batch = race(*(partial(each.predict_proba, X) for each in both), repeats=repeats)
    single = race(
        *(partial(each.predict_proba, X[:1]) for each in both),
        repeats=repeats * (30 if batch[1] < 1 else 1),
    )
    memory = [in_fresh_process(memory_of_fit, name, device, is_ours) for is_ours in (True, False)]
    return [
        name,
        *(
            f"{1e3 * own:,.1f} ms, {other / own:.1f} times as fast"
            for own, other in (fit, batch, single)
        ),
        f"{memory[0]:.0f} MB, beside {memory[1]:.0f}",
    ]


def main() -> None:
    """Run the cases."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--tables", type=Path, help="a folder to write the table to, as CSV")
    arguments = parser.parse_args()
    use_threads(1)
    warnings.filterwarnings("ignore", "Convergence not reached")  # pyriemann's, in the reference.
    rows = [compare(name, arguments.device, arguments.repeats) for name in arguments.only]
    header = ["Model", "Fit", "Predict all", "Predict one", "Peak memory"]
    Table("published", header, rows).show(arguments.tables)


if __name__ == "__main__":
    main()

"""Time a training step of MAtt beside its floor: its matrix products, FFTs and eigendecompositions.

Run it on an idle machine: ``python examples/benchmarks/floor.py``. The floor is measured by recording
those calls in one step, with their arguments, and running them again alone.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from measure import race, use_threads
from tables import Table
from torch.utils._python_dispatch import TorchDispatchMode

from riemattn import MAttClassifier
from riemattn.datasets import make_trials
from riemattn.geometry import fourier, linalg

ARITHMETIC = {"mm", "bmm", "addmm", "mv", "_fft_r2c", "_fft_c2r", "_linalg_eigh", "linalg_qr"}
CASES = {
    "Published, 128 trials of 22 x 438": (
        MAttClassifier.from_paper("bcic-iv-2a", sfreq=128),
        (128, 22, 438),
    ),
    "Default, 32 trials of 64 x 480": (MAttClassifier(sfreq=160), (32, 64, 480)),
    "Default, 32 trials of 3 x 500": (MAttClassifier(sfreq=125), (32, 3, 500)),
}


class Recorder(TorchDispatchMode):
    """Keeps the calls that make the floor, and counts all operations that are not mere views."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[partial] = []
        self.n_operations = 0

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.n_operations += not operation.is_view
        if operation.overloadpacket.__name__ in ARITHMETIC:
            return self.record(operation, *args, **kwargs or {})
        return operation(*args, **kwargs or {})

    def record(self, function: Callable, *args: Any, **kwargs: Any) -> Any:
        """Call a function, and keep the call."""
        self.calls.append(partial(function, *args, **kwargs))
        return self.calls[-1]()

    @torch.no_grad()
    def replay(self) -> None:
        """Make the recorded calls again."""
        for call in self.calls:
            call()


def compare(model: MAttClassifier, shape: tuple[int, int, int]) -> list[str]:
    """Give the operations in a step on a batch of some shape, the step's time and its floor."""
    X, y = make_trials(*shape, sfreq=model.sfreq, random_state=0)
    model.set_params(max_epochs=1, device="cpu", random_state=0).fit(X, y)
    step = partial(model.train_step, model.get_dataset(X, y).batch(np.arange(len(y))))
    recorder = Recorder()
    with (
        recorder,
        patch.object(linalg, "jacobi_eigh", partial(recorder.record, linalg.jacobi_eigh)),
        patch.object(
            fourier, "multiply_spectra", partial(recorder.record, fourier.multiply_spectra)
        ),
    ):
        step()
    whole, floor = race(step, recorder.replay, repeats=50)
    return [str(recorder.n_operations), f"{1e3 * whole:.1f} ms", f"{1e3 * floor:.1f} ms"]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=Path, help="a folder to write the table to, as CSV")
    use_threads(1)
    rows = [[title, *compare(*case)] for title, case in CASES.items()]
    header = ["MAtt", "Operations", "Step", "Floor"]
    Table("floor", header, rows).show(parser.parse_args().tables)


if __name__ == "__main__":
    main()

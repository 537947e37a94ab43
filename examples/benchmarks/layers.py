"""Time each layer that spd_learn also has beside spd_learn's, forward and backward. On the CPU.

Run it on an idle machine: ``python examples/benchmarks/layers.py``.
"""

import argparse
from functools import partial
from pathlib import Path

import spd_learn.modules as theirs
import torch
from measure import race, use_threads
from spd_learn.models.matt import AttentionManifold
from tables import Table

from riemattn import geometry, nn

N_TRIALS, N_SEGMENTS, SIZE, N_TIMES = 128, 3, 20, 146  # As in the published MAtt.


def step(layer: torch.nn.Module, inputs: torch.Tensor) -> None:
    """Run a layer forward and backward."""
    layer(inputs.detach().requires_grad_()).square().sum().backward()


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=Path, help="a folder to write the table to, as CSV")
    use_threads(1)
    torch.manual_seed(0)
    signals = torch.randn(N_TRIALS * N_SEGMENTS, SIZE, N_TIMES)
    matrices = nn.SegmentCovariances()(signals).view(N_TRIALS, N_SEGMENTS, SIZE, SIZE)
    cases = {
        "Covariances": (nn.SegmentCovariances(), theirs.CovLayer(), signals),
        "Trace normalisation": (nn.TraceNorm(), theirs.TraceNorm(1e-5), matrices),
        "Bilinear map": (nn.BiMap(SIZE, 18), theirs.BiMap(SIZE, 18), matrices),
        "Eigenvalue floor": (nn.EigenvalueFloor(), theirs.ReEig(1e-4), matrices),
        "Tangent vectors": (nn.TangentVectors(isometric=True), theirs.LogEig(), matrices),
        "Exponential": (geometry.expm, theirs.ExpEig(), matrices),
        "MAtt's attention": (nn.SPDAttention(SIZE, 18), AttentionManifold(SIZE, 18), matrices),
    }
    rows = []
    for name, (own, other, inputs) in cases.items():
        first, second = race(partial(step, own, inputs), partial(step, other, inputs), repeats=30)
        rows.append([name, f"{1e3 * first:.1f} ms", f"{second / first:.1f} times as fast"])
    Table("layers", ["Layer", "Time", "Beside spd_learn"], rows).show(parser.parse_args().tables)


if __name__ == "__main__":
    main()

"""The papers' experiments on the datasets that MOABB provides."""

from typing import NamedTuple

import numpy as np
import pandas as pd

# The electrodes of MAMEM's 256-channel net near PO7, PO3, POz, PO4, PO8, O1, Oz and O2.
OCCIPITAL = ("E97", "E109", "E119", "E140", "E161", "E116", "E126", "E150")


class Trials(NamedTuple):
    """How a dataset is filtered and cut. ``start`` is in seconds from the start of MOABB's interval."""

    dataset: str
    band: tuple[float, float]
    sfreq: float
    start: float
    n_times: int
    channels: tuple[str, ...] | None = None
    pieces: int = 1  # Consecutive trials cut from each of MOABB's.


class Experiment(NamedTuple):
    """One published accuracy, in percent, and how it was obtained."""

    model: str
    preset: tuple[str, ...]
    trials: Trials
    split: str
    repeats: int
    published: float


_2A = Trials("BNCI2014_001", (4, 38), 128, 0.5, 438)
_MAMEM = Trials("MAMEM2", (1, 50), 125, 0, 125, OCCIPITAL, pieces=4)
# The fusion model filters for itself; MOABB has to filter, so it gets the amplifier's own band.
_WIDE_2A = Trials("BNCI2014_001", (0.5, 100), 250, 0, 1000)
_WIDE_2B = _WIDE_2A._replace(dataset="BNCI2014_004")

EXPERIMENTS = {
    "MAtt/2a": Experiment("MAtt", ("bcic-iv-2a",), _2A, "sessions", 10, 74.71),
    "MAtt/mamem": Experiment("MAtt", ("mamem-ii",), _MAMEM, "runs", 10, 65.50),
    **{
        f"CorAtt-{variant}/2a": Experiment(
            "CorAtt", ("bcic-iv-2a", variant), _2A, "sessions", 10, score
        )
        for variant, score in {"olm": 75.01, "lsm": 74.47, "mix": 75.56}.items()
    },
    **{
        f"CorAtt-{variant}/mamem": Experiment(
            "CorAtt", ("mamem-ii", variant), _MAMEM, "runs", 10, score
        )
        for variant, score in {"olm": 67.39, "lsm": 67.74, "mix": 68.27}.items()
    },
    "fusion/2a": Experiment(
        "SpatioTemporalFusion", ("bcic-iv-2a",), _WIDE_2A, "sessions", 1, 75.51
    ),
    "fusion/2b": Experiment(
        "SpatioTemporalFusion", ("bcic-iv-2b",), _WIDE_2B, "sessions", 1, 83.60
    ),
    **{
        f"BiMA-{seconds}s/nakanishi": Experiment(
            "BiMA",
            ("nakanishi",),
            Trials("Nakanishi2015", (6, 80), 256, 0.135, round(256 * seconds)),
            "subjects",
            1,
            score,
        )
        for seconds, score in {0.75: 78.66, 1: 87.81, 1.25: 92.13}.items()
    },
    **{
        f"BiMA-{seconds}s/mamem": Experiment(
            "BiMA",
            ("mamem-ii",),
            Trials("MAMEM2", (1, 50), 250, 0, round(250 * seconds), OCCIPITAL),
            "subjects",
            1,
            score,
        )
        for seconds, score in {0.3: 53.38, 0.4: 57.30, 0.5: 60.24}.items()
    },
}


def split(
    kind: str, metadata: pd.DataFrame, subject: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mark the training, validation and test trials of one subject's evaluation."""
    nothing = np.zeros(len(metadata), bool)
    if kind == "subjects":
        test = (metadata["subject"] == subject).to_numpy()
        return ~test, nothing, test
    if kind == "sessions":  # MOABB names them "0train", "1test" and so on.
        test = metadata["session"].str.endswith("test").to_numpy(bool)
        return ~test, nothing, test
    run = metadata["run"].astype(int).to_numpy()  # MAMEM's five sessions are the runs of one.
    return run < 3, run == 3, run == 4

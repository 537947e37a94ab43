"""Replay whole sessions through the live decoder, and score its commands.

``python examples/benchmarks/online.py FOLDER``. The folder has the development tasks of ``accuracy.py``,
and a ``streams.py`` with ``sessions(subject)``, ``as_raw(session)`` and ``outcome(commands, session)``.
"""

import argparse
import importlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from baselines import ssvep
from folders import import_tasks
from measure import use_threads
from tables import Table

from riemattn import ClassicalClassifier, MAttClassifier
from riemattn.deployment import OnlineDecoder

MARGINS = (0, -0.03, 0.03)  # Added to the default `certainty`.
N_SEEDS = 3


def outcomes_of(streams: Any, estimator: Any, subject: int) -> list[list[float]]:
    """Give one person's outcome at each of the ``MARGINS``."""
    calibration, session = streams.sessions(subject)
    decoder = OnlineDecoder(estimator, idle=streams.IDLE).fit(streams.as_raw(calibration))
    default, outcomes = decoder.certainty, []
    for margin in MARGINS:
        decisions = decoder.set_params(certainty=default + margin).replay(session.signal)
        commands = [(each.time, each.command) for each in decisions if each.command]
        outcome = streams.outcome(commands, session)
        outcomes.append([outcome.score, *outcome])
    return outcomes


def row(streams: Any, estimators: list[Any], subjects: list[int]) -> list[str]:
    """Give the mean outcome over some seeds and people."""
    outcomes = [outcomes_of(streams, each, subject) for each in estimators for subject in subjects]
    at_default, lower, higher = np.nanmean(outcomes, 0)
    return [*(f"{each:.2f}" for each in at_default), f"{lower[0]:.2f} / {higher[0]:.2f}"]


def main() -> None:
    """Run the estimators."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tables", type=Path, help="a folder to write the table to, as CSV")
    arguments = parser.parse_args()
    use_threads(1)
    warnings.simplefilter("ignore")  # Of the channels that are repaired.
    import_tasks(arguments.folder.resolve())
    streams = importlib.import_module("streams")
    subjects = sorted(int(path.stem) for path in (arguments.folder / "exo-stream").glob("*.npz"))
    estimators = {
        "MAtt": [MAttClassifier(random_state=seed) for seed in range(N_SEEDS)],
        "Classical": [ClassicalClassifier()],
        "Filter bank and tangent space": [ssvep(streams.SFREQ)],
    }
    rows = [[name, *row(streams, each, subjects)] for name, each in estimators.items()]
    header = ["Estimator", "Score", "Hits", "Wrong", "False alarms", "Delay (s)"]
    header += ["Score at a lower / higher certainty"]
    Table("online", header, rows).show(arguments.tables)


if __name__ == "__main__":
    main()

"""Replay whole sessions through the live decoder, and score its commands.

``python examples/benchmarks/online.py FOLDER``. The folder has the development tasks of ``accuracy.py``,
and a ``streams.py`` with ``sessions(subject)``, ``as_raw(session)`` and ``outcome(commands, session)``.
"""

import argparse
import importlib
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from accuracy import import_tasks
from baselines import ssvep
from measure import use_threads
from tables import Table

from riemattn import ClassicalClassifier, MAttClassifier
from riemattn.deployment import OnlineDecoder

CHUNK_SECONDS = 0.25  # One stride, so that each push brings one decision.


def row(streams: Any, estimator: Any, subjects: list[int]) -> list[str]:
    """Give the mean outcome over some people, and the processor time of a decision."""
    outcomes, seconds = [], []
    for subject in subjects:
        calibration, session = streams.sessions(subject)
        decoder = OnlineDecoder(estimator, idle=streams.IDLE).fit(streams.as_raw(calibration))
        commands, size = [], round(CHUNK_SECONDS * streams.SFREQ)
        for start in range(0, session.signal.shape[1], size):
            started = time.process_time()
            decisions = decoder.push(session.signal[:, start : start + size])
            seconds += [time.process_time() - started] * len(decisions)
            commands += [(each.time, each.command) for each in decisions if each.command]
        outcome = streams.outcome(commands, session)
        outcomes.append([outcome.score, *outcome])
    median, rare = 1e3 * np.percentile(seconds, [50, 99])
    return [*(f"{each:.2f}" for each in np.nanmean(outcomes, 0)), f"{median:.1f} / {rare:.1f}"]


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
        "MAtt": MAttClassifier(random_state=0),
        "Classical": ClassicalClassifier(),
        "Filter bank and tangent space": ssvep(streams.SFREQ),
    }
    rows = [[name, *row(streams, each, subjects)] for name, each in estimators.items()]
    header = ["Estimator", "Score", "Hits", "Wrong", "False alarms", "Delay (s)", "Time (ms)"]
    Table("online", header, rows).show(arguments.tables)


if __name__ == "__main__":
    main()

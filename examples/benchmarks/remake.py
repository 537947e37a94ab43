"""Make every table in ``doc/results`` again.

``python examples/benchmarks/remake.py FOLDER``, with the development tasks of ``accuracy.py`` and the
``benchmark`` extra. It takes about four hours on one core, and the group "speed" needs an idle machine.

Run it again to resume. Its progress is kept in the folder ``--work``, which you must delete after
changing the code. The tables of a group replace those of the manual only once the group is complete.
"""

import argparse
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import faults

BENCHMARKS = Path(__file__).resolve().parent
DOC = BENCHMARKS.parents[1] / "doc"
POOLED_TASKS = ["dreams-sleep", "spindles", "bonn"]  # On these a default MAtt pools by attention.

Command = list[str | Path]


def accuracy_commands(folder: Path, n_jobs: str) -> Iterator[Command]:
    """Yield the runs of ``accuracy.py``. They share one file of fits, from which each makes all tables."""
    run: Command = ["accuracy.py", folder, "--seeds", "1", "--n-jobs", n_jobs]
    run += ["--peers", DOC / "peers.csv"]
    yield [*run, "--models", "peer", "Classical", "MAtt"]
    for fault in [[], *(["--fault", name] for name in faults.THROUGHOUT)]:
        spoilt = [*run, *fault, "--tasks", *faults.TASKS]
        yield [*spoilt, "--models", "peer", "peer cleaned", "Classical", "MAtt"]
        yield [*spoilt, "--models", "MAtt", "--set", str(dict.fromkeys(faults.REMEDIES, False))]
    for control in [["--uniform"], ["--set", "{'pooling': None}"]]:
        yield [*run, *control, "--tasks", *POOLED_TASKS, "--models", "MAtt"]
    yield [*run, "--models", "CorAtt", "BiMA", "SpatioTemporalFusion", "SPDTransNet"]


def groups_of_commands(folder: Path, n_jobs: str) -> dict[str, list[Command]]:
    """Name the groups of tables, and list the scripts and arguments that make each group."""
    return {
        "accuracy": list(accuracy_commands(folder, n_jobs)),
        "controls": [["controls.py", folder, "--n-jobs", n_jobs]],
        "adaptation": [["adaptation.py", folder]],
        "online": [["online.py", folder]],
        "speed": [
            ["defaults.py", folder],
            ["floor.py"],
            ["layers.py"],
            ["speed.py", "--only", "MAtt"],
            ["scale.py"],
        ],
    }


def run_group(commands: list[Command], work: Path, tables: Path) -> None:
    """Run the commands that have not finished yet in a folder, and copy the tables that they made."""
    work.mkdir(parents=True, exist_ok=True)
    for index, (script, *arguments) in enumerate(commands):
        if not (finished := work / f"finished-{index}").exists():
            command = [sys.executable, BENCHMARKS / script, *arguments, "--tables", "."]
            subprocess.run(command, cwd=work, check=True)
            finished.touch()
    for table in work.glob("*.csv"):
        shutil.copy(table, tables)


def main() -> None:
    """Run the groups in turn."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=groups_of_commands(Path(), "1"))
    parser.add_argument("--work", type=Path, default=Path("benchmark-progress"))
    parser.add_argument("--tables", type=Path, default=DOC / "results")
    parser.add_argument("--n-jobs", default="1", help="processes for the accuracy and the controls")
    arguments = parser.parse_args()
    groups = groups_of_commands(arguments.folder.resolve(), arguments.n_jobs)
    for name in arguments.only or groups:
        run_group(groups[name], arguments.work / name, arguments.tables)


if __name__ == "__main__":
    main()

"""The tables that the benchmarks print, and that the manual shows from ``doc/results``."""

import csv
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import faults
import numpy as np
from measure import print_header, print_row

TITLES = {"peer": "Peer", "peer cleaned": "Peer behind Cleaner", "SpatioTemporalFusion": "Fusion"}
ORDER = ["Peer", "Classical", "MAtt", "CorAtt", "BiMA", "Fusion", "SPDTransNet"]


class Table(NamedTuple):
    """Rows of text under a header."""

    name: str
    header: list[str]
    rows: list[list[str]]
    is_in_manual: bool = True

    def show(self, folder: Path | None = None) -> None:
        """Print the table and, given a folder, write it there as CSV."""
        if not self.rows:
            return
        print_header(*self.header)
        for row in self.rows:
            print_row(*row)
        self.save(folder)

    def save(self, folder: Path | None) -> None:
        """Write the table as CSV, if there is a folder and the manual shows it."""
        if folder and self.is_in_manual:
            with (folder / f"{self.name}.csv").open("w", newline="") as file:
                csv.writer(file, lineterminator="\n").writerows([self.header, *self.rows])


class Means:
    """Averages a measure over the splits, and over the seeds for which all splits are there."""

    def __init__(self, records: list[dict]) -> None:
        self.runs: dict = defaultdict(lambda: defaultdict(list))
        for record in records:
            job = record["job"]
            flags = [name for name, value in job.items() if value is True]
            changes = [f"{name}={value}" for name, value in job["settings"].items()]
            if changes and not any(job["settings"].values()) and len(changes) == 4:
                changes = ["without remedies"]
            row = " ".join([TITLES.get(job["model"], job["model"]), *changes, *flags])
            self.runs[row, job["task"], job.get("fault")][job["seed"]].append(record)
        self.names = sorted(
            {row for row, *_ in self.runs}, key=lambda n: (ORDER.index(n.split()[0]), n)
        )

    def cell(
        self, name: str, task: str, measure: str, style: str = ".3f", fault: str | None = None
    ) -> str:
        """Format a mean; nothing if it was not measured."""
        seeds = self.runs.get((name, task, fault), {})
        if task in faults.TASKS and measure in ("clean", *faults.AT_PREDICTION):
            seeds, measure = {0: seeds.get(0, [])}, measure.replace("clean", "score")
        whole = [runs for runs in seeds.values() if runs and len(runs) == runs[0]["n_splits"]]
        values = [run[measure] for runs in whole for run in runs if measure in run]
        mark = "*" * (measure == "score" and len(whole) > 1)
        return (
            f"{(np.median if measure == 'seconds' else np.mean)(values):{style}}{mark}"
            if values
            else ""
        )


def accuracy_tables(
    records: list[dict], tasks: list[str], peers: Path | None = None
) -> Iterator[Table]:
    """Tabulate what ``accuracy.py`` has measured. A star marks a score of several seeds."""
    means = Means(records)
    yield _overview(means, tasks, peers)
    yield _pooling(means, tasks)
    plain = [name for name in means.names if name in ORDER[2:]]
    for measure, style in {"score": ".3f", "seconds": ".1f", "overconfidence": "+.2f"}.items():
        names = plain if measure == "score" else ["Classical", *plain]
        rows = [
            [task, *(means.cell(name, task, measure, style) for name in names)] for task in tasks
        ]
        # The fits here may share the machine, so the manual has the times of `defaults.py` instead.
        header = [measure.capitalize(), *names]
        yield Table(measure, header, _mostly_filled(rows), is_in_manual=measure != "seconds")

    rows = [[task, *(_parts(means, name, task) for name in plain)] for task in tasks]
    yield Table("parts", ["Network / decoders", *plain], _filled(rows, 1), is_in_manual=False)

    others = [name for name in means.names if name not in ORDER and "remedies" not in name]
    rows = [[name, task, means.cell(name, task, "score")] for name in others for task in tasks]
    yield Table("variants", ["Variant", "Task", "Score"], _filled(rows, 2), is_in_manual=False)

    rows = [
        [task, name]
        + [means.cell(name, task, each) for each in ("clean", *faults.AT_PREDICTION)]
        + [means.cell(name, task, "score", fault=each) for each in faults.THROUGHOUT]
        for task in faults.TASKS
        for name in means.names
    ]
    header = ["Task", "Model", "clean", *faults.AT_PREDICTION, *faults.THROUGHOUT]
    yield Table("faults", header, _filled(rows, 5))


def _overview(means: Means, tasks: list[str], peers: Path | None) -> Table:
    """Set MAtt and its two parts beside the stronger of our own peer and the quoted one."""
    lines = peers.read_text().splitlines() if peers else []
    quoted = {row["Task"]: row for row in csv.DictReader(lines)}
    rows = []
    for task in tasks:
        peer = means.cell("Peer", task, "score")
        if task in quoted:
            peer = f"{max(peer, quoted[task]['Score'])}, {quoted[task]['Method']}"
        ours = [("Classical", "score"), ("MAtt", "network"), ("MAtt", "score")]
        rows.append([task, peer, *(means.cell(name, task, measure) for name, measure in ours)])
    header = [
        "Task",
        "Strongest peer",
        "Classical estimator",
        "MAtt's network alone",
        "Default MAtt",
    ]
    return Table("overview", header, _filled(rows, 2))


def _pooling(means: Means, tasks: list[str]) -> Table:
    columns = {
        "Attention": ("MAtt", "score"),
        "Uniform weights": ("MAtt uniform", "score"),
        "No pooling": ("MAtt pooling=None", "score"),
        "Located": ("MAtt", "located"),
    }
    pooled = [task for task in tasks if means.cell("MAtt uniform", task, "score")]
    rows = [[task, *(means.cell(name, task, m) for name, m in columns.values())] for task in pooled]
    return Table("pooling", ["Task", *columns], rows)


def _mostly_filled(rows: list[list[str]]) -> list[list[str]]:
    return [row for row in rows if 2 * sum(map(bool, row[1:])) > len(row) - 1]


def _parts(means: Means, name: str, task: str) -> str:
    return " / ".join(filter(None, (means.cell(name, task, part) for part in ("network", "path"))))


def _filled(rows: list[list[str]], start: int) -> list[list[str]]:
    return [row for row in rows if any(row[start:])]

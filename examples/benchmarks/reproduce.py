"""Run rows of the papers' tables with ``from_paper``, and print our figure beside the published one.

``python examples/benchmarks/reproduce.py [--only 'MAtt*/2a'] [--data FOLDER] [--device cuda]``. It
needs the ``moabb`` extra, which downloads the datasets that it has. Finished fits are kept in a file
and not run again.
"""

import argparse
import fnmatch
import functools
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import sources
from protocols import away_from_ends, folds, groups_tested, protocol_of, score
from results import run_missing
from rows import ROWS
from scipy.stats import ttest_1samp, wilcoxon
from skorch.dataset import Dataset
from skorch.helper import predefined_split

from riemattn import EpochSequence


def fit_and_score(
    device: str,
    name: str,
    tested: list[int],
    others: list[int],
    seed: int,
    settings: dict,
    data: str | None,
) -> dict:
    """Run one repeat for the tested subjects. A cross-subject model trains on the ``others``."""
    row, scores = ROWS[name], []
    parts = [sources.load(row, each, data and Path(data)) for each in tested + others]
    X, y, session = map(np.concatenate, zip(*(part[:3] for part in parts), strict=True))
    subject = np.repeat(tested + others, [len(part.y) for part in parts])
    X = EpochSequence(X, subject) if (split := protocol_of(row).split) == "nights" else X
    for train, valid, test in folds(split, session, np.isin(subject, tested)):
        estimator = row.estimator(
            sfreq=parts[0].sfreq,
            train_split=predefined_split(Dataset(X[valid], y[valid])) if valid.any() else None,
            device=device,
            random_state=seed,
            **settings,
        )
        test = test & away_from_ends(subject) if split == "nights" else test
        scores.append(score(row, estimator.fit(X[train], y[train]), X[test], y[test]))
    return pd.DataFrame(scores).mean().to_dict()


def report(records: list[dict]) -> None:
    """Print each row's measures, and test it against the first row on the same trials and split."""
    frame, comparable = pd.DataFrame(records), {}
    frame["subject"] = frame["tested"].str[0]
    for name, runs in frame.groupby("name", sort=False):
        row, protocol = ROWS[name], protocol_of(ROWS[name])
        scores = runs.groupby("subject")[list(protocol.measures)].mean()
        ours = ", ".join(
            f"{m} {each.mean():.4g} (SD {each.std():.2g})" for m, each in scores.items()
        )
        print(f"{name}: {ours}, n = {len(scores)}; published {row.published}")
        key = row.dataset, row.seconds, protocol.split
        comparable.setdefault(key, []).append((name, scores.iloc[:, 0]))
    for (first, reference), *rest in comparable.values():
        for second, scores in rest:
            differences = (reference - scores).dropna()
            if ROWS[first].model == "BiMA":
                p, test = ttest_1samp(differences, 0).pvalue if differences.any() else 1, "paired t"
            else:
                p = len(rest) * wilcoxon(differences).pvalue if differences.any() else 1
                test = "Wilcoxon, Bonferroni"
            print(f"{first} - {second}: {differences.mean():+.3g}, p = {min(p, 1):.3f} ({test})")


def jobs_of(name: str, arguments: argparse.Namespace) -> Iterator[dict]:
    """List the fits of one row."""
    protocol = protocol_of(row := ROWS[name])
    common = {
        "name": name,
        "settings": {} if arguments.max_epochs is None else {"max_epochs": arguments.max_epochs},
        "data": str(arguments.data) if sources.own_files(row, arguments.data) else None,
    }
    groups = groups_tested(
        protocol.split, arguments.subjects or sources.subjects_of(row, arguments.data)
    )
    seeds = range(arguments.repeats or protocol.repeats)
    for (tested, others), seed in itertools.product(groups, seeds):
        yield common | {"tested": tested, "others": others, "seed": seed}


def main(argv: list[str] | None = None) -> None:
    """Run what is missing, and report."""
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The rows: {', '.join(ROWS)}.")
    parser.add_argument(
        "--only",
        nargs="+",
        metavar="NAME",
        help="rows, or patterns with *; by default the main ones",
    )
    parser.add_argument("--data", type=Path, help="trials that you have cut: FOLDER/DATASET/1.npz")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--results", type=Path, default=Path("reproduce.jsonl"))
    shorter = parser.add_argument_group("for a trial run, which is not the published protocol")
    shorter.add_argument("--subjects", nargs="+", type=int)
    shorter.add_argument("--repeats", type=int)
    shorter.add_argument("--max-epochs", type=int)
    arguments = parser.parse_args(argv)
    available = [
        name
        for name, row in ROWS.items()
        if protocol_of(row).cut or sources.own_files(row, arguments.data)
    ]
    names = [] if arguments.only else [name for name in available if ROWS[name].is_main]
    for pattern in arguments.only or []:
        if not (matches := fnmatch.filter(available, pattern)):
            parser.error(f"{pattern} is no row, or its dataset needs --data. See --help.")
        names += matches
    jobs = [job for name in dict.fromkeys(names) for job in jobs_of(name, arguments)]
    if arguments.n_jobs != 1:  # Workers must not download the same file at once.
        remote = [job for job in jobs if not job["data"]]
        for each in {(protocol_of(ROWS[j["name"]]).cut.dataset, *j["tested"]) for j in remote}:
            sources.download(*each)
    work = functools.partial(fit_and_score, arguments.device)
    report(run_missing(arguments.results, jobs, work, arguments.n_jobs))
    if arguments.max_epochs is not None or arguments.subjects or arguments.repeats:
        print("This was a trial run: its figures are not comparable with the published ones.")


if __name__ == "__main__":
    main()

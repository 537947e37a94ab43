"""Run the papers' protocols with ``from_paper``, and print our accuracy beside the published one.

``python examples/benchmarks/reproduce.py [--only MAtt/2a] [--device cuda] [--n-jobs 4]``. It needs
the ``moabb`` extra, which downloads the datasets. Finished fits are kept in a file and not run again.
"""

import argparse
import functools
import itertools
from pathlib import Path

import moabb.datasets
import numpy as np
import pandas as pd
from moabb.paradigms import SSVEP, MotorImagery
from protocols import EXPERIMENTS, Trials, split
from results import run_missing
from scipy.stats import wilcoxon
from skorch.dataset import Dataset
from skorch.helper import predefined_split

import riemattn


@functools.lru_cache(maxsize=16)
def load(trials: Trials, subject: int) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """Filter and cut one subject's trials."""
    dataset = getattr(moabb.datasets, trials.dataset)()
    n_times = trials.pieces * trials.n_times
    paradigm = (MotorImagery if dataset.paradigm == "imagery" else SSVEP)(
        n_classes=len(dataset.event_id),
        fmin=trials.band[0],
        fmax=trials.band[1],
        tmin=trials.start,
        tmax=trials.start + n_times / trials.sfreq,
        channels=trials.channels and list(trials.channels),
        resample=trials.sfreq,
    )
    X, y, metadata = paradigm.get_data(dataset, [subject])
    X = np.concatenate(np.split(X[..., :n_times], trials.pieces, -1))
    return X, np.tile(y, trials.pieces), pd.concat([metadata] * trials.pieces)


def fit_and_score(
    device: str, name: str, subject: int, others: list[int], seed: int, settings: dict
) -> dict:
    """Run one repeat for one subject. ``others`` are those that a cross-subject model trains on."""
    experiment = EXPERIMENTS[name]
    Xs, ys, frames = zip(
        *(load(experiment.trials, each) for each in [subject, *others]), strict=True
    )
    X, y = np.concatenate(Xs), np.concatenate(ys)
    train, valid, test = split(experiment.split, pd.concat(frames), subject)
    classifier = getattr(riemattn, f"{experiment.model}Classifier").from_paper(
        *experiment.preset,
        sfreq=experiment.trials.sfreq,
        train_split=predefined_split(Dataset(X[valid], y[valid])) if valid.any() else None,
        device=device,
        random_state=seed,
        **settings,
    )
    return {"accuracy": 100 * classifier.fit(X[train], y[train]).score(X[test], y[test])}


def report(records: list[dict]) -> None:
    """Print the accuracies, and compare the models that share a dataset and a split."""
    scores = pd.DataFrame(records).pivot_table("accuracy", "subject", "name", sort=False)
    print(f"{'':24}{'ours':>7}{'SD':>7}{'published':>11}{'subjects':>10}")
    for name, column in scores.items():
        print(
            f"{name:24}{column.mean():7.2f}{column.std():7.2f}{EXPERIMENTS[name].published:11.2f}{column.count():10}"
        )
    protocol = {
        name: (EXPERIMENTS[name].trials.dataset, EXPERIMENTS[name].split) for name in scores
    }
    pairs = [(a, b) for a, b in itertools.combinations(scores, 2) if protocol[a] == protocol[b]]
    for first, second in pairs:
        differences = (scores[first] - scores[second]).dropna()
        n_tests = sum(protocol[other] == protocol[first] for other, _ in pairs)
        p = min(1, n_tests * wilcoxon(differences).pvalue) if differences.any() else 1
        print(f"{first} - {second}: {differences.mean():+.2f}, p = {p:.3f} (Wilcoxon, Bonferroni)")


def main(argv: list[str] | None = None) -> None:
    """Run what is missing, and report."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=EXPERIMENTS,
        default=EXPERIMENTS,
        metavar="NAME",
        help=", ".join(EXPERIMENTS),
    )
    parser.add_argument("--device", default="auto")
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--results", type=Path, default=Path("reproduce.jsonl"))
    shorter = parser.add_argument_group("for a trial run, which is not the published protocol")
    shorter.add_argument("--subjects", nargs="+", type=int)
    shorter.add_argument("--repeats", type=int)
    shorter.add_argument("--max-epochs", type=int)
    arguments = parser.parse_args(argv)
    settings = {} if arguments.max_epochs is None else {"max_epochs": arguments.max_epochs}
    jobs = []
    for name in arguments.only:
        experiment = EXPERIMENTS[name]
        subjects = (
            arguments.subjects or getattr(moabb.datasets, experiment.trials.dataset)().subject_list
        )
        for subject, seed in itertools.product(
            subjects, range(arguments.repeats or experiment.repeats)
        ):
            others = [
                other for other in subjects if other != subject and experiment.split == "subjects"
            ]
            jobs.append(
                {
                    "name": name,
                    "subject": subject,
                    "others": others,
                    "seed": seed,
                    "settings": settings,
                }
            )
    if arguments.n_jobs != 1:  # Workers must not download the same file at once.
        for name, subject in dict.fromkeys(
            (EXPERIMENTS[job["name"]].trials.dataset, job["subject"]) for job in jobs
        ):
            getattr(moabb.datasets, name)().data_path(subject)
    report(
        run_missing(
            arguments.results,
            jobs,
            functools.partial(fit_and_score, arguments.device),
            arguments.n_jobs,
        )
    )
    if settings or arguments.subjects or arguments.repeats:
        print("This was a trial run: its figures are not comparable with the published ones.")


if __name__ == "__main__":
    main()

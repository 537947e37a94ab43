"""A file of finished fits, which lets a long benchmark resume."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path

from joblib import Parallel, delayed, parallel_config
from tqdm import tqdm


def read_results(path: Path) -> list[dict]:
    """Read one record a line, skipping any that an interruption cut short."""
    records = []
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            records.append(json.loads(line))
        except json.JSONDecodeError:
            continue
    return records


def run_missing(
    path: Path, jobs: Iterable[dict], work: Callable[..., dict], n_jobs: int
) -> list[dict]:
    """Call ``work(**job)`` for each job not yet in the file, and return the records of all of them."""

    def find(job: dict) -> dict | None:
        return next((record for record in done if record["job"] == job), None)

    jobs, done = list(jobs), read_results(path)
    missing = [job for job in jobs if not find(job)]
    with parallel_config("loky", inner_max_num_threads=1):
        finished = Parallel(n_jobs, return_as="generator_unordered")(
            delayed(_run)(work, job) for job in missing
        )
        for record in tqdm(finished, total=len(jobs), initial=len(jobs) - len(missing), unit="fit"):
            with path.open("a") as file:
                file.write(f"\n{json.dumps(record)}")  # On a line of its own, whatever came before.
            done.append(record)
    return [job | record for job in jobs if (record := find(job))]


def _run(work: Callable[..., dict], job: dict) -> dict:
    return {"job": job} | work(**job)

"""One subject's trials for ``reproduce.py``: from the user's own files, or else from MOABB."""

import functools
from pathlib import Path
from typing import NamedTuple

import moabb.datasets
import numpy as np
from moabb.paradigms import SSVEP, MotorImagery
from protocols import Cut, protocol_of
from rows import Row


class Subject(NamedTuple):
    """Trials (n_trials, n_channels, n_times), the label and session of each, and their rate."""

    X: np.ndarray
    y: np.ndarray
    session: np.ndarray
    sfreq: float


def own_files(row: Row, folder: Path | None) -> dict[int, Path]:
    """Find the user's files of a row's dataset, by subject."""
    return {int(path.stem): path for path in (folder / row.dataset).glob("*.npz")} if folder else {}


def subjects_of(row: Row, folder: Path | None) -> list[int]:
    """List the subjects that can be had."""
    cut = protocol_of(row).cut
    return sorted(own_files(row, folder)) or (_dataset(cut.dataset).subject_list if cut else [])


def load(row: Row, subject: int, folder: Path | None = None) -> Subject:
    """Read one subject."""
    if files := own_files(row, folder):
        with np.load(files[subject]) as stored:
            if missing := {"X", "y", "sfreq"} - set(stored):
                raise ValueError(
                    f"{files[subject]} lacks {sorted(missing)}. See the manual's layout."
                )
            session = stored.get("session", np.ones(len(stored["y"]), int))
            found = Subject(stored["X"], stored["y"], session, float(stored["sfreq"]))
    else:
        found = _from_moabb(protocol_of(row).cut, row.estimator().expected_sfreq, subject)
    return found._replace(X=found.X[..., : row.seconds and round(row.seconds * found.sfreq)])


def download(dataset: str, subject: int) -> None:
    """Fetch a subject as loading would. ``data_path`` would pass over MOABB's mirror, NEMAR."""
    _dataset(dataset).get_data([subject])


def _dataset(name: str) -> moabb.datasets.base.BaseDataset:
    return getattr(moabb.datasets, name)()


@functools.lru_cache(maxsize=16)
def _from_moabb(cut: Cut, sfreq: float, subject: int) -> Subject:
    dataset, n_times = _dataset(cut.dataset), cut.pieces * round(cut.seconds * sfreq)
    paradigm = (MotorImagery if dataset.paradigm == "imagery" else SSVEP)(
        n_classes=len(dataset.event_id),
        fmin=cut.band[0],
        fmax=cut.band[1],
        tmin=cut.start,
        tmax=cut.start + n_times / sfreq,
        channels=cut.channels and list(cut.channels),
        resample=sfreq,
    )
    X, y, metadata = paradigm.get_data(dataset, [subject])
    X = np.concatenate(np.split(X[..., :n_times], cut.pieces, -1))
    # MAMEM's five sessions are the runs of one. The others' names start with their index.
    session = metadata["run" if cut.dataset == "MAMEM2" else "session"].str[0].astype(int) + 1
    return Subject(X, np.tile(y, cut.pieces), np.tile(session, cut.pieces), sfreq)

"""A small MOABB dataset of simulated trials, which can be decoded."""

import mne
import numpy as np
from moabb.datasets.base import BaseDataset
from moabb.paradigms import LeftRightImagery

from riemattn.datasets import make_trials

SFREQ, N_TIMES, LABELS = 64.0, 96, np.array(["left_hand", "right_hand"])


class Simulated(BaseDataset):
    def _get_single_subject_data(self, subject):
        X, y = make_trials(52, 3, N_TIMES, sfreq=SFREQ, snr=3, random_state=subject)
        return {str(index): {"0": as_raw(X[index::2], y[index::2])} for index in range(2)}

    def data_path(self, subject, *args, **kwargs):
        return []


def as_raw(X, y):
    raw = mne.io.RawArray(np.hstack(X), mne.create_info(["C3", "Cz", "C4"], SFREQ, "eeg"))
    return raw.set_annotations(mne.Annotations(np.arange(len(X)) * N_TIMES / SFREQ, 0, LABELS[y]))


def dataset():
    events = {"left_hand": 1, "right_hand": 2}
    return Simulated([1, 2], 2, events, "Simulated", [0, (N_TIMES - 1) / SFREQ], "imagery")


def evaluate(evaluation, pipeline, folder, param_grid=None, **options):
    run = evaluation(
        LeftRightImagery(fmax=25), [dataset()], hdf5_path=str(folder), random_state=0, **options
    )
    return run.process({"model": pipeline}, param_grid=param_grid)

"""From MNE Epochs to an array of the right channels."""

import statistics
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from riemattn.inputs.trials import Trials

_DATA_TYPES = dict.fromkeys(["meg", "eeg", "csd", "seeg", "ecog", "dbs", "fnirs"], True)


def as_epochs_list(X: Any) -> list[mne.BaseEpochs] | None:
    """List the Epochs that X is or holds; None if it is something else."""
    parts = X if isinstance(X, list | tuple) else [X]
    # Duck typing first: the class takes half a second to import, which arrays should not pay.
    if len(parts) and all(hasattr(p, "info") and isinstance(p, mne.BaseEpochs) for p in parts):
        return list(parts)
    return None


def read_epochs(parts: Sequence[mne.BaseEpochs], ch_names: list[str] | None = None) -> Trials:
    """Join Epochs into trials.

    Parameters
    ----------
    parts : sequence of mne.Epochs
        Of one length and sampling rate, preloaded or not.
    ch_names : list of str, optional
        The channels to read, in this order. By default the data channels that are good in all.

    Returns
    -------
    Trials, shape (n_trials, n_channels, n_times)
        In the units of the Epochs.
    """
    timings = {(len(part.times), float(part.info["sfreq"])) for part in parts}
    if len(timings) > 1:
        raise ValueError(
            f"The Epochs differ in (samples, sampling rate): {sorted(timings)}. Crop and resample "
            "them alike."
        )
    ch_names = ch_names or good_data_channels(parts)
    arrays = [_read(part, ch_names) for part in parts]
    data = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
    return Trials(data, np.arange(len(data)), ch_names, timings.pop()[1])


def good_data_channels(parts: Sequence[mne.BaseEpochs]) -> list[str]:
    """Name the data channels that no Epochs marks as bad."""
    info, bads = parts[0].info, {name for part in parts for name in part.info["bads"]}
    picks = mne.pick_types(info, ref_meg=False, exclude=(), **_DATA_TYPES)
    names = [str(info.ch_names[pick]) for pick in picks if info.ch_names[pick] not in bads]
    if not names:
        raise ValueError(
            "The Epochs have no good data channel (EEG, MEG and the like). Check `info['bads']`, "
            "or declare the channels with `epochs.set_channel_types`."
        )
    return names


def pick_channels(trials: Trials, ch_names: list[str]) -> Trials:
    """Put the channels of trials that came from Epochs in a given order."""
    picks = _picks(trials.ch_names or [], ch_names)
    return (
        trials if picks is None else replace(trials, data=trials.data[:, picks], ch_names=ch_names)
    )


def epoch_positions(epochs: mne.BaseEpochs) -> np.ndarray:
    """Count (n_epochs,) the epochs since the first, with those that were dropped or never cut."""
    intervals = np.diff(epochs.events[:, 0])
    steps = np.rint(intervals / _stride(epochs)).clip(min=1) * (intervals > 0)
    return np.cumsum(np.concatenate([[0], steps]), dtype=int)[: len(epochs)]


def _stride(epochs: mne.BaseEpochs) -> float:
    """Find the samples from one epoch's onset to the next, whether they overlap or are cropped."""
    intervals, events_passed = np.diff(epochs.events[:, 0]), np.diff(epochs.selection)
    is_forward = (intervals > 0) & (events_passed > 0)
    intervals, events_passed = intervals[is_forward], events_passed[is_forward]
    # Events keep the sampling rate of the Raw, whatever was resampled since.
    event_rate = np.max(getattr(epochs, "_raw_sfreq", epochs.info["sfreq"]))
    length = len(epochs.times) * event_rate / epochs.info["sfreq"]
    if not len(intervals):
        return length
    adjacent = intervals[events_passed == 1]
    usual = statistics.median_low(adjacent if len(adjacent) else intervals / events_passed)
    overlap = len(adjacent) and usual < length
    # Epochs that abut settle it, however many were never cut or whatever events lay between.
    return length if not overlap and np.isclose(intervals, length, rtol=0.01).any() else usual


def _picks(available: list[str], ch_names: list[str]) -> list[int] | None:
    position = {name: index for index, name in enumerate(available)}
    if missing := [name for name in ch_names if name not in position]:
        raise ValueError(
            f"The Epochs lack the channels {missing}, which the model uses. Rename or add them, or "
            "fit again on the channels that all recordings share."
        )
    return None if ch_names == available else [position[name] for name in ch_names]


def _read(epochs: mne.BaseEpochs, ch_names: list[str]) -> np.ndarray:
    picks = _picks(epochs.ch_names, ch_names)
    if bad := [name for name in ch_names if name in epochs.info["bads"]]:
        raise ValueError(
            f"The channels {bad}, which the model uses, are marked bad in these Epochs. Call "
            "`epochs.interpolate_bads()`, or fit again without them."
        )
    return epochs.get_data(picks, copy=False, verbose="error")

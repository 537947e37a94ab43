"""From MNE Epochs to an array of the right channels."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from riemattn.inputs.trials import Trials

SLEEP_KINDS = ("eog", "emg")
_DATA_TYPES = dict.fromkeys(["meg", "eeg", "csd", "seeg", "ecog", "dbs", "fnirs"], True)


def as_epochs_list(X: Any) -> list[mne.BaseEpochs] | None:
    """List the Epochs that X is or holds; None if it is something else."""
    parts = X if isinstance(X, list | tuple) else [X]
    # Duck typing first: the class takes half a second to import, which arrays should not pay.
    if len(parts) and all(hasattr(p, "info") and isinstance(p, mne.BaseEpochs) for p in parts):
        return list(parts)
    return None


def read_epochs(
    parts: Sequence[mne.BaseEpochs], ch_names: list[str] | None = None, zero_bads: bool = False
) -> Trials:
    """Join Epochs into trials.

    Parameters
    ----------
    parts : sequence of mne.Epochs
        Of one length and sampling rate, preloaded or not.
    ch_names : list of str, optional
        The channels to read, in this order. By default those of :func:`usable_channels`.
    zero_bads : bool, default=False
        Whether those of them that are marked bad read zero, rather than being refused.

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
    ch_names = ch_names or usable_channels(parts, can_repair=zero_bads)
    arrays = [_read(part, ch_names, zero_bads) for part in parts]
    data = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
    sfreq, starts = timings.pop()[1], [float(part.tmin) for part in parts]
    if max(starts) - min(starts) > 1 / sfreq:
        warnings.warn(
            f"The Epochs start at other times, with `tmin` from {min(starts):g} to {max(starts):g} s. "
            "Cut the same window around each event.",
            stacklevel=2,
        )
    kinds = parts[0].get_channel_types(find_channels(parts[0].ch_names, ch_names) or "all")
    bads = sorted({str(name) for part in parts for name in part.info["bads"]} - set(ch_names))
    return Trials(data, np.arange(len(data)), ch_names, sfreq, starts[0], kinds, bads)


def usable_channels(parts: Sequence[Any], picks: Any = None, can_repair: bool = False) -> list[str]:
    """Choose the channels to learn from, and warn of those that are left out.

    Parameters
    ----------
    parts : sequence of mne.Epochs or mne.io.Raw
        The runs.
    picks : str, list or slice, optional
        As in MNE; by default the data channels.
    can_repair : bool, default=False
        Whether to keep a channel that is bad in only some of the runs.
    """
    names = good_data_channels(parts, picks, can_repair)
    if dropped := [name for name in _picked(parts[0].info, picks) if name not in names]:
        remedy = "To keep them, call `interpolate_bads()`"
        if len(dropped) > len(_bad_names(parts, in_all=True) & set(map(_bare, dropped))):
            remedy += (
                ", or pass the runs straight to an estimator or a Cleaner that repairs channels"
            )
        warnings.warn(
            f"The channels {dropped} are marked bad, and are left out; {len(names)} remain. {remedy}.",
            stacklevel=2,
        )
    return names


def good_data_channels(parts: Sequence[Any], picks: Any = None, in_any: bool = False) -> list[str]:
    """Name the data channels, or those of MNE's ``picks``, that are good in every run, or in any."""
    bads = _bad_names(parts, in_all=in_any)
    names = [name for name in _picked(parts[0].info, picks) if _bare(name) not in bads]
    if not names:
        raise ValueError(
            "The Epochs have no good data channel (EEG, MEG and the like). Check `info['bads']`, "
            "or declare the channels with `epochs.set_channel_types`."
        )
    return names


def pick_channels(trials: Trials, ch_names: list[str], zero_bads: bool = False) -> Trials:
    """Put the channels of trials that came from Epochs in a given order."""
    wanted = set(map(_bare, ch_names)) - set(map(_bare, trials.ch_names or []))
    if zero_bads and (bads := [name for name in trials.bads or [] if _bare(name) in wanted]):
        data = np.pad(trials.data, [(0, 0), (0, len(bads)), (0, 0)])
        trials = replace(trials, data=data, ch_names=(trials.ch_names or []) + bads, kinds=None)
    picks = find_channels(trials.ch_names or [], ch_names)
    if picks is None:
        return trials
    kinds = trials.kinds and [trials.kinds[pick] for pick in picks]
    return replace(trials, data=trials.data[:, picks], ch_names=ch_names, kinds=kinds)


def channels_of_sleep(parts: Sequence[mne.BaseEpochs]) -> list[str]:
    """Name the good data channels, and the good EOG and EMG channels that all the Epochs have."""
    shared = set.intersection(
        *({_bare(n) for n in part.ch_names if n not in part.info["bads"]} for part in parts)
    )
    kinds = zip(parts[0].ch_names, parts[0].get_channel_types(), strict=True)
    others = [str(name) for name, kind in kinds if kind in SLEEP_KINDS and _bare(name) in shared]
    return usable_channels(parts) + others


def find_channels(available: list[str], ch_names: list[str]) -> list[int] | None:
    """Find channels by name, or else by a name that differs only in case and padding."""
    if ch_names == available:
        return None
    picks = []
    for name in ch_names:
        found = [index for index, other in enumerate(available) if other == name] or [
            index
            for index, other in enumerate(available)
            if _bare(other) == _bare(name) and other not in ch_names
        ]
        if len(found) > 1 or (found and found[0] in picks):
            raise ValueError(
                f"The channel {name!r} is ambiguous: without case and dots it matches "
                f"{[available[index] for index in found]}, or another does too. Rename them as in fit."
            )
        picks += found or [-1]
    if missing := [name for name, index in zip(ch_names, picks, strict=True) if index < 0]:
        raise ValueError(
            f"The Epochs lack the channels {missing}, which the model uses. Rename or add them, or "
            "fit again on the channels that all recordings share."
        )
    return picks


def _picked(info: mne.Info, picks: Any) -> list[str]:
    if picks is None:
        indices = mne.pick_types(info, ref_meg=False, exclude=(), **_DATA_TYPES)
        return [str(info.ch_names[index]) for index in indices]
    blank = mne.EvokedArray(np.zeros((info["nchan"], 1)), info, verbose="error")
    return list(map(str, blank.pick(picks, verbose="error").ch_names))


def _bad_names(parts: Sequence[Any], in_all: bool) -> set[str]:
    marked = [set(map(_bare, part.info["bads"])) for part in parts]
    return set.intersection(*marked) if in_all else set.union(*marked)


def _bare(name: str) -> str:
    return name.strip(". ").casefold()


def _read(epochs: mne.BaseEpochs, ch_names: list[str], zero_bads: bool) -> np.ndarray:
    picks = find_channels(epochs.ch_names, ch_names)
    own = ch_names if picks is None else [epochs.ch_names[pick] for pick in picks]
    if (bad := [name for name in own if name in epochs.info["bads"]]) and not zero_bads:
        raise ValueError(
            f"The channels {bad}, which the model uses, are marked bad in these Epochs. Call "
            "`epochs.interpolate_bads()`, or fit again without them."
        )
    data = epochs.get_data(picks, copy=False, verbose="error")
    return np.where(np.isin(own, bad)[:, None], 0, data) if bad else data

"""Choose which channels of Epochs or Raws to learn from, and find a model's channels in new data.

Channels are matched by electrode, so "EEG T3-REF" in one file is "T7" in another. A "run" here is one
Epochs or Raw of the list that the user passed. The readers in ``epochs`` and ``recordings``, the windowed
estimators and the live decoder all select their channels with these functions.
"""

import re
import warnings
from collections.abc import Sequence
from typing import TypeAlias

import mne
import numpy as np
from numpy.typing import ArrayLike, NDArray

from riemattn.inputs.channel_warnings import warn_of_channels

Run: TypeAlias = "mne.BaseEpochs | mne.io.BaseRaw"  # In quotes, as MNE imports these lazily.
Picks = str | Sequence[str] | Sequence[int] | NDArray | slice | None  # MNE's `picks` argument.

ABSENT = -1  # Stands for the index of a channel that the data lack.
# The fraction of a model's channels that must be present for the rest to be rebuilt from them.
MIN_PRESENT_FRACTION = 0.25
_DATA_TYPES = dict.fromkeys(["meg", "eeg", "csd", "seeg", "ecog", "dbs", "fnirs"], True)
_MODERN_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
# What EDF files add to an electrode's name: the prefix "EEG", and a suffix for the reference. A suffix
# that names another electrode marks a bipolar channel, and does not match.
_EDF_AFFIXES = re.compile(r"^eeg[ _-]+(?=[a-z])|-(ref|le|avg?|ar)$")


def electrode_name(name: str) -> str:
    """Normalise a channel's name for comparison, such as "EEG T3-REF" to "t7".

    A bipolar channel keeps both of its electrodes.
    """
    stripped = _EDF_AFFIXES.sub("", name.strip(". ").casefold())
    return _MODERN_NAMES.get(stripped, stripped)


def usable_channels(
    runs: Sequence[Run], picks: Picks = None, can_repair: bool = False
) -> list[str]:
    """Return the names of the channels to learn from, and warn of any that are left out.

    Parameters
    ----------
    runs : sequence of mne.Epochs or mne.io.Raw
        The training data.
    picks : str, list or slice, optional
        As in MNE; by default the data channels.
    can_repair : bool, default=False
        Whether to keep a channel that is bad or absent in some of the runs, if it is good in at least
        half of the data. A model of a channel that is mostly rebuilt would fail on the real signal.
    """
    candidates = _common_channels(runs, picks, can_repair)
    names = _without_bads(candidates, runs, can_repair)
    if dropped := [name for name in candidates if name not in names]:
        advice = "To keep them, call `interpolate_bads()`"
        if set(map(electrode_name, dropped)) - _bad_electrodes(runs, can_repair=True):
            advice += (
                ", or pass the runs straight to an estimator or a Cleaner that repairs channels"
            )
        warnings.warn(
            f"The channels {dropped} are marked bad, and are left out; {len(names)} remain. {advice}.",
            stacklevel=2,
        )
    return names


def good_data_channels(runs: Sequence[Run]) -> list[str]:
    """Return the names of the first run's data channels that no run marks as bad."""
    return _without_bads(_picked_names(runs[0].info, None), runs, can_repair=False)


def find_channels(
    available: list[str], ch_names: list[str], may_lack: bool = False
) -> list[int] | None:
    """Find a model's channels in new data, by name or else by another name of the same electrode.

    Parameters
    ----------
    available : list of str
        The channels of the data.
    ch_names : list of str
        The channels of the model.
    may_lack : bool, default=False
        Whether the model can rebuild missing channels. If so, they cause a warning instead of an error,
        unless too few channels are left.

    Returns
    -------
    list of int, or None
        The index in ``available`` of each of ``ch_names``, or ``ABSENT``. None if the two lists are
        equal, so that the caller need not copy the data.
    """
    if ch_names == available:
        return None
    picks, electrodes = [], list(map(electrode_name, available))
    for name in ch_names:
        matches = [index for index, other in enumerate(available) if other == name] or [
            index
            for index, other in enumerate(electrodes)
            if other == electrode_name(name) and available[index] not in ch_names
        ]
        if len(matches) > 1 or (matches and matches[0] in picks):
            raise ValueError(
                f"The channel {name!r} is ambiguous: by its electrode it matches "
                f"{[available[index] for index in matches]}, or another does too. Rename them as in fit."
            )
        picks += matches or [ABSENT]
    missing = [name for name, index in zip(ch_names, picks, strict=True) if index == ABSENT]
    if not missing:
        return picks
    if not may_lack or len(missing) > (1 - MIN_PRESENT_FRACTION) * len(ch_names):
        advice = "Too few are left to rebuild them from. " if may_lack else ""
        raise ValueError(
            f"The data lack the channels {missing}, which the model uses. {advice}Rename or add "
            "them, or fit again on the channels that all recordings share."
        )
    warn_of_channels(
        "The data lack the channels{place}, which the model uses. They are treated as if they were "
        "marked bad, and are rebuilt from the others. If they only have other names, rename them.",
        missing,
    )
    return picks


def _common_channels(runs: Sequence[Run], picks: Picks, can_repair: bool) -> list[str]:
    """Return the picked channels that every run has, whether good or bad, and warn of the others.

    With ``can_repair``, return those that at least half of the data have, provided that each run has
    enough of them to rebuild the rest.
    """
    names_by_run = [_picked_names(run.info, picks) for run in runs]
    electrodes_by_run = [set(map(electrode_name, names)) for names in names_by_run]
    in_every_run, in_any_run = set.intersection(*electrodes_by_run), set.union(*electrodes_by_run)
    if in_every_run == in_any_run:
        return names_by_run[0]
    # Take the spelling and the order from the run with most channels, whatever the order of the runs.
    name_of: dict[str, str] = {}
    for names in sorted(names_by_run, key=lambda names: (-len(names), names)):
        name_of |= {
            electrode_name(name): name for name in names if electrode_name(name) not in name_of
        }
    if not in_every_run:
        raise ValueError(
            f"The runs have no channel in common; they have {list(name_of.values())}. Rename "
            "them alike."
        )
    absent_by_run = [in_any_run - electrodes for electrodes in electrodes_by_run]
    in_most_data = in_any_run - _listed_for_most_data(runs, absent_by_run)
    can_rebuild = can_repair and all(
        len(electrodes & in_most_data) >= MIN_PRESENT_FRACTION * len(in_most_data)
        for electrodes in electrodes_by_run
    )
    # A kept channel that a run lacks is reported later, when that run is read.
    kept = in_most_data if can_rebuild else in_every_run
    if left_out := [name for electrode, name in name_of.items() if electrode not in kept]:
        warnings.warn(
            f"The channels {left_out} are not in every run, and are left out; {len(kept)} remain.",
            stacklevel=3,
        )
    return [name for electrode, name in name_of.items() if electrode in kept]


def _listed_for_most_data(runs: Sequence[Run], names_by_run: list[set[str]]) -> set[str]:
    """Return the names that are listed for more than half of the data, counted in trials or samples."""
    sizes = [len(run.events) if hasattr(run, "events") else run.n_times for run in runs]
    return {
        name
        for name in set.union(*names_by_run)
        if np.dot([name in names for names in names_by_run], sizes) > sum(sizes) / 2
    }


def _without_bads(candidates: list[str], runs: Sequence[Run], can_repair: bool) -> list[str]:
    bads = _bad_electrodes(runs, can_repair)
    if not (names := [name for name in candidates if electrode_name(name) not in bads]):
        raise ValueError(
            "The Epochs have no good data channel (EEG, MEG and the like). Check `info['bads']`, "
            "or declare the channels with `epochs.set_channel_types`."
        )
    return names


def _picked_names(info: mne.Info, picks: Picks) -> list[str]:
    """Return the names of the channels that ``picks`` selects, by default all the data channels."""
    if picks is None:
        indices = mne.pick_types(info, ref_meg=False, exclude=(), **_DATA_TYPES)
        return [str(info.ch_names[index]) for index in indices]
    blank = mne.EvokedArray(np.zeros((info["nchan"], 1)), info, verbose="error")
    return list(map(str, blank.pick(picks, verbose="error").ch_names))


def _bad_electrodes(runs: Sequence[Run], can_repair: bool) -> set[str]:
    """Return the electrodes marked bad in any run or, with ``can_repair``, in most of the data."""
    bads_by_run = [set(map(electrode_name, run.info["bads"])) for run in runs]
    return _listed_for_most_data(runs, bads_by_run) if can_repair else set.union(*bads_by_run)


def marked_channels(is_marked: ArrayLike, ch_names: list[str] | None) -> list:
    """List the channels that a mask (n_channels,) marks, by name, or by index if they have no names."""
    indices = np.flatnonzero(is_marked).tolist()
    return [ch_names[index] for index in indices] if ch_names else indices

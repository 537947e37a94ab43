"""Which channels of some Epochs or Raws to read, and where the model's channels are among them."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from riemattn.inputs.channel_warnings import warn_of_channels

ABSENT = -1  # In place of a channel's index.
LEAST_PRESENT = 0.25  # Of a model's channels. With less, the rest cannot be rebuilt.
_DATA_TYPES = dict.fromkeys(["meg", "eeg", "csd", "seeg", "ecog", "dbs", "fnirs"], True)
_MODERN_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
# As in EDF files: a type in front, and behind it a reference that is no electrode of its own.
_DECORATION = re.compile(r"^eeg[ _-]+(?=[a-z])|-(ref|le|avg?|ar)$")


def electrode_name(name: str) -> str:
    """Reduce a name to its electrode's: "EEG T3-REF" to "t7". A bipolar one stays as it is."""
    stripped = _DECORATION.sub("", name.strip(". ").casefold())
    return _MODERN_NAMES.get(stripped, stripped)


def usable_channels(parts: Sequence[Any], picks: Any = None, can_repair: bool = False) -> list[str]:
    """Choose the channels to learn from, and warn of those that are left out or absent.

    Parameters
    ----------
    parts : sequence of mne.Epochs or mne.io.Raw
        The runs.
    picks : str, list or slice, optional
        As in MNE; by default the data channels.
    can_repair : bool, default=False
        Whether to keep a channel that is bad or absent in some of the runs, if it is good in at least
        half of the data. A model of a channel that is mostly rebuilt would fail on the real one.
    """
    candidates = _in_runs(parts, picks, can_repair)
    names = _good_among(candidates, parts, can_repair)
    if dropped := [name for name in candidates if name not in names]:
        remedy = "To keep them, call `interpolate_bads()`"
        if set(map(electrode_name, dropped)) - _bad_names(parts, can_repair=True):
            remedy += (
                ", or pass the runs straight to an estimator or a Cleaner that repairs channels"
            )
        warnings.warn(
            f"The channels {dropped} are marked bad, and are left out; {len(names)} remain. {remedy}.",
            stacklevel=2,
        )
    return names


def good_data_channels(parts: Sequence[Any]) -> list[str]:
    """Name the data channels of the first run that are good in every run."""
    return _good_among(_picked(parts[0].info, None), parts, can_repair=False)


def find_channels(
    available: list[str], ch_names: list[str], may_lack: bool = False
) -> list[int] | None:
    """Find channels by name, or else by another name of the same electrode; None if they are in order.

    With ``may_lack``, for a model that repairs, those that are not found are ``ABSENT``.
    """
    if ch_names == available:
        return None
    picks, bare_names = [], list(map(electrode_name, available))
    for name in ch_names:
        found = [index for index, other in enumerate(available) if other == name] or [
            index
            for index, other in enumerate(bare_names)
            if other == electrode_name(name) and available[index] not in ch_names
        ]
        if len(found) > 1 or (found and found[0] in picks):
            raise ValueError(
                f"The channel {name!r} is ambiguous: by its electrode it matches "
                f"{[available[index] for index in found]}, or another does too. Rename them as in fit."
            )
        picks += found or [ABSENT]
    if not (
        missing := [name for name, index in zip(ch_names, picks, strict=True) if index == ABSENT]
    ):
        return picks
    if not may_lack or len(missing) > (1 - LEAST_PRESENT) * len(ch_names):
        remedy = "Too few are left to rebuild them from. " if may_lack else ""
        raise ValueError(
            f"The data lack the channels {missing}, which the model uses. {remedy}Rename or add "
            "them, or fit again on the channels that all recordings share."
        )
    warn_of_channels(
        "The data lack the channels{place}, which the model uses. They are treated as if they were "
        "marked bad, and are rebuilt from the others. If they only have other names, rename them.",
        missing,
    )
    return picks


def _in_runs(parts: Sequence[Any], picks: Any, can_repair: bool) -> list[str]:
    """Name the channels that most of the data have if they can be rebuilt, or else all the runs have."""
    runs = [_picked(part.info, picks) for part in parts]
    sets = [set(map(electrode_name, names)) for names in runs]
    shared, every = set.intersection(*sets), set.union(*sets)
    if shared == every:
        return runs[0]
    by_electrode: dict[str, str] = {}  # The fullest run first, in whatever order the runs came.
    for names in sorted(runs, key=lambda names: (-len(names), names)):
        by_electrode |= {
            electrode_name(name): name for name in names if electrode_name(name) not in by_electrode
        }
    if not shared:
        raise ValueError(
            f"The runs have no channel in common; they have {list(by_electrode.values())}. Rename "
            "them alike."
        )
    usual = every - _in_most(parts, [every - each for each in sets])
    can_rebuild = can_repair and all(
        len(each & usual) >= LEAST_PRESENT * len(usual) for each in sets
    )
    kept = usual if can_rebuild else shared  # Reading each run will say what it lacks.
    if left_out := [name for key, name in by_electrode.items() if key not in kept]:
        warnings.warn(
            f"The channels {left_out} are not in every run, and are left out; {len(kept)} remain.",
            stacklevel=3,
        )
    return [name for key, name in by_electrode.items() if key in kept]


def _in_most(parts: Sequence[Any], marked: list[set[str]]) -> set[str]:
    """Give the names that are marked in runs which hold more than half of the trials or samples."""
    sizes = [len(part.events) if hasattr(part, "events") else part.n_times for part in parts]
    return {
        name
        for name in set.union(*marked)
        if np.dot([name in each for each in marked], sizes) > sum(sizes) / 2
    }


def _good_among(candidates: list[str], parts: Sequence[Any], can_repair: bool) -> list[str]:
    bads = _bad_names(parts, can_repair)
    if not (names := [name for name in candidates if electrode_name(name) not in bads]):
        raise ValueError(
            "The Epochs have no good data channel (EEG, MEG and the like). Check `info['bads']`, "
            "or declare the channels with `epochs.set_channel_types`."
        )
    return names


def _picked(info: mne.Info, picks: Any) -> list[str]:
    if picks is None:
        indices = mne.pick_types(info, ref_meg=False, exclude=(), **_DATA_TYPES)
        return [str(info.ch_names[index]) for index in indices]
    blank = mne.EvokedArray(np.zeros((info["nchan"], 1)), info, verbose="error")
    return list(map(str, blank.pick(picks, verbose="error").ch_names))


def _bad_names(parts: Sequence[Any], can_repair: bool) -> set[str]:
    marked = [set(map(electrode_name, part.info["bads"])) for part in parts]
    return _in_most(parts, marked) if can_repair else set.union(*marked)

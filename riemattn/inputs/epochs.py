"""From MNE Epochs to an array of the right channels."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.channels import ABSENT, electrode_name, find_channels, usable_channels
from riemattn.inputs.layout import is_same_rate, warn_of_mixed_bands
from riemattn.inputs.trials import Trials

SLEEP_KINDS = ("eog", "emg")


def as_epochs_list(X: Any) -> list[mne.BaseEpochs] | None:
    """List the Epochs that X is or holds; None if it is something else."""
    parts = X if isinstance(X, list | tuple) else [X]
    # Duck typing first: the class takes half a second to import, which arrays should not pay.
    if len(parts) and all(hasattr(p, "info") and isinstance(p, mne.BaseEpochs) for p in parts):
        return list(parts)
    return None


def runs_of(X: Any) -> NDArray | None:
    """Give the place (n_trials,) of each trial's Epochs in a list; None if X is no list of runs."""
    sizes = [len(part) for part in as_epochs_list(X) or []]
    # A splitter turns one Epochs into a list of single trials, which are no runs.
    return np.repeat(np.arange(len(sizes)), sizes) if 1 < len(sizes) < sum(sizes) else None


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
        Whether those of them that are marked bad or absent read zero, rather than being refused.

    Returns
    -------
    Trials, shape (n_trials, n_channels, n_times)
        In the units of the Epochs.
    """
    timings = {(len(part.times), float(part.info["sfreq"])) for part in parts}
    n_times, sfreq = len(parts[0].times), float(parts[0].info["sfreq"])
    if not all(size == n_times and is_same_rate(rate, sfreq) for size, rate in timings):
        raise ValueError(
            f"The Epochs differ in (samples, sampling rate): {sorted(timings)}. Crop and resample "
            "them alike."
        )
    ch_names = ch_names or usable_channels(parts, can_repair=zero_bads)
    arrays = [_read(part, ch_names, zero_bads) for part in parts]
    data = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
    starts = [float(part.tmin) for part in parts]
    if max(starts) - min(starts) > 1 / sfreq:
        warnings.warn(
            f"The Epochs start at other times, with `tmin` from {min(starts):g} to {max(starts):g} s. "
            "Cut the same window around each event.",
            stacklevel=2,
        )
    layouts = {tuple(part.ch_names): part for part in parts}.values()
    known = {electrode_name(name): kind for part in layouts for name, kind in _kinds(part).items()}
    kinds = [known.get(electrode_name(name), "eeg") for name in ch_names]
    bads = sorted({str(name) for part in parts for name in part.info["bads"]} - set(ch_names))
    bands = [(float(part.info["highpass"]), float(part.info["lowpass"])) for part in parts]
    warn_of_mixed_bands(bands)
    return Trials(
        data, np.arange(len(data)), ch_names, sfreq, starts[0], kinds, bads, band=bands[0]
    )


def pick_channels(trials: Trials, ch_names: list[str], zero_bads: bool = False) -> Trials:
    """Put the channels of trials that came from Epochs in a given order."""
    picks = find_channels(trials.ch_names or [], ch_names, may_lack=zero_bads)
    if picks is None:
        return trials
    data = trials.data[:, picks]
    data[:, np.equal(picks, ABSENT)] = 0
    kinds = [trials.kinds[pick] for pick in picks] if trials.kinds else None
    return replace(trials, data=data, ch_names=ch_names, kinds=kinds)


def channels_of_sleep(parts: Sequence[mne.BaseEpochs]) -> list[str]:
    """Name the good data channels, and the good EOG and EMG channels that all the Epochs have."""
    shared = set.intersection(
        *(
            {electrode_name(n) for n in part.ch_names if n not in part.info["bads"]}
            for part in parts
        )
    )
    kinds = zip(parts[0].ch_names, parts[0].get_channel_types(), strict=True)
    others = [
        str(name) for name, kind in kinds if kind in SLEEP_KINDS and electrode_name(name) in shared
    ]
    return usable_channels(parts) + others


def channel_locations(X: Any, ch_names: list[str] | None) -> list[list[float]] | None:
    """Give MNE's ``loc`` (n_channels, 12) of some channels, if X is Epochs that place them all."""
    known = {
        electrode_name(channel["ch_name"]): np.nan_to_num(channel["loc"]).tolist()
        for part in as_epochs_list(X) or []
        for channel in part.info["chs"]
        if np.nan_to_num(channel["loc"][:3]).any()
    }
    if not ch_names or not known.keys() >= set(map(electrode_name, ch_names)):
        return None
    return [known[electrode_name(name)] for name in ch_names]


def _kinds(epochs: mne.BaseEpochs) -> dict[str, str]:
    return dict(zip(epochs.ch_names, epochs.get_channel_types(), strict=True))


def _read(epochs: mne.BaseEpochs, ch_names: list[str], zero_bads: bool) -> NDArray:
    picks = find_channels(epochs.ch_names, ch_names, may_lack=zero_bads)
    if picks is None and not epochs.info["bads"]:
        return epochs.get_data(copy=False, verbose="error")
    picks = picks or list(range(len(ch_names)))
    present = [pick for pick in picks if pick != ABSENT]
    bad = [
        epochs.ch_names[pick] for pick in present if epochs.ch_names[pick] in epochs.info["bads"]
    ]
    if bad and not zero_bads:
        raise ValueError(
            f"The channels {bad}, which the model uses, are marked bad in these Epochs. Call "
            "`epochs.interpolate_bads()`, or fit again without them."
        )
    found = epochs.get_data(present, copy=False, verbose="error")
    is_bad = np.isin([epochs.ch_names[pick] for pick in present], bad)
    data = np.zeros((len(found), len(picks), found.shape[2]), found.dtype)
    data[:, np.not_equal(picks, ABSENT)] = np.where(is_bad[:, None], 0, found)
    return data

"""Convert MNE Epochs, or a list of them, to ``Trials`` with the channels that a model needs.

``reading.open_trials`` calls this module when X is Epochs. It also has the functions that read other
information from Epochs: the run of each trial and the locations of the channels.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.channels import ABSENT, electrode_name, find_channels, usable_channels
from riemattn.inputs.layout import is_same_rate, warn_of_mixed_bands
from riemattn.inputs.trials import Trials

SLEEP_KINDS = ("eog", "emg")  # Not data channels to MNE, but sleep staging uses them.


def as_epochs_list(X: object) -> list[mne.BaseEpochs] | None:
    """Return X as a list of Epochs if it is Epochs or a list or tuple of them, and else None."""
    items = X if isinstance(X, list | tuple) else [X]
    if len(items) and all(isinstance(item, mne.BaseEpochs) for item in items):
        return list(items)
    return None


def run_indices(X: object) -> NDArray | None:
    """Return the index (n_trials,) of each trial's Epochs in the list X, or None if X is no such list."""
    sizes = [len(run) for run in as_epochs_list(X) or []]
    # scikit-learn's splitters turn one Epochs into a list of single trials, which are not runs.
    return np.repeat(np.arange(len(sizes)), sizes) if 1 < len(sizes) < sum(sizes) else None


def read_epochs(
    runs: Sequence[mne.BaseEpochs], ch_names: list[str] | None = None, zero_bads: bool = False
) -> Trials:
    """Concatenate Epochs into one ``Trials``, with their channel names and other metadata.

    Parameters
    ----------
    runs : sequence of mne.Epochs
        They must have the same length and sampling rate, and need not be preloaded.
    ch_names : list of str, optional
        The channels to read, in this order. By default those of :func:`usable_channels`.
    zero_bads : bool, default=False
        Whether to fill channels that are marked bad or absent with zeros, instead of raising an error.

    Returns
    -------
    Trials, shape (n_trials, n_channels, n_times)
        In the units of the Epochs.
    """
    timings = {(len(run.times), float(run.info["sfreq"])) for run in runs}
    n_times, sfreq = len(runs[0].times), float(runs[0].info["sfreq"])
    if not all(size == n_times and is_same_rate(rate, sfreq) for size, rate in timings):
        raise ValueError(
            f"The Epochs differ in (samples, sampling rate): {sorted(timings)}. Crop and resample "
            "them alike."
        )
    ch_names = ch_names or usable_channels(runs, can_repair=zero_bads)
    arrays = [_read_run(run, ch_names, zero_bads) for run in runs]
    data = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
    tmins = [float(run.tmin) for run in runs]
    if max(tmins) - min(tmins) > 1 / sfreq:
        warnings.warn(
            f"The Epochs start at other times, with `tmin` from {min(tmins):g} to {max(tmins):g} s. "
            "Cut the same window around each event.",
            stacklevel=2,
        )
    # One run for each set of channel names is enough to look up the types.
    distinct_runs = {tuple(run.ch_names): run for run in runs}.values()
    kind_of = {
        electrode_name(name): kind
        for run in distinct_runs
        for name, kind in _channel_types(run).items()
    }
    kinds = [kind_of.get(electrode_name(name), "eeg") for name in ch_names]
    bads = sorted({str(name) for run in runs for name in run.info["bads"]} - set(ch_names))
    bands = [(float(run.info["highpass"]), float(run.info["lowpass"])) for run in runs]
    warn_of_mixed_bands(bands)
    return Trials(data, np.arange(len(data)), ch_names, sfreq, tmins[0], kinds, bads, band=bands[0])


def pick_channels(trials: Trials, ch_names: list[str], zero_bads: bool = False) -> Trials:
    """Select and reorder the channels of trials that came from Epochs, to match ``ch_names``.

    With ``zero_bads``, channels that the trials lack are filled with zeros.
    """
    picks = find_channels(trials.ch_names or [], ch_names, may_lack=zero_bads)
    if picks is None:
        return trials
    data = trials.data[:, picks]
    data[:, np.equal(picks, ABSENT)] = 0
    kinds = trials.kinds and ["eeg" if pick == ABSENT else trials.kinds[pick] for pick in picks]
    return replace(trials, data=data, ch_names=ch_names, kinds=kinds)


def sleep_channels(runs: Sequence[mne.BaseEpochs]) -> list[str]:
    """Return the good data channels, then the EOG and EMG channels that are good in every run."""
    good_in_every_run = set.intersection(
        *(
            {electrode_name(name) for name in run.ch_names if name not in run.info["bads"]}
            for run in runs
        )
    )
    kinds = zip(runs[0].ch_names, runs[0].get_channel_types(), strict=True)
    eog_and_emg = [
        str(name)
        for name, kind in kinds
        if kind in SLEEP_KINDS and electrode_name(name) in good_in_every_run
    ]
    return usable_channels(runs) + eog_and_emg


def channel_locations(X: object, ch_names: list[str] | None) -> list[list[float]] | None:
    """Return MNE's ``loc`` (n_channels, 12) of ``ch_names``, or None unless X has a position for each."""
    location_of = {
        electrode_name(channel["ch_name"]): np.nan_to_num(channel["loc"]).tolist()
        for run in as_epochs_list(X) or []
        for channel in run.info["chs"]
        if np.nan_to_num(channel["loc"][:3]).any()
    }
    if not ch_names or not location_of.keys() >= set(map(electrode_name, ch_names)):
        return None
    return [location_of[electrode_name(name)] for name in ch_names]


def _channel_types(epochs: mne.BaseEpochs) -> dict[str, str]:
    return dict(zip(epochs.ch_names, epochs.get_channel_types(), strict=True))


def _read_run(epochs: mne.BaseEpochs, ch_names: list[str], zero_bads: bool) -> NDArray:
    """Return the data (n_epochs, n_channels, n_times) of one run, as :func:`read_epochs` describes."""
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
    present_data = epochs.get_data(present, copy=False, verbose="error")
    is_bad = np.isin([epochs.ch_names[pick] for pick in present], bad)
    data = np.zeros((len(present_data), len(picks), present_data.shape[2]), present_data.dtype)
    data[:, np.not_equal(picks, ABSENT)] = np.where(is_bad[:, None], 0, present_data)
    return data

"""Read whole recordings, so that a Raw gives the samples that its Epochs would."""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.channels import ABSENT, electrode_name, find_channels, good_data_channels
from riemattn.inputs.trials import CHUNK_VALUES

EXPECTED = "a list of recordings, each an array (channels, times) or an mne.io.Raw"
OR_CUT = ", or each an mne.Epochs or an array (epochs, channels, times)"


def is_raw(candidate: Any) -> bool:
    """Recognise an ``mne.io.Raw``, without the time that importing it takes."""
    return hasattr(candidate, "annotations") and hasattr(candidate, "n_times")


def list_recordings(X: Any, may_be_cut: bool = False) -> list[Any]:
    """Check that X holds Raws or real arrays (n_channels, n_times), and list them.

    If they ``may_be_cut``, a recording may also be Epochs or an array (n_epochs, n_channels, n_times).
    """
    is_one_array = getattr(X, "ndim", None) == 2 and getattr(X, "dtype", None) != np.dtype(object)
    expected, ndims = (EXPECTED + OR_CUT, (2, 3)) if may_be_cut else (EXPECTED, (2,))
    if is_raw(X) or is_one_array:
        X = [X]
    if hasattr(X, "info") or not hasattr(X, "__len__") or not len(X):
        raise ValueError(f"X must be {expected}; got {X!r:.60}.")
    found = []
    for index, each in enumerate(X):
        if not (is_raw(each) or is_dataframe(each) or (may_be_cut and hasattr(each, "events"))):
            each = with_nan_for_masked(each)
            if each.ndim not in ndims or each.dtype.kind not in "biuf":
                raise ValueError(
                    f"X must be {expected}; recording {index} is {each.dtype} of the shape "
                    f"{each.shape}."
                )
        found.append(each)
    return found


def concatenate_epochs(source: Any) -> tuple[Any, int | None]:
    """Join the epochs of a recording that is cut into a Raw or an array, and give their length too.

    Any other recording is given as it is, with None.
    """
    if hasattr(source, "events"):
        epochs = source.get_data(verbose="error")
        raw = mne.io.RawArray(concatenate_epochs(epochs)[0], source.info, verbose="error")
        return raw, epochs.shape[2]
    if getattr(source, "ndim", None) == 3:
        return source.swapaxes(0, 1).reshape(source.shape[1], -1), source.shape[2]
    return source, None


def is_dataframe(candidate: Any) -> bool:
    """Recognise a pandas DataFrame, without importing pandas."""
    return hasattr(candidate, "columns") and hasattr(candidate, "index")


def dataframe_samples(table: Any, ch_names: list[str] | None) -> NDArray:
    """Give the channels (n_channels, n_times) of a DataFrame, by the names of its rows or columns."""
    oriented = [each for each in (table, table.T) if all(isinstance(n, str) for n in each.index)]
    for each in oriented if ch_names else []:
        if set(map(electrode_name, each.index)) & set(map(electrode_name, ch_names or [])):
            picks = find_channels(list(each.index), ch_names or [])
            return np.asarray(each if picks is None else each.iloc[picks], float)
    if ch_names and any(len(each) for each in oriented):
        warnings.warn(
            f"The DataFrame's labels are not the channel names {ch_names}, so its rows are taken "
            "in their order. Rename them, or pass an array.",
            stacklevel=2,
        )
    return np.asarray(table, float)


def with_nan_for_masked(samples: Any) -> NDArray:
    """Give an array, with NaN in place of any masked values."""
    if np.ma.is_masked(samples) and samples.dtype.kind in "biuf":
        return samples.astype(np.float64).filled(np.nan)
    return np.asarray(samples)


class AnnotatedSpan(NamedTuple):
    """An annotation, from its ``start`` to the sample before its ``stop``."""

    start: int
    stop: int
    description: str


def is_bad(description: str) -> bool:
    """Tell whether an annotation marks samples to leave out, as in MNE."""
    return description.lower().startswith("bad")


def is_boundary(description: str) -> bool:
    """Tell whether an annotation marks a break in the recording, as MNE and the file formats do."""
    text = description.lower().replace("_", " ")
    return text in ("boundary", "bad boundary", "edge boundary") or text.startswith("new segment")


@dataclass(frozen=True, eq=False)
class Recording:
    """One recording: an array, or some channels of a Raw.

    Attributes
    ----------
    source : mne.io.Raw, or ndarray of shape (n_channels, n_times)
        What the user passed.
    ch_names : list of str or None
        The channels that are read, if their names are known.
    picks : list of int or None
        Their places in a Raw, or ``ABSENT``. Those that are absent or marked bad read zero.
    projector : ndarray of shape (n_raw_channels, n_raw_channels), or None
        The Raw's inactive projectors, which reading applies as Epochs do.
    """

    source: Any
    ch_names: list[str] | None = None
    picks: list[int] | None = None
    projector: NDArray | None = None

    @classmethod
    def of(
        cls, source: Any, ch_names: list[str] | None, may_lack: bool = False, projects: bool = True
    ) -> "Recording":
        """View some channels of a Raw, by default its good data channels, or all of an array."""
        if not is_raw(source):
            return cls(
                dataframe_samples(source, ch_names) if is_dataframe(source) else source, ch_names
            )
        ch_names = ch_names or good_data_channels([source])
        picks = find_channels(source.ch_names, ch_names, may_lack) or list(range(len(ch_names)))
        is_pending = projects and not all(each["active"] for each in source.info["projs"])
        return cls(source, ch_names, picks, _projector(source.info) if is_pending else None)

    @property
    def shape(self) -> tuple[int, int]:
        """(n_channels, n_times)."""
        return (len(self.picks), self.source.n_times) if self.picks else self.source.shape

    @property
    def kinds(self) -> list[str] | None:
        """The type of each channel of a Raw, such as "eeg" or "mag"."""
        if not self.picks:
            return None
        kinds = self.source.get_channel_types()
        return ["eeg" if pick == ABSENT else kinds[pick] for pick in self.picks]

    @property
    def band(self) -> tuple[float, float] | None:
        """The pass band of a Raw, in Hz."""
        if not self.picks:
            return None
        return float(self.source.info["highpass"]), float(self.source.info["lowpass"])

    @property
    def bads(self) -> list[str]:
        """The picked channels that are marked bad."""
        names = (self.source.ch_names[pick] for pick in self.picks or [] if pick != ABSENT)
        return [name for name in names if name in self.source.info["bads"]]

    @cached_property
    def is_missing(self) -> NDArray:
        """Marks the channels (n_channels,) that are absent or marked bad."""
        if not self.picks:
            return np.full(self.shape[0], False)
        names, bads = self.source.ch_names, self.source.info["bads"]
        return np.array([pick == ABSENT or names[pick] in bads for pick in self.picks])

    def projector_of_channels(self) -> NDArray | None:
        """Give all of a Raw's projectors, active or not, as one matrix (n_channels, n_channels)."""
        if not self.picks or not self.source.info["projs"]:
            return None
        present = np.flatnonzero(np.not_equal(self.picks, ABSENT))
        info = mne.pick_info(self.source.info, np.take(self.picks, present), verbose="error")
        projector = np.eye(len(self.picks))
        projector[np.ix_(present, present)] = _projector(info)
        return projector

    def read(self, start: int, stop: int) -> NDArray:
        """Give some samples (n_channels, stop - start)."""
        if not self.picks:
            return self.source[:, start:stop]
        data, good = (
            np.zeros((len(self.picks), stop - start)),
            np.compress(~self.is_missing, self.picks),
        )
        if not len(good):
            return data
        needed = good if self.projector is None else np.flatnonzero(self.projector[good].any(0))
        samples = self.source.get_data(needed, int(start), int(stop), verbose="error")
        if self.projector is not None:
            samples = self.projector[np.ix_(good, needed)] @ samples
        data[~self.is_missing] = samples
        return data

    def pieces(self, start: int = 0, stop: int | None = None) -> Iterator[NDArray]:
        """Read the samples from ``start`` to ``stop``, by default all, a few at a time."""
        stop, step = self.shape[1] if stop is None else stop, max(1, CHUNK_VALUES // self.shape[0])
        return (self.read(first, min(first + step, stop)) for first in range(start, stop, step))

    def stretches(self) -> list[AnnotatedSpan]:
        """List the annotations of a Raw in samples, but for bad ones of channels that are not read."""
        if not self.picks:
            return []
        read = {self.source.ch_names[pick] for pick in np.compress(~self.is_missing, self.picks)}
        found = []
        for note in self.source.annotations:
            description, channels = str(note["description"]), note.get("ch_names")
            if is_bad(description) and channels and read.isdisjoint(channels):
                continue
            seconds = note["onset"] - self.source.first_time + np.array([0, note["duration"]])
            first, last = np.round(seconds * self.source.info["sfreq"]).astype(int).tolist()
            found.append(AnnotatedSpan(first, last, description))
        return found


def _projector(info: mne.Info) -> NDArray:
    """Give the matrix (n_channels, n_channels) of some projectors, by applying them to the identity."""
    identity = mne.EvokedArray(np.eye(info["nchan"]), mne.create_info(info.ch_names, 1.0, "eeg"))
    identity.info["bads"] = list(info["bads"])
    projectors = copy.deepcopy(info["projs"])
    for each in projectors:
        each["active"] = False  # Or MNE would skip them.
    return identity.add_proj(projectors, verbose="error").apply_proj(verbose="error").data

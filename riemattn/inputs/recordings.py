"""Read continuous recordings, which may be MNE Raws, arrays or DataFrames.

The windowed estimators and the live decoder cut their windows from a ``Recording``. It selects channels
and applies projectors as ``mne.Epochs`` does, so that a Raw gives the same samples as Epochs cut from it.
"""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.channels import ABSENT, electrode_name, find_channels, good_data_channels
from riemattn.inputs.trials import CHUNK_VALUES

if TYPE_CHECKING:
    import pandas as pd

# For error messages: the accepted forms of X, without and with recordings that are cut into epochs.
EXPECTED = "a list of recordings, each an array (channels, times) or an mne.io.Raw"
OR_EPOCHS = ", or each an mne.Epochs or an array (epochs, channels, times)"


def is_raw(candidate: object) -> bool:
    """Check whether an object is an ``mne.io.Raw``, without the slow import of that class."""
    return hasattr(candidate, "annotations") and hasattr(candidate, "n_times")


def list_recordings(X: Any, may_be_cut: bool = False) -> list[Any]:
    """Check that X is one recording or a sequence of them, and return them as a list.

    A recording is a Raw, a DataFrame or a real array (n_channels, n_times). With ``may_be_cut``, it may
    also be Epochs or an array (n_epochs, n_channels, n_times).
    """
    is_one_array = getattr(X, "ndim", None) == 2 and getattr(X, "dtype", None) != np.dtype(object)
    expected, ndims = (EXPECTED + OR_EPOCHS, (2, 3)) if may_be_cut else (EXPECTED, (2,))
    if is_raw(X) or is_one_array:
        X = [X]
    if hasattr(X, "info") or not hasattr(X, "__len__") or not len(X):
        raise ValueError(f"X must be {expected}; got {X!r:.60}.")
    recordings = []
    for index, source in enumerate(X):
        if not (
            is_raw(source) or is_dataframe(source) or (may_be_cut and hasattr(source, "events"))
        ):
            source = with_nan_for_masked(source)
            if source.ndim not in ndims or source.dtype.kind not in "biuf":
                raise ValueError(
                    f"X must be {expected}; recording {index} is {source.dtype} of the shape "
                    f"{source.shape}."
                )
        recordings.append(source)
    return recordings


def concatenate_epochs(source: Any) -> tuple[Any, int | None]:
    """Join the epochs of a recording end to end, and return the result with the samples per epoch.

    Epochs become a Raw, and an array (n_epochs, n_channels, n_times) becomes a 2-D array. A recording
    that is already continuous is returned as it is, with None.
    """
    if hasattr(source, "events"):
        epochs = source.get_data(verbose="error")
        raw = mne.io.RawArray(concatenate_epochs(epochs)[0], source.info, verbose="error")
        return raw, epochs.shape[2]
    if getattr(source, "ndim", None) == 3:
        return source.swapaxes(0, 1).reshape(source.shape[1], -1), source.shape[2]
    return source, None


def is_dataframe(candidate: object) -> bool:
    """Check whether an object is a pandas DataFrame, without importing pandas."""
    return hasattr(candidate, "columns") and hasattr(candidate, "index")


def dataframe_samples(table: "pd.DataFrame", ch_names: list[str] | None) -> NDArray:
    """Return the samples (n_channels, n_times) of a DataFrame.

    If its rows or its columns are labelled with any of ``ch_names``, the channels are picked by name.
    Otherwise its rows are taken as the channels, in their order.
    """
    with_named_rows = [
        frame for frame in (table, table.T) if all(isinstance(label, str) for label in frame.index)
    ]
    for frame in with_named_rows if ch_names else []:
        if set(map(electrode_name, frame.index)) & set(map(electrode_name, ch_names or [])):
            picks = find_channels(list(frame.index), ch_names or [])
            return np.asarray(frame if picks is None else frame.iloc[picks], float)
    if ch_names and any(len(frame) for frame in with_named_rows):
        warnings.warn(
            f"The DataFrame's labels are not the channel names {ch_names}, so its rows are taken "
            "in their order. Rename them, or pass an array.",
            stacklevel=2,
        )
    return np.asarray(table, float)


def with_nan_for_masked(samples: Any) -> NDArray:
    """Convert samples to a plain array, with NaN in place of any masked values."""
    if np.ma.is_masked(samples) and samples.dtype.kind in "biuf":
        return samples.astype(np.float64).filled(np.nan)
    return np.asarray(samples)


class AnnotatedSpan(NamedTuple):
    """An annotation of a Raw, as the indices of the samples from ``start`` up to but excluding ``stop``."""

    start: int
    stop: int
    description: str


def is_bad_annotation(description: str) -> bool:
    """Check whether an annotation marks samples to leave out, by MNE's rule."""
    return description.lower().startswith("bad")


def is_boundary(description: str) -> bool:
    """Check whether an annotation marks a break in the recording, as MNE and file formats write it."""
    text = description.lower().replace("_", " ")
    return text in ("boundary", "bad boundary", "edge boundary") or text.startswith("new segment")


@dataclass(frozen=True, eq=False)
class Recording:
    """A lazy view of one continuous recording: an array, or selected channels of a Raw.

    Attributes
    ----------
    source : mne.io.Raw, or ndarray of shape (n_channels, n_times)
        What the user passed.
    ch_names : list of str or None
        The channels that are read, if their names are known.
    picks : list of int or None
        The index of each of those channels in a Raw, or ``ABSENT``; None for an array. Channels that are
        absent or marked bad are read as zeros.
    projector : ndarray of shape (n_raw_channels, n_raw_channels), or None
        The Raw's projectors as one matrix, if any is still inactive. :meth:`read` applies it, as Epochs
        would.
    """

    source: Any
    ch_names: list[str] | None = None
    picks: list[int] | None = None
    projector: NDArray | None = None

    @classmethod
    def of(
        cls, source: Any, ch_names: list[str] | None, may_lack: bool = False, projects: bool = True
    ) -> "Recording":
        """Wrap a Raw, an array or a DataFrame.

        Parameters
        ----------
        source : mne.io.Raw, DataFrame, or ndarray of shape (n_channels, n_times)
            The recording. An array is taken whole.
        ch_names : list of str or None
            The channels to read. None means the good data channels of a Raw.
        may_lack : bool, default=False
            Whether a Raw may lack some of ``ch_names``, for a model that can rebuild them.
        projects : bool, default=True
            Whether to apply a Raw's inactive projectors when reading.
        """
        if not is_raw(source):
            samples = dataframe_samples(source, ch_names) if is_dataframe(source) else source
            return cls(samples, ch_names)
        ch_names = ch_names or good_data_channels([source])
        picks = find_channels(source.ch_names, ch_names, may_lack) or list(range(len(ch_names)))
        must_project = projects and not all(proj["active"] for proj in source.info["projs"])
        return cls(
            source, ch_names, picks, _projector_matrix(source.info) if must_project else None
        )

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
        """A mask (n_channels,) of the channels that are absent or marked bad."""
        if not self.picks:
            return np.full(self.shape[0], False)
        names, bads = self.source.ch_names, self.source.info["bads"]
        return np.array([pick == ABSENT or names[pick] in bads for pick in self.picks])

    def projector_of_channels(self) -> NDArray | None:
        """Return all of a Raw's projectors, active or not, as one matrix (n_channels, n_channels).

        Unlike ``projector``, it acts on the picked channels alone, so the live decoder can apply it to a
        stream of those channels. None if there are no projectors.
        """
        if not self.picks or not self.source.info["projs"]:
            return None
        present = np.flatnonzero(np.not_equal(self.picks, ABSENT))
        info = mne.pick_info(self.source.info, np.take(self.picks, present), verbose="error")
        projector = np.eye(len(self.picks))
        projector[np.ix_(present, present)] = _projector_matrix(info)
        return projector

    def read(self, start: int, stop: int) -> NDArray:
        """Return the samples (n_channels, stop - start) from ``start`` up to ``stop``."""
        if not self.picks:
            return self.source[:, start:stop]
        data = np.zeros((len(self.picks), stop - start))
        good = np.compress(~self.is_missing, self.picks)
        if not len(good):
            return data
        # A projector mixes channels, so it may need some that were not picked.
        needed = good if self.projector is None else np.flatnonzero(self.projector[good].any(0))
        samples = self.source.get_data(needed, int(start), int(stop), verbose="error")
        if self.projector is not None:
            samples = self.projector[np.ix_(good, needed)] @ samples
        data[~self.is_missing] = samples
        return data

    def pieces(self, start: int = 0, stop: int | None = None) -> Iterator[NDArray]:
        """Iterate over the samples from ``start`` to ``stop``, by default all, in small chunks."""
        stop = self.shape[1] if stop is None else stop
        step = max(1, CHUNK_VALUES // self.shape[0])
        return (self.read(first, min(first + step, stop)) for first in range(start, stop, step))

    def annotated_spans(self) -> list[AnnotatedSpan]:
        """Return the annotations of a Raw, with their times in samples.

        A "bad" annotation is left out if it applies only to channels that are not read.
        """
        if not self.picks:
            return []
        read_names = {
            self.source.ch_names[pick] for pick in np.compress(~self.is_missing, self.picks)
        }
        spans = []
        for annotation in self.source.annotations:
            description, channels = str(annotation["description"]), annotation.get("ch_names")
            if is_bad_annotation(description) and channels and read_names.isdisjoint(channels):
                continue
            seconds = (
                annotation["onset"] - self.source.first_time + np.array([0, annotation["duration"]])
            )
            start, stop = np.round(seconds * self.source.info["sfreq"]).astype(int).tolist()
            spans.append(AnnotatedSpan(start, stop, description))
        return spans


def _projector_matrix(info: mne.Info) -> NDArray:
    """Return the projectors as one matrix (n_channels, n_channels), by applying them to the identity."""
    identity = mne.EvokedArray(np.eye(info["nchan"]), mne.create_info(info.ch_names, 1.0, "eeg"))
    identity.info["bads"] = list(info["bads"])
    projectors = copy.deepcopy(info["projs"])
    for projector in projectors:
        projector["active"] = False  # MNE skips projectors that are marked as already applied.
    return identity.add_proj(projectors, verbose="error").apply_proj(verbose="error").data

"""Epochs that know their neighbours and their night."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from riemattn.inputs.attachment import are_electrodes_off
from riemattn.inputs.channels import usable_channels
from riemattn.inputs.epochs import as_epochs_list, channels_of_sleep
from riemattn.inputs.positions import epoch_positions
from riemattn.inputs.reading import BANDED_TRIALS, check_finite, open_trials
from riemattn.inputs.targets import read_labels
from riemattn.inputs.trials import Trials


@dataclass(frozen=True, eq=False)
class Nights(Trials):
    """Trials whose stored rows, chosen or not, each have a recording and a place in it.

    Attributes
    ----------
    recording : ndarray, shape (n_stored,)
        Labels.
    position : ndarray of int, shape (n_stored,)
        Counts epochs from the start of the recording, missing ones included.
    is_off : ndarray of bool, shape (n_stored,)
        Whether the electrodes were off.
    """

    recording: NDArray = field(kw_only=True)
    position: NDArray = field(kw_only=True)
    is_off: NDArray = field(kw_only=True)

    @classmethod
    def of_recordings(cls, trials: Trials, recording: NDArray, position: NDArray) -> Self:
        """Place all the stored rows of some trials, and find where the electrodes were off."""
        is_off = np.zeros(len(recording), bool)
        for rows in (np.flatnonzero(recording == label) for label in np.unique(recording)):
            is_off[rows] = are_electrodes_off(replace(trials, rows=rows))
        return cls(**vars(trials), recording=recording, position=position, is_off=is_off)

    def recordings(self) -> Iterator[Self]:
        """View, whole and in time order, each recording that a chosen row belongs to."""
        needed = (rows for rows in self.stored_groups() if np.isin(rows, self.rows).any())
        return (replace(self, rows=rows) for rows in needed)

    def in_memory(self) -> Self:
        """Copy the recordings that this view needs, as float64."""
        kept = np.flatnonzero(np.isin(self.recording, self.recording[self.rows]))
        data, rows = self.data[kept].astype(np.float64), np.searchsorted(kept, self.rows)
        marks = self.marks and self.marks.select(kept)
        return replace(
            self,
            data=data,
            rows=rows,
            marks=marks,
            recording=self.recording[kept],
            position=self.position[kept],
            is_off=self.is_off[kept],
        )

    def stored_groups(self) -> list[NDArray]:
        """Group the stored rows by recording."""
        return [np.flatnonzero(self.recording == label) for label in np.unique(self.recording)]

    def neighbours(self, context: int) -> NDArray:
        """For one whole recording, index (n_epochs, context) the window around each epoch; -1 if absent."""
        position = self.position[self.rows]
        wanted = position[:, None] + np.arange(context) - context // 2
        found = np.searchsorted(position, wanted).clip(max=len(position) - 1)
        is_off = self.is_off[self.rows]
        is_context = (position[found] == wanted) & (is_off[found] == is_off[:, None])
        return np.where(is_context, found, -1)


def with_electrodes_on(epochs: Trials) -> Trials:
    """View the rows of nights in which the electrodes were on, and plain trials whole."""
    if not isinstance(epochs, Nights):
        return epochs
    return epochs.select(np.flatnonzero(~epochs.is_off[epochs.rows]))


class EpochSequence:
    """Consecutive epochs of one or more recordings, for SPDTransNet.

    It has one row an epoch and is indexed like an array, without copying, so scikit-learn's
    splitters work on it. Each row still knows its neighbours: ``sequence[scored]`` has only the
    scored epochs as rows, but keeps the others as context.

    Passing one is consent to use all of a recording's **unlabelled** epochs for context and
    whitening. So split by recording, with ``GroupKFold`` and ``groups=sequence.recording``.

    Parameters
    ----------
    X : array-like of shape (n_epochs, n_channels, n_times), mne.Epochs or a list of them
        An array, which may be a memory map, has each recording's epochs in time order and without
        gaps. A list has one Epochs a recording, whose dropped epochs are seen as gaps.
    recording : array-like, optional
        The recording of each epoch, or for a list of each Epochs. By default an array is one
        recording, and those of a list are numbered from 0.
    picks : str, list or slice, optional
        The channels to take from Epochs, by type, name or index as in MNE. By default the data
        channels, EOG and EMG. Channels that are marked bad in any recording are left out, with a warning.

    See Also
    --------
    SPDTransNetClassifier : The model that reads the neighbours.

    Examples
    --------
    >>> import numpy as np
    >>> from riemattn import EpochSequence
    >>> sequence = EpochSequence(np.ones((5, 2, 3000)), ["a", "a", "a", "b", "b"])
    >>> sequence[[0, 4]].recording.tolist()
    ['a', 'b']
    """

    def __init__(self, X: Any, recording: ArrayLike | None = None, *, picks: Any = None) -> None:
        X = np.asarray(X) if isinstance(X, EpochSequence) else X
        parts, names = as_epochs_list(X), None
        if parts:
            names = channels_of_sleep(parts) if picks is None else usable_channels(parts, picks)
        elif picks is not None:
            raise ValueError("`picks` needs mne.Epochs. Pick an array's channels by `X[:, picks]`.")
        check_finite(trials := open_trials(X, names, BANDED_TRIALS))
        counts = [len(part) for part in parts] if parts else [len(trials)]
        recording = np.arange(len(counts)) if recording is None else recording
        if np.shape(recording) == (len(counts),):
            recording = np.repeat(read_labels(recording, len(counts), "recording"), counts)
        labels = read_labels(recording, len(trials), "recording")
        position = np.zeros(len(trials), int)
        if parts:
            own_labels = np.split(labels, np.cumsum(counts)[:-1])
            position = np.concatenate(list(map(epoch_positions, parts, own_labels)))
        for label in np.unique(labels):
            rows = np.flatnonzero(labels == label)
            if not parts:
                position[rows] = np.arange(len(rows))
            elif (np.diff(position[rows]) <= 0).any():
                raise ValueError(
                    f"The epochs of recording {label} are not in time order. Pass one Epochs a "
                    "recording, each with a label of its own and with its events in order."
                )
        self._trials = Nights.of_recordings(trials, labels, position)

    @property
    def shape(self) -> tuple[int, ...]:
        """(n_epochs, n_channels, n_times)."""
        return self._trials.shape

    @property
    def recording(self) -> NDArray:
        """The recording of each row, shape (n_epochs,)."""
        return self._trials.recording[self._trials.rows]

    def __len__(self) -> int:
        return len(self._trials)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple):
            index, *rest = index
            if not all(map(_takes_all, rest)):
                raise IndexError(
                    "An EpochSequence is indexed by epoch only. Pick channels or times before "
                    "making it."
                )
        if np.ndim(rows := self._trials.rows[index]) == 0:
            return self._trials.data[rows]
        subset = object.__new__(type(self))
        subset._trials = self._trials.select(index)
        return subset

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        return np.asarray(self._trials.data[self._trials.rows], dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        from riemattn.legacy.sequences import upgraded_nights  # That module imports this one.

        self._trials = upgraded_nights(state["_trials"])

    def __repr__(self) -> str:
        return f"<EpochSequence of shape {self.shape}, from {len(np.unique(self.recording))} recordings>"


def _takes_all(index: Any) -> bool:
    return index is Ellipsis or (isinstance(index, slice) and index == slice(None))

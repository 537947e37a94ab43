"""Consecutive sleep epochs, each with its recording and its position in that recording.

``EpochSequence`` is the public container. It wraps ``Nights``, the subclass of ``Trials`` from which
SPDTransNet and the cleaner read an epoch's neighbours and the rest of its night.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from riemattn.inputs.channels import Picks, usable_channels
from riemattn.inputs.detached_electrodes import are_electrodes_off
from riemattn.inputs.epochs import as_epochs_list, sleep_channels
from riemattn.inputs.parts import SavedState
from riemattn.inputs.positions import epoch_positions
from riemattn.inputs.reading import BANDED_TRIALS, check_finite, open_trials
from riemattn.inputs.targets import read_labels
from riemattn.inputs.trials import Trials, TrialsLike


@dataclass(frozen=True, eq=False)
class Nights(Trials):
    """Sleep epochs, each with a recording and a position in it.

    The attributes below describe every stored row of ``data``, not only the selected ``rows``. So a view
    of a few epochs can still read their neighbours.

    Attributes
    ----------
    recording : ndarray, shape (n_stored,)
        The label of each epoch's recording.
    position : ndarray of int, shape (n_stored,)
        The number of epochs since the first of the recording, missing ones included.
    is_off : ndarray of bool, shape (n_stored,)
        Whether the electrodes were detached during the epoch.
    """

    recording: NDArray = field(kw_only=True)
    position: NDArray = field(kw_only=True)
    is_off: NDArray = field(kw_only=True)

    @classmethod
    def of_recordings(cls, trials: Trials, recording: NDArray, position: NDArray) -> Self:
        """Add the recording and position of every stored row to ``trials``, and compute ``is_off``."""
        is_off = np.zeros(len(recording), bool)
        for rows in (np.flatnonzero(recording == label) for label in np.unique(recording)):
            is_off[rows] = are_electrodes_off(replace(trials, rows=rows))
        return cls(**vars(trials), recording=recording, position=position, is_off=is_off)

    def recordings(self) -> Iterator[Self]:
        """Iterate over the recordings that have a selected row, each as a whole and in time order."""
        needed = (rows for rows in self.rows_by_recording() if np.isin(rows, self.rows).any())
        return (replace(self, rows=rows) for rows in needed)

    def in_memory(self) -> Self:
        """Return a float64 copy that stores only the recordings with a selected row, each as a whole."""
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

    def rows_by_recording(self) -> list[NDArray]:
        """Return the indices of the stored rows, as one array for each recording."""
        return [np.flatnonzero(self.recording == label) for label in np.unique(self.recording)]

    def neighbours(self, context: int) -> NDArray:
        """Return the indices (n_epochs, context) of the ``context`` epochs centred on each epoch.

        The view must be one whole recording. The index is -1 where a neighbour is missing, or where the
        electrodes are detached in only one of the two epochs.
        """
        position = self.position[self.rows]
        wanted = position[:, None] + np.arange(context) - context // 2
        index = np.searchsorted(position, wanted).clip(max=len(position) - 1)
        is_off = self.is_off[self.rows]
        is_context = (position[index] == wanted) & (is_off[index] == is_off[:, None])
        return np.where(is_context, index, -1)


def with_electrodes_on(epochs: Trials) -> Trials:
    """Return a view without the epochs that have detached electrodes. Plain ``Trials`` are kept whole."""
    if not isinstance(epochs, Nights):
        return epochs
    return epochs.select(np.flatnonzero(~epochs.is_off[epochs.rows]))


class EpochSequence:
    """Consecutive epochs of one or more recordings, for SPDTransNet.

    It has one row per epoch and is indexed like an array, without copying, so scikit-learn's
    splitters work on it. Indexing keeps each row's neighbours: ``sequence[scored]`` has only the
    scored epochs as rows, but keeps the others as context.

    A model may use the signals of **all** of a recording's epochs, though not their labels, for
    context and whitening. So split by recording, with ``GroupKFold`` and ``groups=sequence.recording``.

    Parameters
    ----------
    X : array-like of shape (n_epochs, n_channels, n_times), mne.Epochs or a list of them
        An array, which may be a memory map, must have each recording's epochs in time order and without
        gaps. A list has one Epochs per recording, and dropped epochs are treated as gaps.
    recording : array-like, optional
        A label for the recording of each epoch or, if X is a list, of each Epochs. By default an array
        is one recording, and the Epochs of a list are numbered from 0.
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

    def __init__(
        self, X: TrialsLike, recording: ArrayLike | None = None, *, picks: Picks = None
    ) -> None:
        X = np.asarray(X) if isinstance(X, EpochSequence) else X
        runs, ch_names = as_epochs_list(X), None
        if runs:
            ch_names = sleep_channels(runs) if picks is None else usable_channels(runs, picks)
        elif picks is not None:
            raise ValueError("`picks` needs mne.Epochs. Pick an array's channels by `X[:, picks]`.")
        trials = open_trials(X, ch_names, BANDED_TRIALS)
        check_finite(trials)
        run_sizes = [len(run) for run in runs] if runs else [len(trials)]
        recording = np.arange(len(run_sizes)) if recording is None else recording
        if np.shape(recording) == (len(run_sizes),):
            recording = np.repeat(read_labels(recording, len(run_sizes), "recording"), run_sizes)
        labels = read_labels(recording, len(trials), "recording")
        position = np.zeros(len(trials), int)
        if runs:
            labels_by_run = np.split(labels, np.cumsum(run_sizes)[:-1])
            position = np.concatenate(list(map(epoch_positions, runs, labels_by_run)))
        for label in np.unique(labels):
            rows = np.flatnonzero(labels == label)
            if not runs:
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
            index, *other_axes = index
            if not all(map(_selects_all, other_axes)):
                raise IndexError(
                    "An EpochSequence is indexed by epoch only. Pick channels or times before "
                    "making it."
                )
        if np.ndim(rows := self._trials.rows[index]) == 0:
            return self._trials.data[rows]
        subset = object.__new__(type(self))
        subset._trials = self._trials.select(index)
        return subset

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray:
        return np.asarray(self._trials.data[self._trials.rows], dtype)

    def __setstate__(self, state: SavedState) -> None:
        from riemattn.legacy.sequences import upgraded_nights  # That module imports this one.

        self._trials = upgraded_nights(state["_trials"])

    def __repr__(self) -> str:
        return f"<EpochSequence of shape {self.shape}, from {len(np.unique(self.recording))} recordings>"


def _selects_all(index: object) -> bool:
    return index is Ellipsis or (isinstance(index, slice) and index == slice(None))

"""Predict one label or target for a whole recording, by averaging over its windows.

``WindowedClassifier`` and ``WindowedRegressor`` wrap any estimator of trials. The average is weighted
by each window's trust, a weight from 0 to 1 that is lower where the signal is corrupted.
``riemattn.inspection`` also reads the windows, through ``over_windows`` and ``sampled_windows``.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    MetaEstimatorMixin,
    RegressorMixin,
    clone,
    is_classifier,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from riemattn.backend.defaults import torch_defaults
from riemattn.base.estimator import Estimator
from riemattn.base.wrapping import (
    as_input,
    common_sfreq,
    fit_with_groups,
    layout_of,
    predict_probabilities,
    repairs_channels,
    set_common_sfreq,
)
from riemattn.cleaning.cleaner import Cleaner
from riemattn.inputs import rules
from riemattn.inputs.channel_warnings import merged_channel_warnings
from riemattn.inputs.channels import usable_channels
from riemattn.inputs.layout import Layout, warn_of_mixed_bands
from riemattn.inputs.parts import SavedState
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.recordings import (
    Recording,
    concatenate_epochs,
    is_raw,
    list_recordings,
)
from riemattn.inputs.targets import read_labels
from riemattn.inputs.tasks import Classes, Targets, Task
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.inputs.versioning import STAMP, check_format, without_version_stamp
from riemattn.inputs.windows import (
    USED,
    WindowArray,
    WindowCounts,
    as_trials,
    count_windows,
    drop_reasons,
    regular_starts,
    warn_of_dropped_windows,
    windows_containing,
)
from riemattn.legacy.wrappers import upgraded_windowed

# The most values that are copied into an array, to fit an estimator that cannot read windows lazily.
COPIED_VALUES = 2**25
# The most values that are read at once for prediction, which bounds the memory for a long recording.
PREDICTED_VALUES = 2**22
# The factor on the weight of a window that has rebuilt channels and is still doubtful. Such windows then
# matter only if the recording has hardly any others.
TRUST_BEYOND_REPAIR = 1e-3

T = TypeVar("T")


class TimeCourse(NamedTuple):
    """The outputs for the windows of one recording, as ``predict_windows`` returns them.

    ``times`` has the windows' centres in seconds, ``outputs`` their probabilities or targets, and
    ``trust`` their weights in the recording's prediction, from 0 to 1.
    """

    times: NDArray  # (n_windows,)
    outputs: NDArray  # (n_windows, ...)
    trust: NDArray  # (n_windows,)


class JoinedRecording(NamedTuple):
    """One of the user's recordings as a continuous Raw or array (n_channels, n_times).

    If it was passed as epochs, they are joined end to end and ``epoch_length`` is the number of samples
    in each. Otherwise ``epoch_length`` is None.
    """

    samples: Any
    epoch_length: int | None


class PlacedWindows(NamedTuple):
    """A recording, and the positions of the windows that can be used in it."""

    recording: Recording
    starts: NDArray  # (n_usable,), the first sample of each usable window
    causes: NDArray  # (n_windows,), for every window why it was dropped, or USED


class Windowed(MetaEstimatorMixin, BaseEstimator):
    """The base class of ``WindowedClassifier`` and ``WindowedRegressor``."""

    _task: ClassVar[type[Task]]
    # Whether a Raw's projectors are applied. Unpickling sets it to False for a model trained without.
    applies_projectors_ = True
    __metadata_request__fit = {"groups": True}

    def __init__(
        self,
        estimator: BaseEstimator,
        window: float,
        stride: float | None = None,
        *,
        sfreq: float | None = None,
    ) -> None:
        self.estimator, self.window, self.stride, self.sfreq = estimator, window, stride, sfreq

    @classmethod
    def from_fitted(
        cls, estimator: BaseEstimator, stride: float | None = None, *, sfreq: float | None = None
    ) -> Self:
        """Slide a model that was fitted on trials over recordings, with no further fit.

        Parameters
        ----------
        estimator : estimator
            A fitted estimator of this package, a pipeline that begins with one of its transformers,
            or a search over either. It is not copied, and the window is as long as its training trials.
        stride : float, optional
            Seconds from one window to the next; by default the window.
        sfreq : float, optional
            The sampling rate in Hz, if ``estimator`` does not know it.

        Returns
        -------
        estimator
            Ready for :meth:`predict_windows`.
        """
        (rules.POSITIVE | rules.NONE).check("stride", stride)
        (rules.POSITIVE | rules.NONE).check("sfreq", sfreq)
        check_is_fitted(estimator)
        estimator = getattr(estimator, "best_estimator_", estimator)
        if is_classifier(estimator) != cls._task.is_classification:
            raise TypeError(
                "A classifier slides in WindowedClassifier, and a regressor in WindowedRegressor."
            )
        layout = layout_of(estimator)
        rate = common_sfreq([sfreq, layout.sfreq])
        windowed = cls(estimator, layout.n_times / rate, stride, sfreq=sfreq)
        windowed.estimator_ = estimator
        windowed.sfreq_ = rate
        windowed.ch_names_ = layout.ch_names
        windowed.n_features_in_ = layout.n_channels
        windowed.n_times_ = layout.n_times
        windowed.stride_ = stride or windowed.window
        windowed.judge_ = None
        return windowed

    def fit(self, X: TrialsLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Fit a clone of ``estimator`` on the windows, each with the label or target of its recording.

        Parameters
        ----------
        X : list of mne.io.Raw, or of arrays of shape (n_channels, n_times)
            The recordings, of any lengths. Each may also be cut already, as one mne.Epochs or one
            array (n_epochs, n_channels, n_times); no window then crosses from one epoch to the next.
        y : array-like of shape (n_recordings,), or (n_recordings, n_targets) for a regressor
            The label or target of each recording.
        groups : array-like of shape (n_recordings,), optional
            The subject of each recording; by default each recording is its own group. If the ``fit``
            of ``estimator`` takes ``groups``, it gets the group of each window, so that its internal
            splits can keep a group on one side.

        Returns
        -------
        self
            The fitted estimator.
        """
        rules.POSITIVE.check("window", self.window)
        for name in ("stride", "sfreq"):
            (rules.POSITIVE | rules.NONE).check(name, getattr(self, name))
        sources = _joined_recordings(X)
        fitted = clone(self)  # Fit a clone, so that an error leaves this estimator as it was.
        groups = np.arange(len(sources)) if groups is None else groups
        fitted._fit(
            sources, self._task.read(y, len(sources)), read_labels(groups, len(sources), "groups")
        )
        self.__dict__.pop("applies_projectors_", None)
        self.__dict__.update(
            {name: value for name, value in vars(fitted).items() if name.endswith("_")}
        )
        return self

    def predict_windows(self, X: TrialsLike) -> list[TimeCourse]:
        """Predict each window of each recording, for example to decode a continuous recording over time.

        Parameters
        ----------
        X : list of mne.io.Raw, or of arrays of shape (n_channels, n_times)
            The recordings, or a single one. If a recording is passed as epochs, its times are counted
            as if the epochs lay end to end.

        Returns
        -------
        list of (times, outputs, trust)
            For each recording, the windows' centres (n_windows,) in seconds from its start; their
            probabilities (n_windows, n_classes) or targets; and their trust (n_windows,), a weight
            from 0 to 1 that is lower for a corrupted window. Windows that touch NaN or a bad span, or
            that cross a boundary, are left out.
        """

        def read(batch: Trials) -> tuple[NDArray, NDArray]:
            return self._outputs(as_input(self.estimator_, batch)), self._window_weights(batch)

        courses = []
        for starts, results in self._map_windows(X, read):
            outputs, trust = map(np.concatenate, zip(*results, strict=True))
            courses.append(TimeCourse((starts + self.n_times_ / 2) / self.sfreq_, outputs, trust))
        return courses

    def over_windows(
        self, X: TrialsLike, read: Callable[[TrialsLike], T]
    ) -> list[tuple[NDArray, list[T]]]:
        """Apply ``read`` to the windows of each recording, batch by batch, as ``estimator_`` takes them.

        For each recording this returns the first sample (n_windows,) of each window, and a list with
        the result of ``read`` for each batch.

        :meta private:
        """
        return self._map_windows(X, lambda batch: read(as_input(self.estimator_, batch)))

    def sampled_windows(self, X: TrialsLike) -> tuple[TrialsLike, NDArray]:
        """Sample equally many windows from each recording, in the form that ``estimator_`` takes.

        This returns the windows, and the index (n_windows,) of the recording that each comes from.

        :meta private:
        """
        check_is_fitted(self)
        trials, recording_ids = self._as_trials(self._place_windows(_joined_recordings(X)))
        rows = _balanced_rows(recording_ids, PREDICTED_VALUES // math.prod(trials.shape[1:]))
        return as_input(self.estimator_, trials.select(rows).in_memory()), recording_ids[rows]

    @property
    def patterns_(self) -> NDArray:
        """The spatial patterns of ``estimator_``, shape (n_components, n_channels)."""
        return self.estimator_.patterns_

    def _map_windows(
        self, X: TrialsLike, read: Callable[[Trials], T]
    ) -> list[tuple[NDArray, list[T]]]:
        """Return, for each recording, its windows' first samples and ``read(batch)`` for each batch."""
        check_is_fitted(self)
        results = []
        with merged_channel_warnings() as warned:
            for index, windows in enumerate(self._place_windows(_joined_recordings(X))):
                warned.recording = index
                results.append((windows.starts, list(map(read, self._batches(windows)))))
        return results

    def _fit(self, sources: list[JoinedRecording], y: NDArray, groups: NDArray) -> None:
        task = self._task.from_labels(y)
        raws = [source.samples for source in sources if is_raw(source.samples)]
        self.estimator_ = clone(self.estimator)
        self.sfreq_ = set_common_sfreq(
            self.estimator_, [self.sfreq, *(raw.info["sfreq"] for raw in raws)]
        )
        self.ch_names_ = usable_channels(raws, can_repair=self._repairs_channels) if raws else None
        self.n_features_in_ = (
            len(self.ch_names_)
            if self.ch_names_
            else Recording.of(sources[0].samples, None).shape[0]
        )
        self.n_times_ = max(1, round(self.window * self.sfreq_))
        self.stride_ = self.stride or self.window
        placed = self._place_windows(sources)
        self.window_counts_: WindowCounts = {}
        for index, windows in enumerate(placed):
            self.window_counts_ |= count_windows(
                np.full(len(windows.causes), index), windows.causes
            )
        warn_of_dropped_windows(self.window_counts_, "recording")
        warn_of_mixed_bands(
            [windows.recording.band for windows in placed if windows.recording.band]
        )
        trials, recording_ids = self._as_trials(placed)
        if isinstance(self.estimator_, Estimator):
            # Weight the windows so that each recording counts the same, whatever its length.
            weights = 1 / np.bincount(recording_ids)[recording_ids]
            self.estimator_.fit(trials, y[recording_ids], weights, groups=groups[recording_ids])
        else:
            rows = _balanced_rows(recording_ids, COPIED_VALUES // math.prod(trials.shape[1:]))
            copied = as_input(self.estimator_, trials.select(rows))
            fit_with_groups(
                self.estimator_, copied, y[recording_ids[rows]], groups[recording_ids[rows]]
            )
        # The trust of a window comes from a cleaner that detects bursts. If the estimator has none, fit
        # one here, and keep its state in `judge_`.
        self.judge_ = None
        if not getattr(self.estimator_, "mute_bursts", False):
            data = TrainingSet.read(trials, y[recording_ids], task)
            with torch_defaults():
                cleaner = _burst_cleaner().learn(
                    data, task.design(data.y), Layout.from_trials(trials)
                )
            self.judge_ = cleaner.get_state()

    @property
    def _repairs_channels(self) -> bool:
        return repairs_channels(self.estimator_)

    @torch_defaults()
    def _window_weights(self, windows: Trials) -> NDArray:
        """Return the weight (n_windows,) of each window in its recording's prediction.

        It is the square of the window's mean trust, and far less for a window that is beyond repair.
        All weights are one if there is no cleaner to assess the windows.
        """
        cleaner = getattr(self.estimator_, "cleaner_", None)
        if self.judge_:
            layout = Layout(self.n_features_in_, self.n_times_, self.ch_names_, self.sfreq_)
            cleaner = _burst_cleaner().for_layout(layout).from_state(self.judge_)
        if not cleaner:
            return np.ones(len(windows))
        quality = cleaner.clean(windows)[1]
        is_beyond_repair = quality.doubtful & quality.repaired.any(1)
        return quality.trust.mean(1) ** 2 * np.where(is_beyond_repair, TRUST_BEYOND_REPAIR, 1)

    def _place_windows(self, sources: list[JoinedRecording]) -> list[PlacedWindows]:
        """Place the windows in each recording. Errors and warnings say which recording they concern."""
        if self.stride_ * self.sfreq_ < 0.5:
            warnings.warn(
                f"`stride` is {self.stride_:g} s, less than a sample, so a window starts at every "
                "sample. It is in seconds: check its unit.",
                stacklevel=2,
            )
        placed = []
        with merged_channel_warnings() as warned:
            for index, (samples, epoch_length) in enumerate(sources):
                warned.recording = index
                # `Epochs.get_data` has applied the projectors already, unless told not to.
                projects = self.applies_projectors_ and epoch_length is None
                try:
                    recording = Recording.of(
                        samples, self.ch_names_, self._repairs_channels, projects
                    )
                    placed.append(self._place_in_recording(recording, epoch_length))
                except ValueError as error:
                    raise ValueError(f"Cannot use recording {index}. {error}") from error
        return placed

    def _place_in_recording(self, recording: Recording, epoch_length: int | None) -> PlacedWindows:
        """Check that a recording suits the model, and find which of its windows can be used."""
        n_channels, n_times = recording.shape
        if is_raw(recording.source):
            common_sfreq([self.sfreq_, recording.source.info["sfreq"]])
        length = min(n_times, epoch_length or n_times)  # Of one epoch, or of the whole recording.
        if length < self.n_times_:
            raise ValueError(
                f"{'Each epoch' if epoch_length else 'It'} lasts {length / self.sfreq_:g} s, less "
                f"than the `window` of {self.window:g} s. Leave it out or shorten the window, and "
                "check that its last axis is time."
            )
        if n_channels != self.n_features_in_:
            raise ValueError(
                f"It has {n_channels} channels, not {self.n_features_in_}. Pass the same channels, "
                "as (channels, times)."
            )
        if recording.bads and not self._repairs_channels:
            raise ValueError(
                f"Its channels {recording.bads} are bad. Call `raw.interpolate_bads()`."
            )
        starts_in_epoch = regular_starts(length, self.n_times_, max(1, self.stride_ * self.sfreq_))
        starts = np.add.outer(np.arange(0, n_times, length), starts_in_epoch).ravel()
        causes = drop_reasons(recording, starts, self.n_times_)
        is_missing = np.concatenate([~np.isfinite(piece).all(0) for piece in recording.pieces()])
        causes[windows_containing(is_missing, starts, self.n_times_)] = "missing samples"
        if not (causes == USED).any():
            raise ValueError("Every window has NaN, a bad annotation or a boundary. Leave it out.")
        return PlacedWindows(recording, starts[causes == USED], causes)

    def _as_trials(self, placed: list[PlacedWindows]) -> tuple[Trials, NDArray]:
        """Return a lazy view of all the windows as trials, and each window's recording (n_windows,)."""
        recordings = [windows.recording for windows in placed]
        counts = [len(windows.starts) for windows in placed]
        recording_ids = np.repeat(np.arange(len(placed)), counts)
        starts = np.concatenate([windows.starts for windows in placed])
        # The channels' names and types come from the Raw, if any, that lacks the fewest channels.
        origin = min(
            recordings, key=lambda recording: (not recording.picks, recording.is_missing.sum())
        )
        window_array = WindowArray(recordings, recording_ids, starts, self.n_times_)
        return as_trials(window_array, origin, self.sfreq_), recording_ids

    def _batches(self, windows: PlacedWindows) -> Iterator[Trials]:
        """Yield one recording's windows, loaded into memory, in batches of a bounded size.

        A batch never mixes recordings, because a step of the estimator may adapt to the batch that it
        gets.
        """
        trials, _ = self._as_trials([windows])
        batch_size = max(1, PREDICTED_VALUES // math.prod(trials.shape[1:]))
        for rows in np.array_split(np.arange(len(trials)), math.ceil(len(trials) / batch_size)):
            yield trials.select(rows).in_memory()

    def _outputs(self, windows: TrialsLike) -> NDArray:
        return self.estimator_.predict(windows)

    def _pooled_outputs(self, X: TrialsLike) -> NDArray:
        """Return each recording's mean output over its windows, weighted by their trust."""
        courses = self.predict_windows(X)
        return np.array([np.average(course.outputs, 0, course.trust + 1e-30) for course in courses])

    def __getstate__(self) -> SavedState:
        return vars(self) | STAMP

    def __setstate__(self, state: SavedState) -> None:
        version = check_format(state.get("format_version"))
        self.__dict__.update(upgraded_windowed(without_version_stamp(state), version))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        tags.target_tags.multi_output = not self._task.is_classification
        return tags


class WindowedClassifier(ClassifierMixin, Windowed):
    """Predict one label for each recording, from the probabilities of its windows.

    A row of X is a whole recording, so cross-validation cannot put a recording's windows on both
    sides. Each recording counts the same in training, whatever its length. Windows that touch NaN
    or an annotation that starts with "bad" are skipped, as are those that cross a boundary. The
    probabilities of the other windows are averaged, weighted by their trust: a weight from 0 to 1 that
    is lower for a corrupted window. A Raw is read as its Epochs would be, with its projectors applied.

    Parameters
    ----------
    estimator : classifier
        A classifier of trials (n_trials, n_channels, n_times). A classifier of this package is fitted
        on all the windows, which it reads as it needs them. Any other, such as a pipeline, is fitted on
        a copy of equally many windows from each recording, 256 MB at most. If the classifier has no
        ``predict_proba``, each window votes for its predicted label.
    window : float
        The length of a window in seconds.
    stride : float, optional
        Seconds from one window to the next; by default ``window``.
    sfreq : float, optional
        The sampling rate in Hz, if neither a Raw nor ``estimator`` has it.

    Attributes
    ----------
    estimator_ : classifier
        The fitted clone.
    window_counts_ : dict of int to dict of str to int
        For each training recording, the number of windows that were "used", and the number that were
        dropped for each cause.

    See Also
    --------
    WindowedRegressor : The same model for regression.

    Examples
    --------
    >>> import numpy as np
    >>> from riemattn import MAttClassifier, WindowedClassifier
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> recordings = [np.hstack(X[y == 0]), np.hstack(X[y == 1][:40])]
    >>> model = WindowedClassifier(MAttClassifier(random_state=0), window=2, sfreq=128)
    >>> model.fit(recordings, ["rest", "task"]).predict(recordings).tolist()
    ['rest', 'task']
    """

    _task = Classes

    @property
    def classes_(self) -> NDArray:
        """The labels (n_classes,), in the order of the columns of :meth:`predict_proba`."""
        return self.estimator_.classes_

    def predict_proba(self, X: TrialsLike) -> NDArray:
        """Return the probabilities (n_recordings, n_classes) of recordings like those in :meth:`fit`."""
        return self._pooled_outputs(X)

    def predict(self, X: TrialsLike) -> NDArray:
        """Return the most probable labels (n_recordings,) of recordings like those in :meth:`fit`."""
        best = self._pooled_outputs(X).argmax(1)
        return self.classes_[best]

    def _outputs(self, windows: TrialsLike) -> NDArray:
        return predict_probabilities(self.estimator_, windows)


class WindowedRegressor(RegressorMixin, Windowed):
    """Predict one or several targets for each recording, as a weighted mean over its windows.

    A window's weight is its trust, which is from 0 to 1 and is lower if the window is corrupted.

    Parameters
    ----------
    estimator : regressor
        A regressor of trials (n_trials, n_channels, n_times).
    window, stride, sfreq
        As in :class:`WindowedClassifier`, whose description applies here too.

    See Also
    --------
    WindowedClassifier : The same model for classification.

    Examples
    --------
    >>> import numpy as np
    >>> from riemattn import MAttRegressor, WindowedRegressor
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> recordings = [np.hstack(X[y == 0]), np.hstack(X[y == 1])]
    >>> model = WindowedRegressor(MAttRegressor(max_epochs=2), window=2, sfreq=128)
    >>> model.fit(recordings, [20, 60]).predict(recordings).shape
    (2,)
    """

    _task = Targets

    def predict(self, X: TrialsLike) -> NDArray:
        """Return the targets (n_recordings[, n_targets]) of recordings like those in :meth:`fit`."""
        return self._pooled_outputs(X)


def _joined_recordings(X: TrialsLike) -> list[JoinedRecording]:
    return [
        JoinedRecording(*concatenate_epochs(recording))
        for recording in list_recordings(X, may_be_cut=True)
    ]


def _burst_cleaner() -> Cleaner:
    """Make the cleaner that finds the windows' trust, for an estimator that does not mute bursts."""
    return Cleaner(remove_drift=False, remove_hum=False, repair_channels=False)


def _balanced_rows(recording_ids: NDArray, max_windows: int) -> NDArray:
    """Return the indices of equally many windows from each recording, evenly spread over it.

    ``recording_ids`` (n_windows,) is the recording of each window, in ascending order. Each recording
    gives the median number of windows, or fewer to keep the total within ``max_windows``, but at least
    one. The windows of a short recording are repeated.
    """
    counts = np.bincount(recording_ids)
    n_per_recording = int(np.clip(max_windows // len(counts), 1, np.median(counts)))
    offsets = ((np.arange(n_per_recording) + 0.5) / n_per_recording * counts[:, None]).astype(int)
    return (offsets + (counts.cumsum() - counts)[:, None]).ravel()

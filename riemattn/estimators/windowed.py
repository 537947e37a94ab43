"""Decode whole recordings, by pooling what any estimator of trials makes of their windows."""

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
    agree_on_rate,
    as_input,
    fit_with_groups,
    layout_of,
    probabilities_of,
    repairs_channels,
    the_rate,
)
from riemattn.cleaning.cleaner import Cleaner
from riemattn.inputs import rules
from riemattn.inputs.channel_warnings import merged_channel_warnings
from riemattn.inputs.channels import usable_channels
from riemattn.inputs.layout import Layout, warn_of_mixed_bands
from riemattn.inputs.recordings import (
    Recording,
    concatenate_epochs,
    is_raw,
    list_recordings,
)
from riemattn.inputs.targets import read_labels
from riemattn.inputs.tasks import Classes, Targets
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.inputs.versioning import STAMP, check_format, without_version_stamp
from riemattn.inputs.windows import (
    USED,
    WindowArray,
    WindowCounts,
    as_trials,
    causes_of_dropping,
    count_windows,
    holds_any,
    regular_starts,
    warn_of_dropped_windows,
)
from riemattn.legacy.wrappers import upgraded_windowed

COPIED_VALUES = 2**25  # The most that an estimator which needs an array is fitted on.
PREDICTED_VALUES = 2**22  # Read at once, which bounds the memory for a long recording.
TRUST_BEYOND_REPAIR = 1e-3  # Such windows decide only where a recording has hardly any others.

T = TypeVar("T")


class TimeCourse(NamedTuple):
    """One recording's windows: their centres in seconds, their outputs and their trust."""

    times: NDArray  # (n_windows,)
    outputs: NDArray  # (n_windows, ...)
    trust: NDArray  # (n_windows,)


class Source(NamedTuple):
    """A Raw or an array (n_channels, n_times), and the length of its epochs if it was joined from some."""

    samples: Any
    epoch_length: int | None


class PlacedWindows(NamedTuple):
    """A recording, the first samples of its usable windows, and what became of each of all its windows."""

    recording: Recording
    starts: NDArray  # (n_usable,)
    causes: NDArray  # (n_windows,)


class Windowed(MetaEstimatorMixin, BaseEstimator):
    """What the windowed classifier and regressor share."""

    _task: ClassVar[Any]
    applies_projectors_ = True  # False only for a model that was trained before they were applied.
    __metadata_request__fit = {"groups": True}

    def __init__(
        self,
        estimator: Any,
        window: float,
        stride: float | None = None,
        *,
        sfreq: float | None = None,
    ) -> None:
        self.estimator, self.window, self.stride, self.sfreq = estimator, window, stride, sfreq

    @classmethod
    def from_fitted(
        cls, estimator: Any, stride: float | None = None, *, sfreq: float | None = None
    ) -> Self:
        """Slide a model that was fitted on trials over recordings, with no further fit.

        Parameters
        ----------
        estimator : estimator
            A fitted estimator of this package, a pipeline that begins with one of its transformers,
            or a search over either. It is used as it is, and its trials' length is the window.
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
        rate = the_rate([sfreq, layout.sfreq])
        windowed = cls(estimator, layout.n_times / rate, stride, sfreq=sfreq)
        windowed.estimator_ = estimator
        windowed.sfreq_ = rate
        windowed.ch_names_ = layout.ch_names
        windowed.n_features_in_ = layout.n_channels
        windowed.n_times_ = layout.n_times
        windowed.stride_ = stride or windowed.window
        windowed.judge_ = None
        return windowed

    def fit(self, X: Any, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Fit a clone of ``estimator`` on the windows, each with the value of its recording.

        Parameters
        ----------
        X : list of mne.io.Raw, or of arrays of shape (n_channels, n_times)
            The recordings, of any lengths. Each may also be cut already, as one mne.Epochs or one
            array (n_epochs, n_channels, n_times); no window then crosses from one epoch to the next.
        y : array-like of shape (n_recordings,), or (n_recordings, n_targets) for a regressor
            One label or target a recording.
        groups : array-like of shape (n_recordings,), optional
            The person of each recording. A group, and by default a recording, stays on one side of
            every split that ``estimator`` makes, if its ``fit`` takes ``groups``.

        Returns
        -------
        self
            The fitted estimator.
        """
        rules.POSITIVE.check("window", self.window)
        for name in ("stride", "sfreq"):
            (rules.POSITIVE | rules.NONE).check(name, getattr(self, name))
        sources, fitted = _sources(X), clone(self)
        groups = np.arange(len(sources)) if groups is None else groups
        fitted._fit(
            sources, self._task.read(y, len(sources)), read_labels(groups, len(sources), "groups")
        )
        self.__dict__.pop("applies_projectors_", None)
        self.__dict__.update({name: v for name, v in vars(fitted).items() if name.endswith("_")})
        return self

    def predict_windows(self, X: Any) -> list[TimeCourse]:
        """Give the time course of the outputs, which also decodes a continuous recording.

        Parameters
        ----------
        X : list of mne.io.Raw, or of arrays of shape (n_channels, n_times)
            The recordings; or one. The epochs of one that is cut count as lying end to end.

        Returns
        -------
        list of (times, outputs, trust)
            For each recording, the windows' centres (n_windows,) in seconds from its start; their
            probabilities (n_windows, n_classes) or targets; and their trust (n_windows,), from 0
            to 1. Windows that touch a bad span or cross a boundary are left out.
        """

        def read(part: Trials) -> tuple[NDArray, NDArray]:
            return self._outputs(as_input(self.estimator_, part)), self._trust(part)

        courses = []
        for starts, parts in self._read_each(X, read):
            outputs, trust = map(np.concatenate, zip(*parts, strict=True))
            courses.append(TimeCourse((starts + self.n_times_ / 2) / self.sfreq_, outputs, trust))
        return courses

    def over_windows(self, X: Any, read: Callable[[Any], T]) -> list[tuple[NDArray, list[T]]]:
        """Give each recording's first samples of its windows, and what a function reads in parts of them.

        :meta private:
        """
        return self._read_each(X, lambda part: read(as_input(self.estimator_, part)))

    def sampled_windows(self, X: Any) -> tuple[Any, NDArray]:
        """Give equally many windows of each recording as ``estimator_`` takes them, and their recordings.

        :meta private:
        """
        check_is_fitted(self)
        trials, owners = self._trials(self._windows(_sources(X)))
        rows = _equally_many(owners, PREDICTED_VALUES // math.prod(trials.shape[1:]))
        return as_input(self.estimator_, trials.select(rows).in_memory()), owners[rows]

    @property
    def patterns_(self) -> NDArray:
        """Those of ``estimator_``, shape (n_components, n_channels)."""
        return self.estimator_.patterns_

    def _read_each(self, X: Any, read: Callable[[Trials], T]) -> list[tuple[NDArray, list[T]]]:
        check_is_fitted(self)
        found = []
        with merged_channel_warnings() as warned:
            for index, windows in enumerate(self._windows(_sources(X))):
                warned.recording = index
                found.append((windows.starts, list(map(read, self._parts(windows)))))
        return found

    def _fit(self, sources: list[Source], y: NDArray, groups: NDArray) -> None:
        task, raws = (
            self._task.from_labels(y),
            [each.samples for each in sources if is_raw(each.samples)],
        )
        self.estimator_ = clone(self.estimator)
        self.sfreq_ = agree_on_rate(
            self.estimator_, [self.sfreq, *(raw.info["sfreq"] for raw in raws)]
        )
        self.ch_names_ = usable_channels(raws, can_repair=self._repairs) if raws else None
        self.n_features_in_ = (
            len(self.ch_names_)
            if self.ch_names_
            else Recording.of(sources[0].samples, None).shape[0]
        )
        self.n_times_ = max(1, round(self.window * self.sfreq_))
        self.stride_ = self.stride or self.window
        found = self._windows(sources)
        self.window_counts_: WindowCounts = {}
        for index, each in enumerate(found):
            self.window_counts_ |= count_windows(np.full(len(each.causes), index), each.causes)
        warn_of_dropped_windows(self.window_counts_, "recording")
        warn_of_mixed_bands([each.recording.band for each in found if each.recording.band])
        trials, owners = self._trials(found)
        if isinstance(self.estimator_, Estimator):
            weights = 1 / np.bincount(owners)[owners]
            self.estimator_.fit(trials, y[owners], weights, groups=groups[owners])
        else:
            rows = _equally_many(owners, COPIED_VALUES // math.prod(trials.shape[1:]))
            copied = as_input(self.estimator_, trials.select(rows))
            fit_with_groups(self.estimator_, copied, y[owners[rows]], groups[owners[rows]])
        self.judge_ = None
        if not getattr(self.estimator_, "mute_bursts", False):
            data = TrainingSet.read(trials, y[owners], task)
            with torch_defaults():
                judge = _only_bursts().learn(data, task.design(data.y), Layout.from_trials(trials))
            self.judge_ = judge.get_state()

    @property
    def _repairs(self) -> bool:
        return repairs_channels(self.estimator_)

    @torch_defaults()
    def _trust(self, windows: Trials) -> NDArray:
        """Give the weight (n_windows,) of each window in its recording."""
        judge = getattr(self.estimator_, "cleaner_", None)
        if self.judge_:
            layout = Layout(self.n_features_in_, self.n_times_, self.ch_names_, self.sfreq_)
            judge = _only_bursts().for_layout(layout).from_state(self.judge_)
        if not judge:
            return np.ones(len(windows))
        quality = judge.clean(windows)[1]
        is_beyond_repair = quality.doubtful & quality.repaired.any(1)
        return quality.trust.mean(1) ** 2 * np.where(is_beyond_repair, TRUST_BEYOND_REPAIR, 1)

    def _windows(self, sources: list[Source]) -> list[PlacedWindows]:
        if self.stride_ * self.sfreq_ < 0.5:
            warnings.warn(
                f"`stride` is {self.stride_:g} s, less than a sample, so a window starts at every "
                "sample. It is in seconds: check its unit.",
                stacklevel=2,
            )
        found = []
        with merged_channel_warnings() as warned:
            for index, (samples, epoch_length) in enumerate(sources):
                warned.recording = index
                # `Epochs.get_data` has applied the projectors already, unless told not to.
                projects = self.applies_projectors_ and epoch_length is None
                try:
                    recording = Recording.of(samples, self.ch_names_, self._repairs, projects)
                    found.append(self._placed(recording, epoch_length))
                except ValueError as error:
                    raise ValueError(f"Cannot use recording {index}. {error}") from error
        return found

    def _placed(self, recording: Recording, epoch_length: int | None) -> PlacedWindows:
        n_channels, n_times = recording.shape
        if is_raw(recording.source):
            the_rate([self.sfreq_, recording.source.info["sfreq"]])
        if (length := min(n_times, epoch_length or n_times)) < self.n_times_:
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
        if recording.bads and not self._repairs:
            raise ValueError(
                f"Its channels {recording.bads} are bad. Call `raw.interpolate_bads()`."
            )
        within = regular_starts(length, self.n_times_, max(1, self.stride_ * self.sfreq_))
        starts = np.add.outer(np.arange(0, n_times, length), within).ravel()
        causes = causes_of_dropping(recording, starts, self.n_times_)
        is_missing = np.concatenate([~np.isfinite(piece).all(0) for piece in recording.pieces()])
        causes[holds_any(is_missing, starts, self.n_times_)] = "missing samples"
        if not (causes == USED).any():
            raise ValueError("Every window has NaN, a bad annotation or a boundary. Leave it out.")
        return PlacedWindows(recording, starts[causes == USED], causes)

    def _trials(self, found: list[PlacedWindows]) -> tuple[Trials, NDArray]:
        """View the windows of some recordings as trials, and give the recording (n_windows,) of each."""
        recordings = [each.recording for each in found]
        owners = np.repeat(np.arange(len(found)), [len(each.starts) for each in found])
        starts = np.concatenate([each.starts for each in found])
        origin = min(recordings, key=lambda each: (not each.picks, each.is_missing.sum()))
        windows = WindowArray(recordings, owners, starts, self.n_times_)
        return as_trials(windows, origin, self.sfreq_), owners

    def _parts(self, windows: PlacedWindows) -> Iterator[Trials]:
        """Read one recording's windows in parts. No call holds two recordings, as a step may adapt."""
        trials, _ = self._trials([windows])
        step = max(1, PREDICTED_VALUES // math.prod(trials.shape[1:]))
        for rows in np.array_split(np.arange(len(trials)), math.ceil(len(trials) / step)):
            yield trials.select(rows).in_memory()

    def _outputs(self, windows: Any) -> NDArray:
        return self.estimator_.predict(windows)

    def _pooled(self, X: Any) -> NDArray:
        courses = self.predict_windows(X)
        return np.array([np.average(each.outputs, 0, each.trust + 1e-30) for each in courses])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | STAMP

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = check_format(state.get("format_version"))
        self.__dict__.update(upgraded_windowed(without_version_stamp(state), version))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        tags.target_tags.multi_output = not self._task.is_classification
        return tags


class WindowedClassifier(ClassifierMixin, Windowed):
    """Give each recording one label, from the probabilities of its windows.

    A row of X is a whole recording, so cross-validation cannot put a recording's windows on both
    sides. Each recording counts the same in training, whatever its length. Windows that touch NaN
    or an annotation that starts with "bad" are skipped, as are those that cross a boundary,
    and the rest are pooled by their trust. A Raw is read as its Epochs would be, with its projectors.

    Parameters
    ----------
    estimator : classifier
        Of trials (n_trials, n_channels, n_times). One of this package reads all the windows as it
        needs them. Any other, such as a pipeline, is fitted on equally many of each recording,
        256 MB at most. If it has no probabilities, its windows vote.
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
        For each training recording, the windows that were "used", and those dropped for each cause.

    See Also
    --------
    WindowedRegressor : The same for targets.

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

    def predict_proba(self, X: Any) -> NDArray:
        """Give the probabilities (n_recordings, n_classes) of recordings like those in :meth:`fit`."""
        return self._pooled(X)

    def predict(self, X: Any) -> NDArray:
        """Give the most probable labels (n_recordings,) of recordings like those in :meth:`fit`."""
        best = self._pooled(X).argmax(1)
        return self.classes_[best]

    def _outputs(self, windows: Any) -> NDArray:
        return probabilities_of(self.estimator_, windows)


class WindowedRegressor(RegressorMixin, Windowed):
    """Give each recording one or several targets, as the mean over its windows by their trust.

    Parameters
    ----------
    estimator : regressor
        Of trials (n_trials, n_channels, n_times).
    window, stride, sfreq
        As in :class:`WindowedClassifier`, whose description holds here too.

    See Also
    --------
    WindowedClassifier : The same for labels.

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

    def predict(self, X: Any) -> NDArray:
        """Give the targets (n_recordings[, n_targets]) of recordings like those in :meth:`fit`."""
        return self._pooled(X)


def _sources(X: Any) -> list[Source]:
    return [Source(*concatenate_epochs(each)) for each in list_recordings(X, may_be_cut=True)]


def _only_bursts() -> Cleaner:
    """Make the cleaner that judges the windows, for an estimator that does not do so itself."""
    return Cleaner(remove_drift=False, remove_hum=False, repair_channels=False)


def _equally_many(owners: NDArray, most: int) -> NDArray:
    """Choose evenly spread windows, as many of each recording; those of a short one repeat."""
    counts = np.bincount(owners)
    each = int(np.clip(most // len(counts), 1, np.median(counts)))
    within = ((np.arange(each) + 0.5) / each * counts[:, None]).astype(int)
    return (within + (counts.cumsum() - counts)[:, None]).ravel()

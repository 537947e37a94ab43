"""From a live stream of samples to commands."""

import bisect
import copy
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.utils.validation import check_is_fitted

from riemattn.backend.defaults import torch_defaults
from riemattn.base.estimator import Estimator
from riemattn.base.wrapping import (
    agree_on_rate,
    fit_with_groups,
    layout_of,
    probabilities_of,
    the_rate,
)
from riemattn.cleaning.channels import MOST_LOST
from riemattn.cleaning.quality import warn_of_quality
from riemattn.deployment.calibration import labelled_windows, largest_steps, read_raws, windows_in
from riemattn.deployment.causal_filter import Band, CausalFilter
from riemattn.deployment.evidence import Evidence
from riemattn.deployment.stream import Stream
from riemattn.inputs import rules
from riemattn.inputs.channels import usable_channels
from riemattn.inputs.layout import Layout
from riemattn.inputs.recordings import Recording, is_bad, is_raw, list_recordings
from riemattn.inputs.versioning import STAMP, unstamped

MEMORY_SECONDS = 60.0  # How long a stretch stays at hand for a late mark, or for feedback.
LEAST_TRUST = 0.5  # Of a window, as for a doubtful trial.
_BAND = rules.Rule("(low, high)", lambda band: isinstance(band, tuple | list) and len(band) == 2)


class Decision(NamedTuple):
    """What the decoder makes of one window.

    Attributes
    ----------
    time : float
        The end of the window, in seconds from the start of the stream.
    probabilities : ndarray of shape (n_classes,), or None
        Of the window by itself, in the order of ``classes_``. They are NaN if it could not be read.
        A regressor has none.
    command : label, target or None
        The class that is being commanded now, or a regressor's prediction. It is None at rest, in
        doubt, and on a spoilt signal.
    evidence : ndarray of shape (n_classes,), or None
        The probabilities by this window and the earlier ones together.
    onset : float or None
        The mark that it answers, if any. Such a decision commands the most probable class.
    """

    time: float
    probabilities: NDArray | None
    command: Any
    evidence: NDArray | None = None
    onset: float | None = None


class OnlineDecoder(BaseEstimator):
    """Decode a live stream, with the same causal filter and windows as in calibration.

    A decision depends only on earlier samples, and not on how they were chunked. See :doc:`/online`.

    Parameters
    ----------
    estimator : classifier or regressor
        Of trials (n_trials, n_channels, n_times): one of this package, or any pipeline.
    window : float, default=2
        The seconds that a decision reads.
    stride : float or None, default=0.25
        Seconds from one decision to the next. None is for cued paradigms: only :meth:`mark` then
        brings decisions, and ``fit`` takes one window from the onset of each annotation.
    idle : label, optional
        The class that commands nothing. Without one, rest cannot be told from a command.
    certainty : float, default=0.95
        The probability that the evidence must give a class for it to be commanded. More gives fewer
        false commands, and later ones.
    band : (low, high), default=(1, None)
        The filter's pass band in Hz. None leaves an end open.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.
    ch_names_ : list of str or None
        The channels that :meth:`push` takes, in their order.
    sfreq_ : float
        Their sampling rate.

    See Also
    --------
    riemattn.WindowedClassifier : Slides over stored recordings.

    Examples
    --------
    >>> from riemattn import ClassicalClassifier
    >>> from riemattn.datasets import make_raw
    >>> from riemattn.deployment import OnlineDecoder
    >>> raw = make_raw("motor", 20, random_state=0)
    >>> decoder = OnlineDecoder(ClassicalClassifier(), window=2, stride=None).fit(raw)
    >>> decoder.mark(0.5)
    >>> [decision.time for decision in decoder.push(raw.get_data(decoder.ch_names_, stop=500))]
    [2.5]
    """

    def __init__(
        self,
        estimator: BaseEstimator,
        window: float = 2.0,
        stride: float | None = 0.25,
        *,
        idle: object = None,
        certainty: float = 0.95,
        band: Band = (1.0, None),
    ) -> None:
        self.estimator = estimator
        self.window = window
        self.stride = stride
        self.idle = idle
        self.certainty = certainty
        self.band = band

    @classmethod
    def from_fitted(
        cls,
        estimator: BaseEstimator,
        *,
        sfreq: float | None = None,
        shape: tuple[int, int] | None = None,
        **settings: Any,
    ) -> Self:
        """Wrap a copy of a model that was fitted on trials, with a warning about their filter.

        Parameters
        ----------
        estimator : estimator
            Fitted. Its trials' length is the window.
        sfreq : float, optional
            The sampling rate in Hz, if ``estimator`` does not know it.
        shape : (n_channels, n_times), optional
            Of its trials, if it does not begin with an estimator or transformer of this package.
        **settings
            ``stride``, ``idle``, ``certainty`` and ``band``.

        Returns
        -------
        OnlineDecoder
            Ready for :meth:`push`.
        """
        check_is_fitted(estimator)
        estimator = getattr(estimator, "best_estimator_", estimator)
        layout = layout_of(estimator) if shape is None else Layout(*shape, None, None)
        rate = the_rate([sfreq, layout.sfreq])
        decoder = cls(estimator, layout.n_times / rate, **settings)
        decoder._check_settings(rate)
        decoder._check_idle(estimator, getattr(estimator, "classes_", np.zeros(0)))
        no_limits = np.full(layout.n_channels, np.inf)
        decoder._hold(copy.deepcopy(estimator), rate, layout.ch_names, no_limits)
        warnings.warn(
            "This model was not calibrated behind the stream's causal filter. If its trials were "
            "filtered otherwise, as MNE does both ways, it may score far worse live. Set `band` to "
            "theirs, or better call `OnlineDecoder.fit` on the unfiltered Raw.",
            stacklevel=2,
        )
        return decoder

    def fit(self, X: Any, y: None = None) -> Self:
        """Calibrate on annotated recordings, and begin a new stream.

        Parameters
        ----------
        X : mne.io.Raw or a list of them
            Unfiltered. Each annotation labels a stretch of time with its description, which for a
            regressor is a number. Time without annotation, or with a bad one, is not used.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted decoder.
        """
        raws, estimator = read_raws(X), clone(self.estimator)
        sfreq = agree_on_rate(estimator, [raw.info["sfreq"] for raw in raws])
        self._check_settings(sfreq)
        ch_names = usable_channels(raws, can_repair=_repairs(estimator))
        recordings = [Recording.of(raw, ch_names, _repairs(estimator)) for raw in raws]
        steps, size = largest_steps(recordings), self._size(sfreq)
        stride = None if self.stride is None else self.stride * sfreq
        found = labelled_windows(
            recordings, lambda: CausalFilter(self.band, sfreq, steps), size, stride
        )
        trials, is_usable = _usable(found.trials, estimator)
        if not is_usable.any():
            raise ValueError(
                f"No annotation holds a sound `window` of {self.window:g} s. Give the annotations their "
                "durations, shorten the window, or for cued trials set `stride=None`."
            )
        labels = found.labels if is_classifier(estimator) else _as_targets(found.labels)
        self._check_idle(estimator, np.unique(labels[is_usable]))
        # A stretch holds one class, which aligning it would erase.
        groups = found.recordings if getattr(estimator, "align", False) else found.stretches
        fit_with_groups(estimator, trials[is_usable], labels[is_usable], groups[is_usable])
        return self._hold(estimator, sfreq, ch_names, steps)

    @property
    def classes_(self) -> NDArray:
        """A classifier's labels (n_classes,), in the order of a decision's ``probabilities``."""
        return self.estimator_.classes_

    @property
    def time(self) -> float:
        """The seconds of the stream so far, gaps included."""
        check_is_fitted(self)
        return self._stream.n_samples / self.sfreq_

    def push(self, chunk: ArrayLike, gap: int = 0) -> list[Decision]:
        """Take the next samples, and give the decisions that they complete.

        Parameters
        ----------
        chunk : array-like of shape (n_channels, n_times)
            Any number of samples of the channels ``ch_names_``, unfiltered and in the unit of
            calibration. Those that were lost may be NaN.
        gap : int, default=0
            How many samples were lost before this chunk.

        Returns
        -------
        list of Decision
            In the order of their times.
        """
        check_is_fitted(self)
        rules.integer(0).check("gap", gap)
        samples: NDArray = np.ma.filled(np.ma.asarray(chunk, float), np.nan)
        n_channels = len(self.largest_steps_)
        if samples.ndim != 2 or len(samples) != n_channels:
            raise ValueError(
                f"`chunk` must have the shape ({n_channels}, n_times); got {samples.shape}. Pass the "
                "channels of `ch_names_` as rows. The stream is as it was."
            )
        decisions = list(self._due())
        for part in (np.broadcast_to(np.nan, (n_channels, gap)), samples):
            for start in range(0, part.shape[1], self.n_times_):
                self._stream.append(part[:, start : start + self.n_times_])
                decisions += self._due()
        return decisions

    def mark(self, onset: float | None = None) -> None:
        """Ask for one decision on the window that begins at a cue. Marks may overlap.

        Parameters
        ----------
        onset : float, optional
            In seconds of the stream: now by default, or any time from a minute ago on.
        """
        bisect.insort(
            self._marks, self._held_sample("onset", self.time if onset is None else onset)
        )

    def replay(self, raw: Any) -> list[Decision]:
        """Give what :meth:`push` would for a whole recording, and leave the live stream as it is.

        Parameters
        ----------
        raw : mne.io.Raw, or array-like of shape (n_channels, n_times)
            Unfiltered. With ``stride=None``, the onset of each of its annotations is marked.

        Returns
        -------
        list of Decision
            Their times count from the recording's first sample.
        """
        check_is_fitted(self)
        twin, (source, *_) = copy.copy(self).reset(), list_recordings([raw])
        if is_raw(source):
            the_rate([self.sfreq_, source.info["sfreq"]])
        recording = Recording.of(source, self.ch_names_, _repairs(self.estimator_))
        for start, _, description in recording.stretches() if self.stride is None else []:
            if not is_bad(description):
                twin.mark(start / self.sfreq_)
        return [decision for piece in recording.pieces() for decision in twin.push(piece)]

    def feedback(self, start: float, stop: float, label: object) -> Self:
        """Let the estimator ``adapt`` to a stretch of the last minute whose label is now known.

        Parameters
        ----------
        start, stop : float
            In seconds of the stream, and at least one window apart.
        label : label or target
            What the person did then.

        Returns
        -------
        self
            The decoder.
        """
        trials = self._past_windows(start, stop, self.stride or math.inf)
        self._adaptable().adapt(trials, np.array([label] * len(trials)))
        return self

    def realign(self) -> Self:
        """Follow drift: add the last minute to the reference of an estimator that has ``align``.

        This **uses unlabelled data**. It assumes nothing of the classes in that minute.
        """
        estimator = self._adaptable()
        if estimator.model_.alignment is None:
            raise ValueError("`realign` needs an estimator that was fitted with `align=True`.")
        trials = self._past_windows(self._stream.oldest / self.sfreq_, self.time, self.window)
        estimator._adapt(trials, None, centres=False)
        return self

    def reset(self) -> Self:
        """Begin a new stream, at time zero. What the estimator has learned stays."""
        check_is_fitted(self)
        self._check_settings(self.sfreq_)
        capacity = 2 * self.n_times_ + round(MEMORY_SECONDS * self.sfreq_)
        self._stream = Stream(CausalFilter(self.band_, self.sfreq_, self.largest_steps_), capacity)
        n_classes = len(self.classes_) if is_classifier(self.estimator_) else 0
        self._evidence = Evidence(n_classes)
        self._n_strides, self._stride = 0, self.stride
        self._marks: list[int] = []
        return self

    def _hold(
        self, estimator: BaseEstimator, sfreq: float, ch_names: list[str] | None, steps: NDArray
    ) -> Self:
        self.estimator_, self.sfreq_, self.ch_names_ = estimator, sfreq, ch_names
        self.n_times_, self.band_, self.largest_steps_ = self._size(sfreq), self.band, steps
        return self.reset()

    def _size(self, sfreq: float) -> int:
        return max(1, round(self.window * sfreq))

    def _check_settings(self, sfreq: float) -> None:
        rules.POSITIVE.check("window", self.window)
        rules.real(0, 1, "()").check("certainty", self.certainty)
        (rules.real(1 / sfreq) | rules.NONE).check("stride", self.stride)
        _BAND.check("band", self.band)

    def _check_idle(self, estimator: BaseEstimator, labels: NDArray) -> None:
        if not is_classifier(estimator):
            return
        if self.idle is not None and self.idle not in labels.tolist():
            raise ValueError(f"`idle` is {self.idle!r}, but the classes are {labels.tolist()}.")
        if self.idle is None and self.stride is not None:
            warnings.warn(
                "Without an `idle` class the decoder cannot tell rest, and will often command then. "
                "Annotate some rest in the calibration, and name it as `idle`.",
                stacklevel=3,
            )

    def _due(self) -> Iterator[Decision]:
        """Decide on each window that is now full, in their order."""
        latest = self._stream.n_samples - self.n_times_
        while True:
            regular = (
                round(self._n_strides * self._stride * self.sfreq_) if self._stride else math.inf
            )
            if self._marks and self._marks[0] <= min(latest, regular):
                yield self._decide(self._marks.pop(0), is_marked=True)
            elif regular <= latest:
                self._n_strides += 1
                yield self._decide(int(regular), is_marked=False)
            else:
                return

    def _decide(self, start: int, is_marked: bool) -> Decision:
        outputs, trust = self._outputs(self._stream.read(start, self.n_times_))
        time, onset = (
            (start + self.n_times_) / self.sfreq_,
            start / self.sfreq_ if is_marked else None,
        )
        is_sound = outputs is not None and trust >= LEAST_TRUST
        if not is_classifier(self.estimator_):
            return Decision(time, None, outputs if is_sound else None, onset=onset)
        probabilities = np.full(len(self.classes_), np.nan) if outputs is None else outputs
        winner, levels = int(probabilities.argmax()), None
        if not is_marked:
            assert self._stride is not None
            levels = self._evidence.add(probabilities if is_sound else None, self._stride)
            is_sound = is_sound and levels[winner] >= self.certainty
        label = self.classes_[winner : winner + 1].tolist()[0]
        command = label if is_sound and label != self.idle else None
        return Decision(time, probabilities, command, levels, onset)

    @torch_defaults()
    def _outputs(self, window: NDArray) -> tuple[NDArray | None, float]:
        """Give one window's probabilities or targets, if it can be read, and its trust."""
        estimator, trust = self.estimator_, 1.0
        trials, is_usable = _usable(window[None], estimator)
        if not is_usable[0]:
            return None, 0.0
        if isinstance(estimator, Estimator):  # It will not clean the window again.
            cleaned, quality = estimator.cleaner_.clean(estimator.read_trials(trials))
            warn_of_quality(quality, self.ch_names_)
            trust = float(quality.trust.mean())
            return _predict(estimator, cleaned), trust
        return _predict(estimator, trials), trust

    def _held_sample(self, name: str, seconds: float) -> int:
        check_is_fitted(self)
        rules.real(0).check(name, seconds)
        if (sample := round(seconds * self.sfreq_)) < self._stream.oldest:
            raise ValueError(
                f"`{name}` is {seconds:g} s, and the stream is at {self.time:g} s. The decoder keeps "
                f"only the last {MEMORY_SECONDS:g} s, so call this sooner."
            )
        return sample

    def _past_windows(self, start: float, stop: float, stride: float) -> NDArray:
        first = self._held_sample("start", start)
        last = min(self._held_sample("stop", stop), self._stream.n_samples)
        stretch = self._stream.read(first, max(0, last - first))
        windows = windows_in(stretch, self.n_times_, stride * self.sfreq_)
        trials, is_usable = _usable(windows, self.estimator_)
        if not is_usable.any():
            raise ValueError(
                f"The stream has no sound window of {self.window:g} s between {start:g} and {stop:g} s; "
                f"it is at {self.time:g} s."
            )
        return trials[is_usable]

    def _adaptable(self) -> Estimator:
        check_is_fitted(self)
        if not isinstance(self.estimator_, Estimator):
            raise TypeError("Only an estimator of this package can `adapt`, and not in a pipeline.")
        return self.estimator_

    def __sklearn_is_fitted__(self) -> bool:
        return "estimator_" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | STAMP

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(unstamped(state))


def _repairs(estimator: BaseEstimator) -> bool:
    return isinstance(estimator, Estimator) and estimator.repair_channels


def _usable(windows: NDArray, estimator: BaseEstimator) -> tuple[NDArray, NDArray]:
    """Silence the channels with faulty samples, and mark (n_windows,) where they can be rebuilt."""
    is_lost = np.isnan(windows).any(2, keepdims=True)
    allowed = MOST_LOST if _repairs(estimator) else 0
    return np.where(is_lost, 0, windows), is_lost.mean((1, 2)) <= allowed


def _predict(estimator: BaseEstimator, trials: object) -> NDArray:
    return (
        probabilities_of(estimator, trials)
        if is_classifier(estimator)
        else estimator.predict(trials)
    )[0]


def _as_targets(descriptions: NDArray) -> NDArray:
    try:
        return descriptions.astype(float)
    except ValueError as error:
        raise ValueError(f"For a regressor, each annotation must be a number. {error}") from error

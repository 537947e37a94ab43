"""From a live stream of samples to commands."""

import copy
import io
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.utils.validation import check_is_fitted

from riemattn.backend.defaults import torch_defaults
from riemattn.base.estimator import Estimator
from riemattn.base.wrapping import (
    agree_on_rate,
    aligns_groups,
    as_input,
    fit_with_groups,
    layout_of,
    probabilities_of,
    repairs_channels,
    the_rate,
)
from riemattn.cleaning.quality import warn_of_quality
from riemattn.deployment.acquisition import Acquisition
from riemattn.deployment.calibration import (
    LabelledWindows,
    acquisition_of,
    labelled_windows,
    largest_steps,
    read_raws,
)
from riemattn.deployment.causal_filter import FILTER_ORDER, Band
from riemattn.deployment.decision import SPOILT, Decision
from riemattn.deployment.decoder_files import SavedDecoder
from riemattn.deployment.evidence import EVIDENCE_SECONDS
from riemattn.deployment.labels import Labels, labelled_stretches, warn_of_unused_labels
from riemattn.deployment.reach import warn_if_out_of_reach
from riemattn.deployment.session import Session
from riemattn.inputs import rules
from riemattn.inputs.amplitude import channel_gains, is_other_unit, rough_amplitude
from riemattn.inputs.channels import usable_channels
from riemattn.inputs.layout import Layout, warn_of_other_band
from riemattn.inputs.recordings import (
    Recording,
    is_raw,
    list_recordings,
)
from riemattn.inputs.settings import to_builtin
from riemattn.inputs.trials import Trials
from riemattn.inputs.versioning import STAMP, check_format, without_version_stamp
from riemattn.inputs.windows import WindowCounts
from riemattn.inspection.facts import LiveFacts
from riemattn.inspection.unwrapping import unwrap, unwrap_with_trials
from riemattn.legacy.wrappers import upgraded_decoder
from riemattn.saving.files import File

LEAST_TRUST = 0.5  # Of a window, as for a doubtful trial.
# Of the window. Training windows that overlap by more add time and no accuracy.
SHORTEST_TRAINING_STRIDE = 0.25
_BAND = rules.Rule("(low, high)", lambda band: isinstance(band, tuple | list) and len(band) == 2)
_LABELS = rules.Rule(
    "list or dictionary of descriptions",
    lambda labels: (
        isinstance(labels, list | tuple | set | dict | np.ndarray)
        and all(isinstance(description, str) for description in labels)
    ),
)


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
    certainty : float, default=0.9
        The probability that the evidence must give a class for it to be commanded. More gives fewer
        false commands, and later ones.
    band : (low, high), default=(1, None)
        The filter's pass band in Hz. None leaves an end open.
    labels : list of str or dict, optional
        The descriptions of the annotations to learn from, or a dictionary from each of them to its
        class or target. By default all are learned that are neither bad nor a boundary.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.
    ch_names_ : list of str or None
        The channels that :meth:`push` takes, in their order.
    sfreq_ : float
        Their sampling rate.
    window_counts_ : dict of label to dict of str to int
        For each class, the calibration's windows that were "used", and those dropped for each cause.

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

    _session: Session

    def __init__(
        self,
        estimator: BaseEstimator,
        window: float = 2.0,
        stride: float | None = 0.25,
        *,
        idle: object = None,
        certainty: float = 0.9,
        band: Band = (1.0, None),
        labels: Labels = None,
    ) -> None:
        self.estimator = estimator
        self.window = window
        self.stride = stride
        self.idle = idle
        self.certainty = certainty
        self.band = band
        self.labels = labels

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
            Fitted. Its trials' length is the window, which for Epochs begins ``tmin`` after a mark.
        sfreq : float, optional
            The sampling rate in Hz, if ``estimator`` does not know it.
        shape : (n_channels, n_times), optional
            Of its trials, if it does not begin with an estimator or transformer of this package.
        **settings
            ``stride``, ``idle``, ``certainty``, ``band`` and ``labels``.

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
        acquisition = Acquisition.of_layout(layout, rate, decoder.band, repairs_channels(estimator))
        decoder._hold(copy.deepcopy(estimator), acquisition, {})
        timing = (
            f" A marked window begins `tmin`={layout.tmin:g} s after its mark."
            if layout.tmin
            else ""
        )
        warnings.warn(
            "This model was not calibrated behind the stream's causal filter. If its trials were "
            "filtered otherwise, as MNE does both ways, it may score far worse live. Set `band` to "
            "theirs and push samples of their reference, or better call `OnlineDecoder.fit` on the "
            f"unfiltered Raw.{timing}",
            stacklevel=2,
        )
        return decoder

    def fit(self, X: Any, y: None = None) -> Self:
        """Calibrate on annotated recordings, and begin a new stream.

        Parameters
        ----------
        X : mne.io.Raw or a list of them
            Unfiltered. Each annotation labels a stretch of time with its description, which for a
            regressor is a number. Time without annotation, or with a bad one, is not used. The
            recordings' projectors are applied to the stream too.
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
        can_repair, size = repairs_channels(estimator), max(1, round(self.window * sfreq))
        ch_names = usable_channels(raws, can_repair=can_repair)
        recordings = [Recording.of(raw, ch_names, can_repair, projects=False) for raw in raws]
        every = [each for recording in recordings for each in recording.stretches()]
        warn_of_unused_labels(every, self.labels)
        acquisition = acquisition_of(recordings, sfreq, size, self.band, can_repair)
        windows = self._labelled_windows(recordings, acquisition)
        self._check_idle(estimator, np.unique(windows.y))
        # A stretch holds one class, which aligning it would erase.
        groups = windows.recordings if aligns_groups(estimator) else windows.stretches
        if is_classifier(estimator) and self.stride is not None:
            warn_if_out_of_reach(estimator, windows, groups, self.idle, self.certainty)
        trials = replace(windows.trials, band=acquisition.pass_band)
        fit_with_groups(estimator, as_input(estimator, trials), windows.y, groups)
        acquisition = replace(acquisition, gains=channel_gains(trials))
        return self._hold(estimator, acquisition, windows.counts)

    def adapt(self, X: Any) -> Self:
        """Calibrate a decoder of other people to a new one, on annotated recordings.

        This passes the recordings' windows to the estimator's own ``adapt``, so a further call goes on
        with the same person. The stream goes on too. See :doc:`/adaptation`.

        Parameters
        ----------
        X : mne.io.Raw or a list of them
            As in :meth:`fit`, with the channels, the sampling rate and the unit of that.

        Returns
        -------
        self
            The adapted decoder.
        """
        check_is_fitted(self)
        self._check_settings(self.sfreq_)
        recordings = list(map(self._recording, read_raws(X)))
        # This person's signal may be livelier than that of the others.
        steps = largest_steps(recordings)
        steps = np.maximum(self.largest_steps_, np.where(np.isinf(steps), 0, steps))
        acquisition = replace(self._acquisition_for(recordings[0]), largest_steps=steps)
        windows = self._labelled_windows(recordings, acquisition)
        if is_other_unit(rough_amplitude(windows.trials) * acquisition.gains):
            raise ValueError("X has another unit than the calibration in `fit`. Convert it.")
        estimator, trials = self._adaptable(windows.trials)
        estimator.adapt(trials, windows.y)
        self.acquisition_ = self._session.acquisition = acquisition
        self._session.stream.filter.largest_steps = steps[:, None]
        return self

    @property
    def sfreq_(self) -> float:
        """The sampling rate of the stream."""
        return self.acquisition_.sfreq

    @property
    def ch_names_(self) -> list[str] | None:
        """The channels that :meth:`push` takes, in their order."""
        return self.acquisition_.ch_names

    @property
    def n_times_(self) -> int:
        """The samples in a window."""
        return self.acquisition_.n_times

    @property
    def band_(self) -> Band:
        """The causal filter's pass band, as it was calibrated."""
        return self.acquisition_.band

    @property
    def largest_steps_(self) -> NDArray:
        """How far (n_channels,) a sample may lie from the last without being faulty."""
        return self.acquisition_.largest_steps

    @property
    def classes_(self) -> NDArray:
        """A classifier's labels (n_classes,), in the order of a decision's ``probabilities``."""
        return self.estimator_.classes_

    @property
    def time(self) -> float:
        """The seconds of the stream so far, gaps included; with timestamps, the time on their clock."""
        check_is_fitted(self)
        return self._session.time

    def push(
        self, chunk: ArrayLike, gap: int = 0, *, timestamps: ArrayLike | None = None
    ) -> list[Decision]:
        """Take the next samples, and give the decisions that they complete.

        Parameters
        ----------
        chunk : array-like of shape (n_channels, n_times)
            Any number of samples of the channels ``ch_names_``, unfiltered and in the unit of
            calibration. Those that were lost may be NaN. A DataFrame's channels are found by the names
            of its rows or columns.
        gap : int, default=0
            How many samples were lost before this chunk.
        timestamps : array-like of shape (n_times,), optional
            The time of each sample in seconds, on any clock. Lost samples are then found from them,
            and all of the decoder's times are on that clock.

        Returns
        -------
        list of Decision
            In the order of their times.
        """
        check_is_fitted(self)
        return [self._decide(*due) for due in self._session.receive(chunk, gap, timestamps)]

    def mark(self, onset: float | None = None) -> None:
        """Ask for one decision on the window that begins at a cue. Marks may overlap.

        Parameters
        ----------
        onset : float, optional
            On the decoder's clock, as :attr:`time` is: now by default, or any time from a minute ago on.
        """
        check_is_fitted(self)
        self._session.mark(self.time if onset is None else onset)

    def replay(self, raw: Any) -> list[Decision]:
        """Give what :meth:`push` would for a whole recording, and leave the live stream as it is.

        Parameters
        ----------
        raw : mne.io.Raw, or array-like of shape (n_channels, n_times)
            Unfiltered. With ``stride=None``, the onset of each annotation is marked that
            :meth:`fit` would learn from.

        Returns
        -------
        list of Decision
            Their times count from the recording's first sample.
        """
        check_is_fitted(self)
        recording = self._recording(list_recordings([raw])[0])
        twin = copy.copy(self)._hold(self.estimator_, self._acquisition_for(recording), {})
        session = twin._session
        session.known_missing = recording.is_missing & self.acquisition_.can_repair
        if self.stride is None:
            cues = labelled_stretches(recording, self.labels)
            session.marks = sorted(cue.start + self.acquisition_.cue_offset for cue in cues)
        return [decision for piece in recording.pieces() for decision in twin.push(piece)]

    def feedback(self, start: float, stop: float, label: object) -> Self:
        """Let the estimator ``adapt`` to a stretch of the last minute whose label is now known.

        Parameters
        ----------
        start, stop : float
            On the decoder's clock, and at least one window apart. With ``stride=None``, ``start`` is
            the cue.
        label : label or target
            What the person did then.

        Returns
        -------
        self
            The decoder.
        """
        check_is_fitted(self)
        session, offset = self._session, self.acquisition_.cue_offset if self.stride is None else 0
        windows = session.past_windows(
            session.held_sample("start", start, offset),
            session.held_sample("stop", stop, offset),
            _training_stride(self.stride, self.acquisition_) or math.inf,
        )
        estimator, trials = self._adaptable(windows)
        estimator.adapt(trials, np.array([label] * len(windows)))
        return self

    def realign(self) -> Self:
        """Follow drift: add the last minute to the reference of an estimator that has ``align``.

        This **uses unlabelled data**. It does not centre the outputs. Windows that all seem to be of
        one class leave the alignment as it is, with a warning.
        """
        check_is_fitted(self)
        stream = self._session.stream
        windows = self._session.past_windows(stream.oldest, stream.n_samples, self.n_times_)
        estimator, trials = self._adaptable(windows)
        if estimator.model_.alignment is None:
            raise ValueError("`realign` needs an estimator that was fitted with `align=True`.")
        estimator._adapt(trials, None, centres=False)
        return self

    def reset(self) -> Self:
        """Begin a new stream, at time zero. What the estimator has learned stays."""
        check_is_fitted(self)
        self._check_settings(self.sfreq_)
        n_classes = len(self.classes_) if is_classifier(self.estimator_) else 0
        self._session = Session(self.acquisition_, self.stride, n_classes)
        return self

    def save_params(self, f_params: File, *, use_safetensors: bool = False) -> None:
        """Save the decoder and its estimator, but not the stream, in a file whose loading runs no code.

        Parameters
        ----------
        f_params : path or binary file
            The file.
        use_safetensors : bool, default=False
            Whether to write with safetensors instead of ``torch.save``.
        """
        check_is_fitted(self)
        _of_this_package(self.estimator_).save_params(
            inner := io.BytesIO(), use_safetensors=use_safetensors
        )
        settings = self.get_params(deep=False)
        del settings["estimator"]
        if self.labels is not None and not isinstance(self.labels, Mapping):
            settings["labels"] = list(self.labels)
        saved = SavedDecoder(settings, self.acquisition_, self.window_counts_, inner)
        saved.write(f_params, use_safetensors)

    def load_params(self, f_params: File, *, use_safetensors: bool = False) -> Self:
        """Load what :meth:`save_params` wrote, with its settings, and begin a new stream.

        Parameters
        ----------
        f_params : path or binary file
            The file. ``estimator`` must be of the class that was saved, and need not be fitted.
        use_safetensors : bool, default=False
            Whether it was written with safetensors.

        Returns
        -------
        self
            The decoder, ready for :meth:`push`.
        """
        saved = SavedDecoder.read(f_params, use_safetensors)
        estimator = _of_this_package(clone(self.estimator))
        estimator.load_params(saved.estimator, use_safetensors=use_safetensors)
        self.set_params(estimator=clone(estimator), **saved.settings)
        return self._hold(estimator, saved.acquisition, saved.window_counts)

    def live_facts(self) -> LiveFacts:
        """Give the filter, the window and the rule for commands, for ``describe`` and for export.

        :meta private:
        """
        check_is_fitted(self)
        acquisition, stride = self.acquisition_, self._session.stride
        has_evidence = is_classifier(self.estimator_) and stride is not None
        return LiveFacts(
            band=to_builtin(acquisition.band),
            filter_order=FILTER_ORDER,
            is_projected=acquisition.projector is not None,
            window=acquisition.n_times / acquisition.sfreq,
            tmin=acquisition.cue_offset / acquisition.sfreq,
            stride=to_builtin(stride),
            certainty=float(self.certainty) if has_evidence else None,
            evidence_seconds=EVIDENCE_SECONDS if has_evidence else None,
            idle=to_builtin(self.idle),
            window_counts={str(key): dict(each) for key, each in self.window_counts_.items()},
        )

    def _hold(
        self, estimator: BaseEstimator, acquisition: Acquisition, counts: WindowCounts
    ) -> Self:
        self.estimator_, self.acquisition_, self.window_counts_ = estimator, acquisition, counts
        return self.reset()

    def _labelled_windows(
        self, recordings: list[Recording], acquisition: Acquisition
    ) -> LabelledWindows:
        stride = _training_stride(self.stride, acquisition)
        return labelled_windows(
            recordings, acquisition, stride, self.labels, is_classifier(self.estimator)
        )

    def _recording(self, source: Any) -> Recording:
        """View the decoder's channels in a later recording, and check that it is like the calibration."""
        acquisition = self.acquisition_
        if is_raw(source):
            the_rate([acquisition.sfreq, source.info["sfreq"]])
        recording = Recording.of(source, self.ch_names_, acquisition.can_repair, projects=False)
        warn_of_other_band(acquisition.pass_band, acquisition.pass_band_after(recording.band))
        return recording

    def _acquisition_for(self, recording: Recording) -> Acquisition:
        """Take a recording's projectors, as its Epochs would, if those of training are unknown."""
        if self.acquisition_.is_projector_known:
            return self.acquisition_
        return replace(self.acquisition_, projector=recording.projector_of_channels())

    def _check_settings(self, sfreq: float) -> None:
        rules.POSITIVE.check("window", self.window)
        rules.real(0, 1, "()").check("certainty", self.certainty)
        (rules.real(1 / sfreq) | rules.NONE).check("stride", self.stride)
        _BAND.check("band", self.band)
        (_LABELS | rules.NONE).check("labels", self.labels)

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

    def _decide(self, start: int, is_marked: bool) -> Decision:
        session, acquisition = self._session, self.acquisition_
        (samples, reason, is_lost), outputs = session.read(start), None
        if reason is None:
            outputs, trust = _outputs(self.estimator_, acquisition.trials(samples[None]))
            reason = None if trust >= LEAST_TRUST else SPOILT
        channels = acquisition.names_of(is_lost)
        session.watchdog.note(reason, channels, start / self.sfreq_, self.n_times_ / self.sfreq_)
        time = session.clock.time_of(start + self.n_times_)
        onset = session.clock.time_of(start - acquisition.cue_offset) if is_marked else None
        if not is_classifier(self.estimator_):
            target = None if reason else outputs
            return Decision(time, None, target, onset=onset).with_reason(reason)
        probabilities = np.full(len(self.classes_), np.nan) if outputs is None else outputs
        winner, levels, is_sure = int(probabilities.argmax()), None, reason is None
        if not is_marked:
            assert session.stride is not None
            levels = session.evidence.add(
                None if reason else outputs, session.stride, self.certainty
            )
            is_sure = is_sure and levels[winner] >= self.certainty
        label = self.classes_[winner : winner + 1].tolist()[0]
        command = label if is_sure and label != self.idle else None
        return Decision(time, probabilities, command, levels, onset).with_reason(reason)

    def _adaptable(self, trials: Trials) -> tuple[Estimator, Any]:
        """Find the estimator of this package that can adapt, and give the trials as they reach it."""
        try:
            unwrap(self.estimator_)
        except TypeError as error:
            raise TypeError(
                "Only an estimator of this package can `adapt`, by itself or as a pipeline's last step."
            ) from error
        return unwrap_with_trials(self.estimator_, as_input(self.estimator_, trials))

    def __sklearn_is_fitted__(self) -> bool:
        return "estimator_" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | STAMP

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = check_format(state.get("format_version"))
        self.__dict__.update(
            upgraded_decoder(without_version_stamp(state), version, Acquisition, Session)
        )


def _training_stride(stride: float | None, acquisition: Acquisition) -> float | None:
    """Count the samples from one training window to the next, given the seconds between decisions."""
    if stride is None:
        return None
    return max(stride * acquisition.sfreq, SHORTEST_TRAINING_STRIDE * acquisition.n_times)


@torch_defaults()
def _outputs(estimator: BaseEstimator, window: Trials) -> tuple[NDArray, float]:
    """Give one window's probabilities or targets, and its trust."""
    trials, trust = as_input(estimator, window), 1.0
    if isinstance(estimator, Estimator):  # It will not clean the window again.
        trials, quality = estimator.cleaner_.clean(estimator.read_trials(window))
        warn_of_quality(quality, window.ch_names)
        trust = float(quality.trust.mean())
    if is_classifier(estimator):
        return probabilities_of(estimator, trials)[0], trust
    return estimator.predict(trials)[0], trust


def _of_this_package(estimator: BaseEstimator) -> Estimator:
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"Only an estimator of this package is saved without pickle, and the decoder's is a "
            f"{type(estimator).__name__}. Pickle the decoder instead."
        )
    return estimator

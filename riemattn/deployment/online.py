"""``OnlineDecoder``, which turns a live stream of samples into commands.

It joins an estimator of trials to the other modules of this package: ``calibration.py`` cuts the
training windows, and a ``Session`` holds the state of the running stream.
"""

import copy
import io
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import mne
import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.utils.validation import check_is_fitted

from riemattn.backend.defaults import torch_defaults
from riemattn.base.estimator import Estimator
from riemattn.base.wrapping import (
    aligns_groups,
    as_input,
    common_sfreq,
    fit_with_groups,
    layout_of,
    predict_probabilities,
    repairs_channels,
    set_common_sfreq,
)
from riemattn.cleaning.quality import warn_of_quality
from riemattn.deployment.acquisition import Acquisition
from riemattn.deployment.calibration import (
    LabelledWindows,
    acquisition_from_recordings,
    check_raws,
    labelled_windows,
    largest_steps,
)
from riemattn.deployment.causal_filter import FILTER_ORDER, Band
from riemattn.deployment.decision import CORRUPTED, Decision
from riemattn.deployment.decoder_files import read_decoder, write_decoder
from riemattn.deployment.evidence import EVIDENCE_SECONDS
from riemattn.deployment.labels import Labels, labelled_annotations, warn_of_unused_labels
from riemattn.deployment.reach import warn_if_out_of_reach
from riemattn.deployment.session import Session
from riemattn.inputs import rules
from riemattn.inputs.amplitude import channel_gains, is_other_unit, rough_amplitude
from riemattn.inputs.channels import usable_channels
from riemattn.inputs.layout import Layout, warn_of_other_band
from riemattn.inputs.parts import SavedState
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.recordings import Recording, is_raw, list_recordings
from riemattn.inputs.settings import to_builtin
from riemattn.inputs.trials import Trials
from riemattn.inputs.versioning import STAMP, check_format, without_version_stamp
from riemattn.inputs.windows import WindowCounts
from riemattn.inspection.facts import LiveFacts
from riemattn.inspection.unwrapping import unwrap, unwrap_with_trials
from riemattn.legacy.wrappers import upgraded_decoder
from riemattn.saving.files import File

# The cleaner gives each stretch of signal a "trust", a weight from 0 to 1. A window whose mean trust is
# below this threshold gives no command. The cleaner marks a trial as doubtful at the same level.
MIN_TRUST = 0.5
# As a fraction of the window. Training windows that overlap by more cost time and add no accuracy.
MIN_TRAINING_STRIDE = 0.25
_BAND_RULE = rules.Rule(
    "(low, high)", lambda band: isinstance(band, tuple | list) and len(band) == 2
)
_LABELS_RULE = rules.Rule(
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
        An estimator of this package, or any pipeline, that takes trials
        (n_trials, n_channels, n_times).
    window : float, default=2
        The length in seconds of the window on which each decision is made.
    stride : float or None, default=0.25
        Seconds from one decision to the next. None is for cued paradigms: decisions are then made
        only for :meth:`mark`, and ``fit`` takes one window from the onset of each annotation.
    idle : label, optional
        The class that gives no command. Without one, rest cannot be distinguished from a command.
    certainty : float, default=0.9
        The threshold for a command: a class is commanded when its probability, smoothed over the latest
        windows, reaches this value. A higher threshold gives fewer false commands, but later ones.
    band : (low, high), default=(1, None)
        The causal filter's pass band in Hz. None leaves an end open.
    labels : list of str or dict, optional
        The descriptions of the annotations to learn from, or a dictionary from each of them to its
        class or target. By default all annotations are used that are neither bad nor a boundary.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone of ``estimator``.
    ch_names_ : list of str or None
        The channels that :meth:`push` takes, in their order.
    sfreq_ : float
        The sampling rate of the stream in Hz.
    window_counts_ : dict of label to dict of str to int
        For each class, the number of calibration windows that were "used", and the number that were
        dropped for each cause.

    See Also
    --------
    riemattn.WindowedClassifier : Classifies stored recordings by sliding windows.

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
        """Wrap a copy of a model that was already fitted on trials.

        This always warns, because the trials may have been filtered differently from the stream.

        Parameters
        ----------
        estimator : estimator
            A fitted estimator. The window is as long as its trials. If they were Epochs, a marked window
            begins ``tmin`` after its mark.
        sfreq : float, optional
            The sampling rate in Hz, if ``estimator`` does not know it.
        shape : (n_channels, n_times), optional
            The shape of a trial. It is needed if ``estimator`` does not begin with an estimator or
            transformer of this package.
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
        rate = common_sfreq([sfreq, layout.sfreq])
        decoder = cls(estimator, layout.n_times / rate, **settings)
        decoder._check_settings(rate)
        decoder._check_idle(estimator, getattr(estimator, "classes_", np.zeros(0)))
        acquisition = Acquisition.from_layout(
            layout, rate, decoder.band, repairs_channels(estimator)
        )
        decoder._set_fitted(copy.deepcopy(estimator), acquisition, {})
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

    def fit(self, X: mne.io.BaseRaw | list[mne.io.BaseRaw], y: None = None) -> Self:
        """Calibrate on annotated recordings, and begin a new stream.

        Parameters
        ----------
        X : mne.io.Raw or a list of them
            The unfiltered recordings. Each annotation labels a stretch of time with its description,
            which for a regressor is a number. Time without annotation, or with a bad one, is not used.
            The recordings' projectors are applied to the stream too.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted decoder.
        """
        raws, estimator = check_raws(X), clone(self.estimator)
        sfreq = set_common_sfreq(estimator, [raw.info["sfreq"] for raw in raws])
        self._check_settings(sfreq)
        can_repair, n_times = repairs_channels(estimator), max(1, round(self.window * sfreq))
        ch_names = usable_channels(raws, can_repair=can_repair)
        recordings = [Recording.of(raw, ch_names, can_repair, projects=False) for raw in raws]
        annotations = [span for recording in recordings for span in recording.annotated_spans()]
        warn_of_unused_labels(annotations, self.labels)
        acquisition = acquisition_from_recordings(recordings, sfreq, n_times, self.band, can_repair)
        windows = self._labelled_windows(recordings, acquisition)
        self._check_idle(estimator, np.unique(windows.y))
        # Grouping by annotation keeps overlapping windows in one fold. But an annotation holds a single
        # class, which aligning it would erase, so an estimator that aligns is given the recordings.
        groups = windows.recording_index if aligns_groups(estimator) else windows.annotation_index
        if is_classifier(estimator) and self.stride is not None:
            warn_if_out_of_reach(estimator, windows, groups, self.idle, self.certainty)
        trials = replace(windows.trials, band=acquisition.pass_band)
        fit_with_groups(estimator, as_input(estimator, trials), windows.y, groups)
        acquisition = replace(acquisition, gains=channel_gains(trials))
        return self._set_fitted(estimator, acquisition, windows.counts)

    def adapt(self, X: mne.io.BaseRaw | list[mne.io.BaseRaw]) -> Self:
        """Adapt a decoder that was fitted on other subjects to a new subject's annotated recordings.

        This passes the recordings' windows to the estimator's ``adapt``, so a further call continues
        with the same subject. The running stream is not reset. See :doc:`/adaptation`.

        Parameters
        ----------
        X : mne.io.Raw or a list of them
            As in :meth:`fit`, and with the same channels, sampling rate and unit as there.

        Returns
        -------
        self
            The adapted decoder.
        """
        check_is_fitted(self)
        self._check_settings(self.sfreq_)
        recordings = list(map(self._later_recording, check_raws(X)))
        # Raise the jump thresholds where the new subject's signal has larger steps.
        steps = largest_steps(recordings)
        steps = np.maximum(self.largest_steps_, np.where(np.isinf(steps), 0, steps))
        acquisition = replace(self._acquisition_for(recordings[0]), largest_steps=steps)
        windows = self._labelled_windows(recordings, acquisition)
        if is_other_unit(rough_amplitude(windows.trials) * acquisition.gains):
            raise ValueError("X has another unit than the calibration in `fit`. Convert it.")
        estimator, trials = self._unwrap_for_adapt(windows.trials)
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
        """The number of samples in a window."""
        return self.acquisition_.n_times

    @property
    def band_(self) -> Band:
        """The causal filter's pass band, as it was calibrated."""
        return self.acquisition_.band

    @property
    def largest_steps_(self) -> NDArray:
        """The largest step (n_channels,) between consecutive samples that does not count as a fault."""
        return self.acquisition_.largest_steps

    @property
    def classes_(self) -> NDArray:
        """A classifier's labels (n_classes,), in the order of a decision's ``probabilities``."""
        return self.estimator_.classes_

    @property
    def time(self) -> float:
        """The seconds of the stream so far, including gaps; with timestamps, the time on their clock."""
        check_is_fitted(self)
        return self._session.time

    def push(
        self, chunk: ArrayLike, gap: int = 0, *, timestamps: ArrayLike | None = None
    ) -> list[Decision]:
        """Take the next samples, and return the decisions on the windows that they complete.

        Parameters
        ----------
        chunk : array-like of shape (n_channels, n_times)
            Any number of samples of the channels ``ch_names_``, unfiltered and in the unit of
            calibration. Lost samples may be given as NaN. A DataFrame's channels are found by the names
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
        windows = self._session.receive(chunk, gap, timestamps)
        return [self._decide(start, is_marked) for start, is_marked in windows]

    def mark(self, onset: float | None = None) -> None:
        """Ask for one decision on the window that begins at a cue. Marks may overlap.

        Parameters
        ----------
        onset : float, optional
            The time of the cue on the decoder's clock (see :attr:`time`); by default now. It may lie in
            the future, or up to a minute in the past.
        """
        check_is_fitted(self)
        self._session.mark(self.time if onset is None else onset)

    def replay(self, raw: mne.io.BaseRaw | ArrayLike) -> list[Decision]:
        """Return the decisions that :meth:`push` would make on a recording, leaving the stream as it is.

        Parameters
        ----------
        raw : mne.io.Raw, or array-like of shape (n_channels, n_times)
            The unfiltered recording. With ``stride=None``, a mark is set at the onset of each
            annotation that :meth:`fit` would learn from.

        Returns
        -------
        list of Decision
            Their times count from the recording's first sample.
        """
        check_is_fitted(self)
        recording = self._later_recording(list_recordings([raw])[0])
        replayer = copy.copy(self)._set_fitted(
            self.estimator_, self._acquisition_for(recording), {}
        )
        session = replayer._session
        session.known_missing = recording.is_missing & self.acquisition_.can_repair
        if self.stride is None:
            cues = labelled_annotations(recording, self.labels)
            session.marks = sorted(cue.start + self.acquisition_.cue_offset for cue in cues)
        return [decision for piece in recording.pieces() for decision in replayer.push(piece)]

    def feedback(self, start: float, stop: float, label: object) -> Self:
        """Let the estimator ``adapt`` to a stretch of the last minute whose label is now known.

        Parameters
        ----------
        start, stop : float
            The limits of the stretch on the decoder's clock, at least one window apart. With
            ``stride=None``, ``start`` is the cue.
        label : label or target
            What the subject did in that stretch.

        Returns
        -------
        self
            The decoder.
        """
        check_is_fitted(self)
        session = self._session
        offset = self.acquisition_.cue_offset if self.stride is None else 0
        windows = session.past_windows(
            session.buffered_sample("start", start, offset),
            session.buffered_sample("stop", stop, offset),
            _training_stride(self.stride, self.acquisition_) or math.inf,
        )
        estimator, trials = self._unwrap_for_adapt(windows)
        estimator.adapt(trials, np.array([label] * len(windows)))
        return self

    def realign(self) -> Self:
        """Follow a drifting signal, by updating the alignment with the last minute of the stream.

        The estimator must have been fitted with ``align=True``. This **uses unlabelled data**. It does
        not centre the outputs. If the windows all seem to be of one class, the alignment is left as it
        is, with a warning.
        """
        check_is_fitted(self)
        stream = self._session.stream
        windows = self._session.past_windows(stream.oldest, stream.n_samples, self.n_times_)
        estimator, trials = self._unwrap_for_adapt(windows)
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
        buffer = io.BytesIO()
        _check_saveable(self.estimator_).save_params(buffer, use_safetensors=use_safetensors)
        settings = self.get_params(deep=False)
        del settings["estimator"]
        if self.labels is not None and not isinstance(self.labels, Mapping):
            settings["labels"] = list(self.labels)
        write_decoder(
            f_params,
            settings,
            self.acquisition_,
            self.window_counts_,
            buffer.getvalue(),
            use_safetensors,
        )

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
        settings, acquisition, counts, estimator_bytes = read_decoder(f_params, use_safetensors)
        estimator = _check_saveable(clone(self.estimator))
        estimator.load_params(io.BytesIO(estimator_bytes), use_safetensors=use_safetensors)
        self.set_params(estimator=clone(estimator), **settings)
        return self._set_fitted(estimator, acquisition, counts)

    def live_facts(self) -> LiveFacts:
        """Return the filter, the window and the rule for commands, for ``describe`` and for export.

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
            window_counts={
                str(label): dict(counts) for label, counts in self.window_counts_.items()
            },
        )

    def _set_fitted(
        self, estimator: BaseEstimator, acquisition: Acquisition, counts: WindowCounts
    ) -> Self:
        """Set the fitted attributes, and begin a new stream."""
        self.estimator_, self.acquisition_, self.window_counts_ = estimator, acquisition, counts
        return self.reset()

    def _labelled_windows(
        self, recordings: list[Recording], acquisition: Acquisition
    ) -> LabelledWindows:
        stride = _training_stride(self.stride, acquisition)
        return labelled_windows(
            recordings, acquisition, stride, self.labels, is_classifier(self.estimator)
        )

    def _later_recording(self, source: Any) -> Recording:
        """Select the decoder's channels in a recording, and check its sampling rate and pass band."""
        acquisition = self.acquisition_
        if is_raw(source):
            common_sfreq([acquisition.sfreq, source.info["sfreq"]])
        recording = Recording.of(source, self.ch_names_, acquisition.can_repair, projects=False)
        warn_of_other_band(acquisition.pass_band, acquisition.combined_pass_band(recording.band))
        return recording

    def _acquisition_for(self, recording: Recording) -> Acquisition:
        """Return the acquisition with which to read a later recording.

        If the projectors of training are unknown, the recording's are used, as its Epochs would use them.
        """
        if self.acquisition_.is_projector_known:
            return self.acquisition_
        return replace(self.acquisition_, projector=recording.projector_of_channels())

    def _check_settings(self, sfreq: float) -> None:
        rules.POSITIVE.check("window", self.window)
        rules.real(0, 1, "()").check("certainty", self.certainty)
        (rules.real(1 / sfreq) | rules.NONE).check("stride", self.stride)
        _BAND_RULE.check("band", self.band)
        (_LABELS_RULE | rules.NONE).check("labels", self.labels)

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
        """Decode the window that begins at sample ``start``, and apply the rule for commands.

        A marked window commands its most probable class. A regular window commands that class only if
        the class's evidence has reached ``certainty``.
        """
        session, acquisition = self._session, self.acquisition_
        samples, reason, is_lost = session.read(start)
        outputs = None
        if reason is None:
            outputs, trust = _predict_window(self.estimator_, acquisition.trials(samples[None]))
            reason = None if trust >= MIN_TRUST else CORRUPTED
        lost_channels = acquisition.channel_names(is_lost)
        session.watchdog.update(
            reason, lost_channels, start / self.sfreq_, self.n_times_ / self.sfreq_
        )
        time = session.clock.time_of(start + self.n_times_)
        onset = session.clock.time_of(start - acquisition.cue_offset) if is_marked else None
        if not is_classifier(self.estimator_):
            target = None if reason else outputs
            return Decision(time, None, target, onset=onset).with_reason(reason)
        probabilities = np.full(len(self.classes_), np.nan) if outputs is None else outputs
        winner = int(probabilities.argmax())
        evidence, may_command = None, reason is None
        if not is_marked:
            assert session.stride is not None
            evidence = session.evidence.add(
                None if reason else outputs, session.stride, self.certainty
            )
            may_command = may_command and evidence[winner] >= self.certainty
        label = self.classes_[winner : winner + 1].tolist()[0]
        command = label if may_command and label != self.idle else None
        return Decision(time, probabilities, command, evidence, onset).with_reason(reason)

    def _unwrap_for_adapt(self, trials: Trials) -> tuple[Estimator, TrialsLike]:
        """Return the riemattn estimator inside ``estimator_``, and the trials after any earlier steps."""
        try:
            unwrap(self.estimator_)
        except TypeError as error:
            raise TypeError(
                "Only an estimator of this package can `adapt`, by itself or as a pipeline's last step."
            ) from error
        return unwrap_with_trials(self.estimator_, as_input(self.estimator_, trials))

    def __sklearn_is_fitted__(self) -> bool:
        return "estimator_" in vars(self)

    def __getstate__(self) -> SavedState:
        return vars(self) | STAMP

    def __setstate__(self, state: SavedState) -> None:
        version = check_format(state.get("format_version"))
        self.__dict__.update(
            upgraded_decoder(without_version_stamp(state), version, Acquisition, Session)
        )


def _training_stride(stride: float | None, acquisition: Acquisition) -> float | None:
    """Convert the stride of decisions, in seconds, to the stride of training windows, in samples."""
    if stride is None:
        return None
    return max(stride * acquisition.sfreq, MIN_TRAINING_STRIDE * acquisition.n_times)


@torch_defaults()
def _predict_window(estimator: BaseEstimator, window: Trials) -> tuple[NDArray, float]:
    """Return one window's probabilities or targets, and its mean trust.

    The trust is 1 unless ``estimator`` is itself an estimator of this package.
    """
    trials, trust = as_input(estimator, window), 1.0
    if isinstance(estimator, Estimator):
        # Clean here to obtain the trust. The estimator recognises cleaned trials, and skips that step.
        trials, quality = estimator.cleaner_.clean(estimator.read_trials(window))
        warn_of_quality(quality, window.ch_names)
        trust = float(quality.trust.mean())
    if is_classifier(estimator):
        return predict_probabilities(estimator, trials)[0], trust
    return estimator.predict(trials)[0], trust


def _check_saveable(estimator: BaseEstimator) -> Estimator:
    """Return the estimator if it is one of riemattn, since no other can be saved without pickle."""
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"Only an estimator of this package is saved without pickle, and the decoder's is a "
            f"{type(estimator).__name__}. Pickle the decoder instead."
        )
    return estimator

"""The ``Cleaner`` transformer, which users put in a pipeline and every model holds as its first step.

It reads and checks the input, and leaves the work to ``learning`` and ``application``. A "remedy" is one
cleaning step, and "trust" is a weight from 0 to 1 for a stretch of signal.
"""

import copy
import math
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import check_is_fitted

from riemattn.backend.defaults import limit_threads, torch_defaults
from riemattn.cleaning.application import QualityRecorder, apply_remedies
from riemattn.cleaning.confounds import warn_of_confounds
from riemattn.cleaning.labels import Finding, TrainingLabels
from riemattn.cleaning.learning import Switches, learn_remedies
from riemattn.cleaning.piecewise import apply_in_pieces
from riemattn.cleaning.quality import SignalQuality, warn_of_quality
from riemattn.cleaning.remedies import Remedies
from riemattn.features.base import Transformer
from riemattn.inputs.amplitude import channel_gains, warn_of_other_unit
from riemattn.inputs.annotated import annotated, carried_sfreq
from riemattn.inputs.axes import warn_of_swapped_axes
from riemattn.inputs.layout import MIN_TIMES, Layout, require_samples
from riemattn.inputs.parts import SavedState
from riemattn.inputs.reading import TRIALS, TrialsLike, read_trials
from riemattn.inputs.rules import BOOLEAN, NONE, POSITIVE
from riemattn.inputs.sequence import Nights, with_electrodes_on
from riemattn.inputs.tasks import Classes, Targets, are_class_labels
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.legacy.migrations import upgraded_cleaning

# The thresholds are learned from a sample of each class, of about this many values in all.
SAMPLED_VALUES = 2**21
MIN_TRIALS_PER_CLASS = 16  # The thresholds are quantiles, which fewer trials cannot estimate.
MAX_TRIALS_PER_CLASS = 128  # More would only cost time.
MIN_EPOCHS_FOR_OWN_GAINS = 10  # A shorter night does not show its usual amplitude.


class Cleaner(Transformer):
    """Remove drift and mains hum from trials, rebuild lost electrodes, and mute bursts.

    It removes only what the training labels show is not signal. Loud activity that may correlate with
    the labels is at most compressed, so that a stronger signal stays stronger. Each trial is cleaned
    independently, and a trial without a fault passes unchanged. See :doc:`/dirty`.

    Parameters
    ----------
    sfreq : float, optional
        The sampling rate in Hz. It is read from Epochs when not given. If it is unknown, hum is not
        removed.
    remove_drift : bool, default=True
        Whether to remove a slow trend that swamps a trial.
    remove_hum : bool, default=True
        Whether to remove mains hum from a trial that has it.
    repair_channels : bool, default=True
        Whether to rebuild, from the other channels, a channel that is flat, marked bad or wild (loud
        throughout a trial, with noise that the others do not share).
    mute_bursts : bool, default=True
        Whether to mute a loud stretch that is unlike the signal, and to interpolate over lost packets.

    Attributes
    ----------
    findings_ : list of Finding
        For each kind of fault, how common it was in the training trials, whether it is kept, and why.
        A finding has the fields ``fault``, ``share`` (the fraction of the trials), ``is_kept`` and
        ``reason``, and prints as a sentence.

    See Also
    --------
    riemattn.inspection.signal_quality : Reports which cleaning steps act on given trials.

    Examples
    --------
    >>> import numpy as np
    >>> from riemattn import Cleaner
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> humming = X + 5e-5 * np.sin(2 * np.pi * 50 * np.arange(256) / 128)
    >>> cleaned = Cleaner(sfreq=128).fit(X, y).transform(humming)
    >>> bool((cleaned - X).std() < 0.2 * X.std())
    True
    """

    _rules = {"sfreq": POSITIVE | NONE} | dict.fromkeys(Switches._fields, BOOLEAN)
    _shapes = TRIALS
    __metadata_request__fit = {"groups": True}

    layout_: Layout
    remedies_: Remedies | None
    by_recording_: bool  # Whether each night of an EpochSequence has its own channel gains.

    def __init__(
        self,
        sfreq: float | None = None,
        remove_drift: bool = True,
        remove_hum: bool = True,
        repair_channels: bool = True,
        mute_bursts: bool = True,
    ) -> None:
        self.sfreq = sfreq
        self.remove_drift = remove_drift
        self.remove_hum = remove_hum
        self.repair_channels = repair_channels
        self.mute_bursts = mute_bursts

    @property
    def findings_(self) -> list[Finding]:
        """What was found in the training trials, whether it is kept, and why."""
        check_is_fitted(self)
        return list(self.remedies_.findings) if self.remedies_ else []

    @torch_defaults()
    def fit(
        self,
        X: TrialsLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Learn the thresholds above which a trial counts as faulty.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            The trials.
        y : array-like of shape (n_trials,) or (n_trials, n_targets), optional
            Labels or regression targets. Without them, anything in the training trials may be signal, so
            the thresholds lie above all of it. Only hum that is in nearly every trial is still removed.
        sample_weight : array-like of shape (n_trials,), optional
            The weight of each trial. Trials of little weight are left out.
        groups : array-like of shape (n_trials,), optional
            The subject of each trial. If each subject has a single label, the test that warns of
            confounds compares subjects rather than trials.

        Returns
        -------
        self
            The transformer.
        """
        self._check_settings()
        trials = read_trials(X, zero_bads=self.repair_channels)
        require_samples(trials.shape[2], MIN_TIMES, "cleaning")
        warn_of_swapped_axes(trials)
        layout = Layout.from_trials(trials, self.sfreq or carried_sfreq(X))
        y = np.zeros(len(trials)) if y is None else y
        task_class = Classes if are_class_labels(y) else Targets
        data = TrainingSet.read(trials, y, task_class, sample_weight, groups).distinct()
        channel_gains(data.trials)  # Raises an error if every channel is flat in every trial.
        task = Classes(np.unique(data.y)) if task_class is Classes else Targets.from_labels(data.y)
        return self.learn(data, task.design(data.y), layout)

    @torch_defaults()
    def transform(self, X: TrialsLike) -> NDArray:
        """Clean trials. A warning names any channel that is rebuilt.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            Trials with the channels, length, sampling rate and unit of those in ``fit``.

        Returns
        -------
        ndarray of shape (n_trials, n_channels, n_times)
            The cleaned trials, in float64 and in the unit of X.
        """
        trials, quality = self.clean(self.read_trials(X))
        if self.remedies_ and not self.by_recording_:
            warn_of_other_unit(trials, self.remedies_.gains)
        warn_of_quality(quality, self.ch_names_)
        return annotated(trials.read(), X, trials.sfreq)

    # The methods below are for the models and the live decoders, and are not public.

    def read_trials(self, X: TrialsLike) -> Trials:
        """Read X as ``Trials``, and check that its layout matches the trials in ``fit``."""
        check_is_fitted(self)
        can_repair = bool(self.remedies_ and self.remedies_.repair)
        return read_trials(X, self.layout_, zero_bads=can_repair)

    def learn(
        self, data: TrainingSet, design: NDArray, layout: Layout, by_recording: bool = False
    ) -> Self:
        """Fit on a training set that has already been read and checked, and return this cleaner.

        ``design`` (n_trials, n_outputs) is the design matrix: one-hot labels or standardised targets. With
        ``by_recording``, each night of an EpochSequence is scaled by its own channel gains.
        """
        by_recording = by_recording and isinstance(data.trials, Nights)
        remedies = None
        if layout.are_signals and any(self._switches):
            remedies = self._learn_from_sample(data, design, layout.sfreq, by_recording, None)
        return self._set_remedies(remedies, layout, by_recording)

    def widened(self, data: TrainingSet, design: NDArray) -> Self:
        """Return a cleaner whose thresholds also allow for further trials, without changing this one."""
        if not self.remedies_:
            return self
        remedies = self._learn_from_sample(
            data, design, self.sfreq_, self.by_recording_, self.remedies_
        )
        return copy.copy(self)._set_remedies(remedies, self.layout_, self.by_recording_)

    def clean(self, trials: Trials) -> tuple[Trials, SignalQuality]:
        """Return the cleaned trials, whose ``marks`` hold their trust, and a report on their quality.

        Trials that have been cleaned before are returned as they are, with a report of no cleaning.
        """
        remedies = self.remedies_
        if not remedies or trials.marks:
            return trials, QualityRecorder(trials).quality(trials.rows)
        if trials.shape[2] != self.layout_.n_times:
            return apply_in_pieces(remedies, trials, self.layout_.n_times)
        if not isinstance(trials, Nights):
            return apply_remedies(remedies, trials, trials, None)
        nights, gains = list(trials.recordings()), np.tile(remedies.gains, (len(trials.data), 1))
        for night in nights:
            gains[night.rows] = self._night_gains(night, remedies)
        whole_nights = replace(trials, rows=np.concatenate([night.rows for night in nights]))
        return apply_remedies(remedies, trials, whole_nights, gains)

    def for_recording(self, night: Trials) -> Self:
        """Return a cleaner with the channel gains of ``night``, for that night's epochs as they arrive."""
        if not self.remedies_:
            return self
        remedies = replace(self.remedies_, gains=self._night_gains(night, self.remedies_))
        return copy.copy(self)._set_remedies(remedies, self.layout_, False)

    def get_state(self) -> SavedState | None:
        """Return what was learned as plain values and arrays, or None if there are no remedies."""
        if not self.remedies_:
            return None
        return {"remedies": self.remedies_.get_state(), "by_recording": self.by_recording_}

    def for_layout(self, layout: Layout) -> Self:
        """Set the layout of the trials, as :meth:`from_state` requires, and drop any fitted remedies."""
        return self._set_remedies(None, layout, False)

    def from_state(self, saved: SavedState | None) -> Self:
        """Restore the result of :meth:`get_state` into this cleaner, and return the cleaner."""
        if not saved:
            return self
        remedies = Remedies.from_state(saved["remedies"])
        return self._set_remedies(remedies, self.layout_, saved["by_recording"])

    def __getstate__(self) -> SavedState:
        state = super().__getstate__()
        if "layout_" in state:
            state |= {"remedies_": self.get_state(), "layout_": self.layout_._asdict()}
        return state

    @torch_defaults()
    def __setstate__(self, state: SavedState) -> None:
        super().__setstate__(state)
        if "layout_" in state:
            saved = upgraded_cleaning(state["remedies_"], state["format_version"])
            self.for_layout(Layout(**state["layout_"])).from_state(saved)

    @property
    def _switches(self) -> Switches:
        return Switches(self.remove_drift, self.remove_hum, self.repair_channels, self.mute_bursts)

    def _set_remedies(self, remedies: Remedies | None, layout: Layout, by_recording: bool) -> Self:
        self.remedies_ = remedies
        self.layout_ = layout
        self.by_recording_ = by_recording
        self.shape_ = layout.shape
        self.ch_names_ = layout.ch_names
        self.sfreq_ = layout.sfreq
        return self

    def _learn_from_sample(
        self,
        data: TrainingSet,
        design: NDArray,
        sfreq: float | None,
        by_recording: bool,
        earlier: Remedies | None,
    ) -> Remedies:
        """Fit the remedies on a random sample of each class, and warn of any confounds in it."""
        trials, eligible = data.trials, data.sample(len(data), seed=0)
        classes = TrainingLabels(design[eligible]).rows_by_class()
        n_affordable = SAMPLED_VALUES // math.prod(trials.shape[1:]) // len(classes)
        n_per_class = np.clip(n_affordable, MIN_TRIALS_PER_CLASS, MAX_TRIALS_PER_CLASS)
        # Sample at random, because every n-th trial could coincide with a periodic fault.
        rng = np.random.default_rng(0)
        drawn = [rng.permutation(class_rows)[:n_per_class] for class_rows in classes]
        rows = eligible[np.unique(np.concatenate(drawn))]
        recordings = None
        if by_recording and isinstance(trials, Nights):
            recordings = trials.recording[trials.rows[rows]]
        sample = torch.from_numpy(trials.read(rows))
        labels = TrainingLabels(design[rows].astype(float))
        with limit_threads(1), torch.autocast("cpu", enabled=False):
            remedies = learn_remedies(sample, labels, sfreq, self._switches, recordings, earlier)
            subjects = None if data.groups is None else data.groups[rows]
            warn_of_confounds(remedies.findings, sample, labels, subjects, sfreq)
        return remedies

    def _night_gains(self, night: Trials, remedies: Remedies) -> NDArray:
        """Return the gains (n_channels,) that scale one night's channels to an amplitude of one.

        They are the training gains unless ``by_recording_`` is set and the night has enough signal.
        """
        night = with_electrodes_on(night)
        if not self.by_recording_ or len(night) < MIN_EPOCHS_FOR_OWN_GAINS:
            return remedies.gains
        sample = remedies.filter(torch.from_numpy(night.read(night.sample(2**19)))).signals.numpy()
        if not sample.any():
            return remedies.gains
        gains = channel_gains(Trials.from_array(sample)) * (remedies.gains > 0)
        # A channel that is flat in this night gets its training gain, converted to the night's unit.
        is_live = gains > 0
        unit_factor = np.median(gains[is_live] / remedies.gains[is_live]) if gains.any() else 1
        return np.where(is_live, gains, unit_factor * remedies.gains)

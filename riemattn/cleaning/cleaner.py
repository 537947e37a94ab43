"""The remedies as a scikit-learn transformer, which every model holds as its first step."""

import copy
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import check_is_fitted

from riemattn.backend.defaults import threads, torch_defaults
from riemattn.cleaning.application import Report, apply_remedies
from riemattn.cleaning.confounds import warn_of_confounds
from riemattn.cleaning.labels import Finding, Labels
from riemattn.cleaning.learning import Switches, learn_remedies
from riemattn.cleaning.piecewise import apply_in_pieces
from riemattn.cleaning.quality import SignalQuality, warn_of_quality
from riemattn.cleaning.remedies import Remedies
from riemattn.features.base import Transformer
from riemattn.inputs.amplitude import channel_gains, warn_of_other_unit
from riemattn.inputs.annotated import annotated, carried_sfreq
from riemattn.inputs.axes import warn_of_swapped_axes
from riemattn.inputs.layout import MIN_TIMES, Layout, require_samples
from riemattn.inputs.reading import TRIALS, read_trials
from riemattn.inputs.rules import BOOLEAN, NONE, POSITIVE
from riemattn.inputs.sequence import Nights, with_electrodes_on
from riemattn.inputs.tasks import Classes, Targets, are_class_labels
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.legacy.migrations import upgraded_cleaning

# The limits are learned from a sample of each class.
SAMPLED_VALUES = 2**21
FEWEST_OF_A_CLASS = 16  # The limits are quantiles, which fewer trials cannot give.
MOST_OF_A_CLASS = 128  # More would only cost time.
MIN_EPOCHS_FOR_OWN_GAINS = 10  # A shorter night does not show its usual amplitude.


class Cleaner(Transformer):
    """Remove drift and mains hum from trials, rebuild lost electrodes, and mute bursts.

    It removes only what the training labels show to be no signal. Loudness that may go with the
    labels is at most turned down, so that more of it still gives more. Each trial is treated by
    itself, and one without a fault passes unchanged. See :doc:`/dirty`.

    Parameters
    ----------
    sfreq : float, optional
        The sampling rate in Hz. It is read from Epochs when not given. Without it hum stays.
    remove_drift : bool, default=True
        Whether to remove a slow trend that swamps a trial.
    remove_hum : bool, default=True
        Whether to remove mains hum from a trial that has it.
    repair_channels : bool, default=True
        Whether to rebuild a channel that is flat, wild or marked bad from the others.
    mute_bursts : bool, default=True
        Whether to mute a loud stretch that is unlike the signal, and to bridge lost packets.

    Attributes
    ----------
    findings_ : list of Finding
        What was found in the training trials, whether it is kept, and why. Each has the fields
        ``fault``, ``share``, ``is_kept`` and ``reason``, and prints as a sentence.

    See Also
    --------
    riemattn.inspection.signal_quality : Tells which remedies act on given trials.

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
    by_recording_: bool  # Whether each night of a sequence has its own unit.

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
        X: Any,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Learn the limits.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            The trials.
        y : array-like of shape (n_trials,) or (n_trials, n_targets), optional
            Labels or targets. Without, anything in the training trials may be signal, so the
            limits lie above all of it. Only hum that is in nearly every trial is still removed.
        sample_weight : array-like of shape (n_trials,), optional
            Trials of little weight are left out.
        groups : array-like of shape (n_trials,), optional
            The subject of each trial. Where each has one label, a confound is judged by subjects.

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
        kind = Classes if are_class_labels(y) else Targets
        data = TrainingSet.read(trials, y, kind, sample_weight, groups).distinct()
        channel_gains(data.trials)  # Refuses trials that are all flat.
        task = Classes(np.unique(data.y)) if kind is Classes else Targets.from_labels(data.y)
        return self.learn(data, task.design(data.y), layout)

    @torch_defaults()
    def transform(self, X: Any) -> NDArray:
        """Clean trials. A warning names any channel that is rebuilt.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            Trials with the channels, length, sampling rate and unit of those in ``fit``.

        Returns
        -------
        ndarray of shape (n_trials, n_channels, n_times)
            In float64, and in the unit of X.
        """
        trials, quality = self.clean(self.read_trials(X))
        if self.remedies_ and not self.by_recording_:
            warn_of_other_unit(trials, self.remedies_.gains)
        warn_of_quality(quality, self.ch_names_)
        return annotated(trials.read(), X, trials.sfreq)

    # What the models call.

    def read_trials(self, X: Any) -> Trials:
        """Check that X is like the trials in ``fit``."""
        check_is_fitted(self)
        can_repair = bool(self.remedies_ and self.remedies_.repair)
        return read_trials(X, self.layout_, zero_bads=can_repair)

    def learn(
        self, data: TrainingSet, design: NDArray, layout: Layout, by_recording: bool = False
    ) -> Self:
        """Fit on a training set that has been read, and its design (n_trials, n_outputs)."""
        by_recording = by_recording and isinstance(data.trials, Nights)
        remedies = None
        if layout.are_signals and any(self._switches):
            remedies = self._learned(data, design, layout.sfreq, by_recording, None)
        return self._holding(remedies, layout, by_recording)

    def widened(self, data: TrainingSet, design: NDArray) -> Self:
        """Make a cleaner whose limits also allow for further trials."""
        if not self.remedies_:
            return self
        remedies = self._learned(data, design, self.sfreq_, self.by_recording_, self.remedies_)
        return copy.copy(self)._holding(remedies, self.layout_, self.by_recording_)

    def clean(self, trials: Trials) -> tuple[Trials, SignalQuality]:
        """Give the treated trials, which carry their trust, and a report on them."""
        remedies = self.remedies_
        if not remedies or trials.marks:
            return trials, Report(trials).quality(trials.rows)
        if trials.shape[2] != self.layout_.n_times:
            return apply_in_pieces(remedies, trials, self.layout_.n_times)
        if not isinstance(trials, Nights):
            return apply_remedies(remedies, trials, trials, None)
        nights, gains = list(trials.recordings()), np.tile(remedies.gains, (len(trials.data), 1))
        for night in nights:
            gains[night.rows] = self._gains_of(night, remedies)
        needed = replace(trials, rows=np.concatenate([night.rows for night in nights]))
        return apply_remedies(remedies, trials, needed, gains)

    def for_recording(self, night: Trials) -> Self:
        """Make a cleaner that treats plain epochs as if they belonged to a night."""
        if not self.remedies_:
            return self
        remedies = replace(self.remedies_, gains=self._gains_of(night, self.remedies_))
        return copy.copy(self)._holding(remedies, self.layout_, False)

    def get_state(self) -> dict[str, Any] | None:
        """Give what was learned as plain values and arrays."""
        if not self.remedies_:
            return None
        return {"remedies": self.remedies_.get_state(), "by_recording": self.by_recording_}

    def for_layout(self, layout: Layout) -> Self:
        """Say what the trials are like, as :meth:`from_state` needs. The cleaner then has no remedies."""
        return self._holding(None, layout, False)

    def from_state(self, saved: dict[str, Any] | None) -> Self:
        """Take the result of :meth:`get_state`, and return this cleaner."""
        if not saved:
            return self
        remedies = Remedies.from_state(saved["remedies"])
        return self._holding(remedies, self.layout_, saved["by_recording"])

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "layout_" in state:
            state |= {"remedies_": self.get_state(), "layout_": self.layout_._asdict()}
        return state

    @torch_defaults()
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "layout_" in state:
            saved = upgraded_cleaning(state["remedies_"], state["format_version"])
            self.for_layout(Layout(**state["layout_"])).from_state(saved)

    @property
    def _switches(self) -> Switches:
        return Switches(self.remove_drift, self.remove_hum, self.repair_channels, self.mute_bursts)

    def _holding(self, remedies: Remedies | None, layout: Layout, by_recording: bool) -> Self:
        self.remedies_ = remedies
        self.layout_ = layout
        self.by_recording_ = by_recording
        self.shape_ = layout.shape
        self.ch_names_ = layout.ch_names
        self.sfreq_ = layout.sfreq
        return self

    def _learned(
        self,
        data: TrainingSet,
        design: NDArray,
        sfreq: float | None,
        by_recording: bool,
        earlier: Remedies | None,
    ) -> Remedies:
        trials, counted = data.trials, data.sample(len(data), seed=0)
        groups = Labels(design[counted]).groups()
        affordable = SAMPLED_VALUES // math.prod(trials.shape[1:]) // len(groups)
        count = np.clip(affordable, FEWEST_OF_A_CLASS, MOST_OF_A_CLASS)
        rng = np.random.default_rng(0)  # A stride could fall in step with a fault.
        rows = counted[
            np.unique(np.concatenate([rng.permutation(each)[:count] for each in groups]))
        ]
        units = None
        if by_recording and isinstance(trials, Nights):
            units = trials.recording[trials.rows[rows]]
        sample, labels = torch.from_numpy(trials.read(rows)), Labels(design[rows].astype(float))
        with threads(1), torch.autocast("cpu", enabled=False):
            remedies = learn_remedies(sample, labels, sfreq, self._switches, units, earlier)
            subjects = None if data.groups is None else data.groups[rows]
            warn_of_confounds(remedies.findings, sample, labels, subjects, sfreq)
        return remedies

    def _gains_of(self, night: Trials, remedies: Remedies) -> NDArray:
        night = with_electrodes_on(night)
        if not self.by_recording_ or len(night) < MIN_EPOCHS_FOR_OWN_GAINS:
            return remedies.gains
        sample = remedies.filter(torch.from_numpy(night.read(night.sample(2**19)))).signals.numpy()
        if not sample.any():
            return remedies.gains
        own = channel_gains(Trials.from_array(sample)) * (remedies.gains > 0)
        unit = np.median(own[own > 0] / remedies.gains[own > 0]) if own.any() else 1
        return np.where(own > 0, own, unit * remedies.gains)

"""The state that ``adapt`` learns about the present subject, and the trials that it keeps of them.

A calibration is applied on top of the model's fitted parts and changes none of them, so it can be dropped
for the next subject. ``calibration_solver`` creates it, and ``Model`` applies it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.decoders import Decoders
from riemattn.classical.ensemble import Ensemble
from riemattn.classical.trial_table import ranks_in_class
from riemattn.inputs.balance import LabelMoments
from riemattn.inputs.parts import FittedPart, SavedState
from riemattn.inputs.trials import Marks, Trials

# Limits on the trials that a calibration keeps for the next call of `adapt`.
MAX_CALIBRATION_TRIALS = 512  # Each call solves from all the kept trials, so this bounds its time.
MAX_CALIBRATION_VALUES = 2**23  # 64 MB. This lowers the limit where trials are large.
MIN_CALIBRATION_TRIALS = 128  # There is always room for a usual session, however large its trials.


class SubjectTrials(NamedTuple):
    """A subject's calibration trials, cleaned but not yet aligned. Each array has one row per trial.

    The fields are saved as a tuple, so their order is part of the file format.

    Attributes
    ----------
    values : ndarray
        The cleaned trials.
    trust : ndarray of shape (n_trials, n_windows)
        The cleaner's weight, from 0 to 1, for each stretch of signal.
    repaired : ndarray of bool, shape (n_trials,)
        Whether the cleaner rebuilt a channel of the trial.
    weights : ndarray of shape (n_trials,)
        Less than one for a corrupted trial, and zero for a trial that is used only for alignment.
    fingerprints : ndarray of uint64, shape (n_trials,)
        Hashes of the trials before cleaning, by which a repeated trial is recognised.
    design : ndarray of shape (n_trials, n_outputs)
        The design matrix: one-hot labels or standardised targets. It is NaN for unlabelled trials.
    """

    values: NDArray
    trust: NDArray
    repaired: NDArray
    weights: NDArray
    fingerprints: NDArray
    design: NDArray

    @property
    def trials(self) -> Trials:
        """The values as ``Trials``, with ``trust`` and ``repaired`` attached."""
        return replace(Trials.from_array(self.values), marks=Marks(self.trust, self.repaired))

    @property
    def is_labelled(self) -> NDArray:
        """A mask (n_trials,) of the trials that have a label or target."""
        return ~np.isnan(self.design[:, 0])

    def merged_with(self, later: "SubjectTrials") -> "SubjectTrials":
        """Append later trials. A repeated trial is kept once, with the latest label that it was given."""
        merged = SubjectTrials(*map(np.concatenate, zip(self, later, strict=True)))
        # Labelled trials come first, and among equals the latest.
        by_priority = np.lexsort([-np.arange(len(merged.values)), ~merged.is_labelled])
        _, firsts = np.unique(merged.fingerprints[by_priority], return_index=True)
        return merged.select(np.sort(by_priority[firsts]))

    def latest(self, moments: LabelMoments) -> "SubjectTrials":
        """Select the trials to keep for the next call: the most recent of each class, up to a limit.

        The classes take turns, so a rare class never loses trials to a common one. A regressor's targets
        are treated as classes by binning them in steps of the standard deviation in ``moments``. The
        limit applies separately to the labelled and the unlabelled trials.
        """
        n_affordable = max(MIN_CALIBRATION_TRIALS, MAX_CALIBRATION_VALUES // self.values[0].size)
        limit = min(MAX_CALIBRATION_TRIALS, n_affordable)
        labelled = np.flatnonzero(self.is_labelled)
        bins = np.floor((self.design[labelled] - moments.mean) / moments.scale)
        strata = np.unique(bins, axis=0, return_inverse=True)[1].ravel()
        ages = ranks_in_class(strata, -labelled)  # 0 for the latest trial of each class.
        newest = labelled[np.lexsort([-labelled, ages])[:limit]]
        return self.select(np.union1d(newest, np.flatnonzero(~self.is_labelled)[-limit:]))

    def select(self, rows: NDArray) -> "SubjectTrials":
        """Return the trials in ``rows``."""
        return SubjectTrials(*(column[rows] for column in self))


@dataclass(frozen=True, eq=False)
class Calibration(FittedPart):
    """An adaptation to one subject.

    The adapted outputs are ``gain`` times the fitted model's outputs, plus the outputs of ``own``. The
    field names are part of the file format.

    Attributes
    ----------
    map : ndarray of shape (n_bands, n_channels, n_channels), or None
        The matrices that align the subject's trials. None if the model does not align.
    gain : float
        The factor on the outputs of the fitted model, which was trained on other subjects.
    own : Decoders
        The classical decoders that were fitted to the subject's labelled trials. Their bias includes the
        offset of the outputs. If no decoders were fitted, as without labels, only the offset remains.
    kept : SubjectTrials or None
        The trials from which the next call solves again. None if the model was trimmed, or was adapted to
        whole recordings.
    counts : tuple of int
        The numbers of labelled and of unlabelled trials that were given.
    fixed : Calibration or None
        An earlier calibration whose trials were dropped, on top of which this one was solved. ``map``,
        ``gain`` and ``own`` already include its effect.
    """

    map: NDArray | None
    gain: float
    own: Decoders
    kept: SubjectTrials | None
    counts: tuple[int, int]
    fixed: "Calibration | None" = None

    @property
    def fixed_part(self) -> "Calibration | None":
        """The part of the calibration that cannot be solved again, because its trials were not kept."""
        return self if self.kept is None else self.fixed

    def on_top_of(self, fixed: "Calibration") -> Self:
        """Compose this calibration with the earlier one whose outputs it was solved to correct."""
        ensemble = replace(self.own.ensemble, earlier=fixed.own.ensemble.scaled_by(self.gain))
        return replace(
            self,
            map=self.map if fixed.map is None else self.map @ fixed.map,
            gain=self.gain * fixed.gain,
            own=replace(self.own, ensemble=ensemble),
            fixed=fixed,
        )

    def trimmed(self) -> Self:
        """Return a copy that predicts the same, without the kept trials."""
        return replace(self, kept=None, fixed=None)

    def alignment_only(self) -> Self:
        """Return a copy without the gain, the subject's decoders and the offset solved with them."""
        zero_output = Ensemble.constant(np.zeros(len(self.own.ensemble.bias)))
        return replace(self, gain=1.0, own=replace(self.own, ensemble=zero_output))

    def get_state(self) -> SavedState:
        """Return the calibration as plain values and arrays."""
        kept = None if self.kept is None else tuple(self.kept)
        fixed = None if self.fixed is None else self.fixed.get_state()
        return vars(self) | {"own": self.own.get_state(), "kept": kept, "fixed": fixed}

    @classmethod
    def from_state(cls, saved: SavedState) -> Self:
        """Rebuild a calibration from the result of :meth:`get_state`."""
        kept = SubjectTrials(*saved["kept"]) if saved["kept"] else None
        fixed = cls.from_state(saved["fixed"]) if saved.get("fixed") else None
        return replace(cls(**saved), own=Decoders.from_state(saved["own"]), kept=kept, fixed=fixed)

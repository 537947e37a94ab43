"""What ``adapt`` has learned of the present person. It lies over the fitted parts, and changes none."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.decoders import Decoders
from riemattn.classical.ensemble import Ensemble
from riemattn.classical.trial_table import ranks_in_class
from riemattn.inputs.balance import LabelMoments
from riemattn.inputs.parts import FittedPart
from riemattn.inputs.trials import Marks, Trials

MAX_CALIBRATION_TRIALS = 512  # Each call solves from them all, so this bounds its time.
MAX_CALIBRATION_VALUES = 2**23  # 64 MB, where trials are large.
FEWEST_CALIBRATION_TRIALS = 128  # However large: a usual session.


class SubjectTrials(NamedTuple):
    """Cleaned trials that are not yet aligned, with one row each.

    Attributes
    ----------
    values, trust, repaired : ndarray
        The trials, and the cleaner's marks.
    weights : ndarray of shape (n_trials,)
        Less than one for a spoilt trial, and zero for one that is only to be aligned by.
    fingerprints : ndarray of uint64, shape (n_trials,)
        Of the trials as they came.
    design : ndarray of shape (n_trials, n_outputs)
        One-hot labels or coded targets; NaN where there are none.
    """

    values: NDArray
    trust: NDArray
    repaired: NDArray
    weights: NDArray
    fingerprints: NDArray
    design: NDArray

    @property
    def trials(self) -> Trials:
        """With their marks."""
        return replace(Trials.from_array(self.values), marks=Marks(self.trust, self.repaired))

    @property
    def is_labelled(self) -> NDArray:
        """Marks (n_trials,) those that have a label."""
        return ~np.isnan(self.design[:, 0])

    def followed_by(self, later: "SubjectTrials") -> "SubjectTrials":
        """Add later trials. One that comes again counts once, with the latest label that it was given."""
        joined = SubjectTrials(*map(np.concatenate, zip(self, later, strict=True)))
        by_priority = np.lexsort([-np.arange(len(joined.values)), ~joined.is_labelled])
        _, firsts = np.unique(joined.fingerprints[by_priority], return_index=True)
        return joined.select(np.sort(by_priority[firsts]))

    def latest(self, moments: LabelMoments) -> "SubjectTrials":
        """Keep as many trials as may be kept: the latest, and as many of each class as possible.

        So a rare class never loses trials to a common one. A regressor's targets are binned by the
        standard deviation in ``moments``. Unlabelled trials have a limit of their own.
        """
        affordable = max(FEWEST_CALIBRATION_TRIALS, MAX_CALIBRATION_VALUES // self.values[0].size)
        most = min(MAX_CALIBRATION_TRIALS, affordable)
        labelled = np.flatnonzero(self.is_labelled)
        bins = np.floor((self.design[labelled] - moments.mean) / moments.scale)
        strata = np.unique(bins, axis=0, return_inverse=True)[1].ravel()
        ages = ranks_in_class(strata, -labelled)
        youngest = labelled[np.lexsort([-labelled, ages])[:most]]
        return self.select(np.union1d(youngest, np.flatnonzero(~self.is_labelled)[-most:]))

    def select(self, rows: NDArray) -> "SubjectTrials":
        """Keep some of the trials."""
        return SubjectTrials(*(column[rows] for column in self))


@dataclass(frozen=True, eq=False)
class Calibration(FittedPart):
    """The answer for one person is ``gain`` times the fitted model's, plus that of ``own``.

    Attributes
    ----------
    map : ndarray of shape (n_bands, n_channels, n_channels), or None
        Aligns their trials, if the model aligns.
    gain : float
        Of the model of the other people.
    own : Decoders
        Those of their labelled trials, with an offset. Without labels they are all offset.
    kept : PersonsTrials or None
        For the next call, unless the model was trimmed or reads whole recordings.
    counts : tuple of int
        The trials that were given with labels, and without.
    fixed : Calibration or None
        An earlier calibration whose trials are gone, on top of which ``kept`` is solved. The other
        attributes include it.
    """

    map: NDArray | None
    gain: float
    own: Decoders
    kept: SubjectTrials | None
    counts: tuple[int, int]
    fixed: "Calibration | None" = None

    @property
    def unsolvable_part(self) -> "Calibration | None":
        """The part that cannot be solved again, because its trials were not kept."""
        return self if self.kept is None else self.fixed

    def on_top_of(self, fixed: "Calibration") -> Self:
        """Include an earlier calibration, whose outputs this one was solved to correct."""
        ensemble = replace(self.own.ensemble, earlier=fixed.own.ensemble.scaled_by(self.gain))
        return replace(
            self,
            map=self.map if fixed.map is None else self.map @ fixed.map,
            gain=self.gain * fixed.gain,
            own=replace(self.own, ensemble=ensemble),
            fixed=fixed,
        )

    def trimmed(self) -> Self:
        """Drop the trials. What was solved from them stays."""
        return replace(self, kept=None, fixed=None)

    def alignment_only(self) -> Self:
        """Drop the gain, the subject's own decoders and the offset that was solved with them."""
        nothing = Ensemble.constant(np.zeros(len(self.own.ensemble.bias)))
        return replace(self, gain=1.0, own=replace(self.own, ensemble=nothing))

    def get_state(self) -> dict[str, Any]:
        """Give plain values and arrays."""
        kept = None if self.kept is None else tuple(self.kept)
        fixed = None if self.fixed is None else self.fixed.get_state()
        return vars(self) | {"own": self.own.get_state(), "kept": kept, "fixed": fixed}

    @classmethod
    def from_state(cls, saved: dict[str, Any]) -> Self:
        """Undo :meth:`get_state`."""
        kept = SubjectTrials(*saved["kept"]) if saved["kept"] else None
        fixed = cls.from_state(saved["fixed"]) if saved.get("fixed") else None
        return replace(cls(**saved), own=Decoders.from_state(saved["own"]), kept=kept, fixed=fixed)

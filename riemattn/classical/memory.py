"""What the decoders keep in order to learn more, and how they learn from that and from new trials.

While the trials are few they are all kept, and everything is found afresh from them. Beyond that
a sample is kept, to choose bands by and to test on, and every trial enters each decoder's sums.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.decoder import Decoder, DecoderInputs
from riemattn.classical.ensemble import KINDS, Ensemble, weighed
from riemattn.classical.problem import RegressionProblem
from riemattn.classical.ridge import BandedFeatures
from riemattn.classical.sums import FoldStatistics
from riemattn.classical.trial_reader import TrialReader
from riemattn.classical.trial_table import TrialTable
from riemattn.inputs.splits import consecutive_folds, holds_out_groups, warn_of_mixed_groups
from riemattn.inputs.tasks import Task

MAX_KEPT_TRIALS = 1024  # More would hardly change the choice of bands, or the calibration.
MAX_KEPT_VALUES = 2**24  # 64 MB, where trials are large.
FEWEST_KEPT_TRIALS = 128  # However large. Fewer could not tell which decoder is best.
# A solution is due once a class has grown by this fraction, so its cost for each trial is constant.
GROWTH = 1 / 32


class OutOfFold(NamedTuple):
    """Some ``rows`` of the trials, their out-of-fold ``outputs``, and their labels and weights."""

    rows: NDArray
    outputs: NDArray
    problem: RegressionProblem


class Learner(NamedTuple):
    """A decoder with all its bands, the marks of those that are summed, and their sums."""

    decoder: Decoder
    bands: list[NDArray]
    sums: FoldStatistics

    def updated(self, streams: list[BandedFeatures], problem: RegressionProblem) -> "Learner":
        """Add trials, by their streams in the marked bands."""
        return self._replace(sums=self.decoder.summed(self.sums, streams, problem))


@dataclass(frozen=True, eq=False)
class DecoderMemory:
    """All that further learning needs. Its size has a bound.

    Attributes
    ----------
    unit : float
        The mean weight of the first trials.
    counts : ndarray of int, shape (n_outputs,)
        The trials of each class so far. A regressor's are all in the first.
    kept : tuple of TrialReader
        The sample of the last solution, and then any trials that wait for the next.
    learners : dict of str to Learner
        Empty while the sample has every trial.
    variety : ndarray of shape (n_outputs,), or None
        Of the labels in the sample on which the learners' bands were chosen.
    """

    unit: float
    counts: NDArray
    kept: tuple[TrialReader, ...] = ()
    learners: dict[str, Learner] = field(default_factory=dict)
    variety: NDArray | None = None

    @classmethod
    def empty(cls, task: Task, unit: float) -> Self:
        """Begin with no trials."""
        return cls(unit, np.zeros(len(task.names), int))

    def is_due(self, new: TrialTable) -> bool:
        """Tell whether the trials that wait, with some new ones, are worth a solution."""
        if not self.kept:
            return True
        solved, *waiting = (part.table for part in self.kept)
        unsolved, n_strata = TrialTable.joined([*waiting, new]), len(self.counts)
        has_grown = unsolved.totals(n_strata) > GROWTH * solved.totals(n_strata)
        return bool(has_grown.any()) or len(unsolved) > min(GROWTH * self.counts.sum(), len(solved))

    def counting(self, new: TrialTable) -> Self:
        """Count some trials."""
        return replace(
            self, counts=self.counts + np.bincount(new.strata, minlength=len(self.counts))
        )

    def waiting_with(self, new: TrialReader) -> Self:
        """Keep some trials for the next solution."""
        return replace(self, kept=(*self.kept, new.stored()))

    def pool_with(self, new: TrialReader) -> TrialReader:
        """Join the kept trials and some new ones, and deal them to folds."""
        pool = TrialReader.joined([*self.kept, new])
        table = pool.table
        if not self.learners:
            warn_of_mixed_groups(table)
            return replace(pool, table=replace(table, folds=consecutive_folds(table)))
        solved = self.kept[0].table
        further = table.select(np.arange(len(solved), len(table))).with_folds_after(solved)
        return replace(pool, table=TrialTable.joined([solved, further]))

    def solved(
        self, pool: TrialReader, task: Task, sfreq: float, families: Collection[str]
    ) -> tuple[Self, Ensemble, OutOfFold]:
        """Learn from a pool of trials, at some sampling rate, with the decoders of some families."""
        # 1. Draw the sample that chooses the bands, tests the solutions and is kept.
        rows, table = pool.table.sample(_capacity(pool))
        views, problem = pool.read(rows), table.problem(task, self.unit)
        has_every_trial = not self.learners and len(rows) == len(pool)

        # 2. Choose each decoder's bands, and compute the sample's features in them.
        # New classes or targets may lie in other bands than those that have sums.
        is_open = self.variety is None or bool((_variety(problem) > 2 * self.variety).any())
        learners, streams = _resumed(self.learners, views, problem, is_open)
        if is_open:
            kinds = _suitable_kinds(families, self.learners, views, sfreq, problem)
            begun, their_streams = _begun(kinds, views, sfreq, problem, has_every_trial)
            learners, streams = learners | begun, streams | their_streams

        # 3. Add every new trial to the sums.
        learners = self._with_new_trials(learners, pool, task, rows, streams)

        # 4. Solve each decoder from its sums, and weigh the decoders by out-of-fold predictions.
        ensemble, out_of_fold = _ensemble_of(learners, streams, problem)
        ensemble = replace(ensemble, holds_out_groups=holds_out_groups(table.groups, table.folds))

        # 5. Keep the sample, and the sums too if the sample lacks some trials.
        memory = replace(self, kept=(TrialReader.of_stored(table, views),))
        if not has_every_trial:
            variety = _variety(problem) if is_open else self.variety
            memory = replace(memory, learners=learners, variety=variety)
        return memory, ensemble, OutOfFold(rows, out_of_fold, problem)

    def get_state(self) -> dict[str, Any]:
        """Give plain values and arrays."""
        kept = [part.get_state() for part in self.kept]
        learners = {
            name: (decoder.get_state(), bands, vars(sums))
            for name, (decoder, bands, sums) in self.learners.items()
        }
        return vars(self) | {"kept": kept, "learners": learners}

    @classmethod
    def from_state(cls, saved: dict[str, Any]) -> Self:
        """Undo :meth:`get_state`."""
        kept = tuple(map(TrialReader.from_state, saved["kept"]))
        learners = {
            name: Learner(KINDS[name](**decoder), bands, FoldStatistics(**sums))
            for name, (decoder, bands, sums) in saved["learners"].items()
        }
        return replace(cls(**saved), kept=kept, learners=learners)

    def _with_new_trials(
        self,
        learners: dict[str, Learner],
        pool: TrialReader,
        task: Task,
        sampled: NDArray,
        streams: dict[str, list[BandedFeatures]],
    ) -> dict[str, Learner]:
        """Add to each learner the trials that its sums lack. Those of the sample have their streams."""
        n_solved = len(self.kept[0]) if self.learners else 0
        firsts = {name: n_solved if each.sums.counts else 0 for name, each in learners.items()}
        learners = dict(learners)

        def add(name: str, rows: NDArray, own: list[BandedFeatures]) -> None:
            if (start := np.searchsorted(rows, firsts[name])) < len(rows):
                lacking = [stream._replace(features=stream.features[start:]) for stream in own]
                problem = pool.table.select(rows[start:]).problem(task, self.unit)
                learners[name] = learners[name].updated(lacking, problem)

        for name in learners:
            add(name, sampled, streams[name])
        others = np.setdiff1d(np.arange(min(firsts.values()), len(pool)), sampled)
        for start in range(0, len(others), len(sampled)):
            views = pool.read(rows := others[start : start + len(sampled)])
            for name, learner in learners.items():
                add(name, rows, learner.decoder.streams_in(views, learner.bands))
        return learners


def _capacity(trials: TrialReader) -> int:
    """Count how many trials of this size may be kept."""
    affordable = MAX_KEPT_VALUES // trials.read(np.arange(1)).n_values
    return min(MAX_KEPT_TRIALS, max(FEWEST_KEPT_TRIALS, affordable))


def _suitable_kinds(
    families: Collection[str],
    begun: Collection[str],
    views: DecoderInputs,
    sfreq: float,
    problem: RegressionProblem,
) -> list[str]:
    """Name the decoders of some families that are worth trying, and have not been begun."""
    names = [name for name, kind in KINDS.items() if kind.family in families and name not in begun]
    suitable = [name for name in names if KINDS[name].suits(views, problem, sfreq)]
    return suitable if suitable or begun else names[:1]  # The user may have named only "lines".


def _begun(
    kinds: list[str],
    views: DecoderInputs,
    sfreq: float,
    problem: RegressionProblem,
    uses_all_bands: bool,
) -> tuple[dict[str, Learner], dict[str, list[BandedFeatures]]]:
    """Begin empty sums for some decoders, and give the sample's features too."""
    learners, features = {}, {}
    for name in kinds:
        decoder, streams = KINDS[name].learn(views, sfreq)
        if uses_all_bands:
            bands = [np.full(stream.features.shape[1], True) for stream in streams]
        else:
            bands = decoder.choose_bands(streams, problem)
        learners[name] = Learner(decoder, bands, FoldStatistics())
        features[name] = list(map(BandedFeatures.in_bands, streams, bands))
    return learners, features


def _resumed(
    earlier: dict[str, Learner], views: DecoderInputs, problem: RegressionProblem, is_open: bool
) -> tuple[dict[str, Learner], dict[str, list[BandedFeatures]]]:
    """Go on with the sums, unless the choice of bands is open and now falls on others."""
    learners, features = dict(earlier), {}
    for name, (decoder, bands, _) in earlier.items():
        if not is_open:
            features[name] = decoder.streams_in(views, bands)
            continue
        streams = decoder.streams(views)
        chosen = decoder.choose_bands(streams, problem)
        features[name] = list(map(BandedFeatures.in_bands, streams, chosen))
        if not all(map(np.array_equal, chosen, bands)):
            learners[name] = Learner(decoder, chosen, FoldStatistics())
    return learners, features


def _ensemble_of(
    learners: dict[str, Learner],
    streams: dict[str, list[BandedFeatures]],
    problem: RegressionProblem,
) -> tuple[Ensemble, NDArray]:
    """Solve and weigh the decoders, and give the out-of-fold outputs (n_trials, n_outputs)."""
    decoders, solutions = {}, {}
    for name, (decoder, bands, sums) in learners.items():
        decoders[name], solutions[name] = decoder.solve(sums, streams[name], problem, bands)
    return weighed(decoders, solutions, problem)


def _variety(problem: RegressionProblem) -> NDArray:
    """Measure (n_outputs,) how much the trials differ in each class or target."""
    return np.square(problem.design - problem.design.mean(0)).sum(0)

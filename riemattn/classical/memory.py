"""What the decoders keep in order to learn more, and how they learn from that and from new trials.

While the trials are few they are all kept, and everything is found afresh from them. Beyond that
a sample is kept, to choose bands by and to test on, and every trial enters each decoder's sums.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.decoder import Decoder, Views
from riemattn.classical.ensemble import KINDS, Ensemble, weighed
from riemattn.classical.problem import Problem
from riemattn.classical.ridge import Stream
from riemattn.classical.roster import Roster
from riemattn.classical.sums import FoldSums
from riemattn.inputs.splits import consecutive_folds, warn_of_mixed_groups
from riemattn.inputs.tasks import Task

MAX_KEPT_TRIALS = 1024  # More would hardly change the choice of bands, or the calibration.
MAX_KEPT_VALUES = 2**24  # 64 MB, where trials are large.
FEWEST_KEPT_TRIALS = 128  # However large. Fewer could not tell which decoder is best.
READ_TRIALS = 64  # At once, as they are read in float64.
# A solution is due once a class has grown by this fraction, so its cost for each trial is constant.
GROWTH = 1 / 32


class Source(NamedTuple):
    """Some trials, and the function that views some of their rows."""

    roster: Roster
    read: Callable[[NDArray], Views]

    @classmethod
    def joined(cls, parts: Sequence["Source"]) -> "Source":
        """Put several one after another. Rows must then be read in rising order."""
        stops = np.cumsum([len(part.roster) for part in parts])

        def read(rows: NDArray) -> Views:
            by_part = np.split(rows, np.searchsorted(rows, stops[:-1]))
            chunks = [
                part.read(own[first : first + READ_TRIALS] - (stop - len(part.roster)))
                for part, own, stop in zip(parts, by_part, stops, strict=True)
                for first in range(0, len(own), READ_TRIALS)
            ]
            return Views.joined(chunks)

        return cls(Roster.joined([part.roster for part in parts]), read)

    @property
    def capacity(self) -> int:
        """How many such trials may be kept."""
        affordable = MAX_KEPT_VALUES // self.read(np.arange(1)).n_values
        return min(MAX_KEPT_TRIALS, max(FEWEST_KEPT_TRIALS, affordable))

    def kept(self) -> "Kept":
        """Read all of the trials."""
        return Kept(self.roster, self.read(np.arange(len(self.roster))))


class Kept(NamedTuple):
    """Some trials, with their values."""

    roster: Roster
    views: Views

    @property
    def source(self) -> Source:
        """To read them from."""
        return Source(self.roster, self.views.select)


class HeldOut(NamedTuple):
    """Some ``rows`` of the trials, their ``outputs`` when their fold was left out, and their answers."""

    rows: NDArray
    outputs: NDArray
    problem: Problem


class Learner(NamedTuple):
    """A decoder with all its bands, the marks of those that are summed, and their sums."""

    decoder: Decoder
    bands: list[NDArray]
    sums: FoldSums

    def taught(self, streams: list[Stream], problem: Problem) -> "Learner":
        """Add trials, by their streams in the marked bands."""
        return self._replace(sums=self.decoder.summed(self.sums, streams, problem))


@dataclass(frozen=True, eq=False)
class Memory:
    """All that further learning needs. Its size has a bound.

    Attributes
    ----------
    unit : float
        The mean weight of the first trials.
    counts : ndarray of int, shape (n_outputs,)
        The trials of each class so far. A regressor's are all in the first.
    kept : tuple of Kept
        The sample of the last solution, and then any trials that wait for the next.
    learners : dict of str to Learner
        Empty while the sample has every trial.
    variety : ndarray of shape (n_outputs,), or None
        Of the labels in the sample on which the learners' bands were chosen.
    """

    unit: float
    counts: NDArray
    kept: tuple[Kept, ...] = ()
    learners: dict[str, Learner] = field(default_factory=dict)
    variety: NDArray | None = None

    @classmethod
    def empty(cls, task: Task, unit: float) -> Self:
        """Begin with no trials."""
        return cls(unit, np.zeros(len(task.names), int))

    def is_due(self, new: Roster) -> bool:
        """Tell whether the trials that wait, with some new ones, are worth a solution."""
        if not self.kept:
            return True
        solved, *waiting = (part.roster for part in self.kept)
        unsolved, n_strata = Roster.joined([*waiting, new]), len(self.counts)
        has_grown = unsolved.totals(n_strata) > GROWTH * solved.totals(n_strata)
        return bool(has_grown.any()) or len(unsolved) > min(GROWTH * self.counts.sum(), len(solved))

    def counting(self, new: Roster) -> Self:
        """Count some trials."""
        return replace(
            self, counts=self.counts + np.bincount(new.strata, minlength=len(self.counts))
        )

    def waiting_with(self, new: Source) -> Self:
        """Keep some trials for the next solution."""
        return replace(self, kept=(*self.kept, new.kept()))

    def pool_with(self, new: Source) -> Source:
        """Join the kept trials and some new ones, and deal them to folds."""
        roster, read = Source.joined([*(part.source for part in self.kept), new])
        if not self.learners:
            warn_of_mixed_groups(roster)
            return Source(replace(roster, folds=consecutive_folds(roster)), read)
        solved = self.kept[0].roster
        further = roster.select(np.arange(len(solved), len(roster))).with_folds_after(solved)
        return Source(Roster.joined([solved, further]), read)

    def solved(
        self, pool: Source, task: Task, sfreq: float, families: Collection[str]
    ) -> tuple[Self, Ensemble, HeldOut]:
        """Learn from a pool, at some sampling rate, with the decoders of some families."""
        rows, roster = pool.roster.sample(pool.capacity)
        views, problem = pool.read(rows), roster.problem(task, self.unit)
        is_whole = not self.learners and len(rows) == len(pool.roster)
        # New classes or targets may lie in other bands than those that have sums.
        is_open = self.variety is None or bool((_variety(problem) > 2 * self.variety).any())
        if self.learners:
            begun = {
                name: _resumed(learner, views, problem, is_open)
                for name, learner in self.learners.items()
            }
        else:
            begun = {
                name: _begun(*kind.learn(views, sfreq), problem, is_whole)
                for name, kind in KINDS.items()
                if kind.family in families and kind.suits(views, problem)
            }
        learners = {name: learner for name, (learner, _) in begun.items()}
        streams = {name: own for name, (_, own) in begun.items()}
        learners = self._taught(learners, pool, task, rows, streams)
        decoders, solutions = {}, {}
        for name, (decoder, bands, sums) in learners.items():
            decoders[name], solutions[name] = decoder.solve(sums, streams[name], problem, bands)
        ensemble, held_out = weighed(decoders, solutions, problem)
        variety = _variety(problem) if is_open else self.variety
        memory = replace(
            self,
            kept=(Kept(roster, replace(views)),),  # A copy has not the spectra.
            learners={} if is_whole else learners,
            variety=None if is_whole else variety,
        )
        return memory, ensemble, HeldOut(rows, held_out, problem)

    def saved(self) -> dict[str, Any]:
        """Give plain values and arrays."""
        kept = [(vars(roster), views.saved()) for roster, views in self.kept]
        learners = {
            name: (decoder.saved(), bands, vars(sums))
            for name, (decoder, bands, sums) in self.learners.items()
        }
        return vars(self) | {"kept": kept, "learners": learners}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        """Undo :meth:`saved`."""
        kept = tuple(
            Kept(Roster(**roster), Views.restored(views)) for roster, views in saved["kept"]
        )
        learners = {
            name: Learner(KINDS[name](**decoder), bands, FoldSums(**sums))
            for name, (decoder, bands, sums) in saved["learners"].items()
        }
        return replace(cls(**saved), kept=kept, learners=learners)

    def _taught(
        self,
        learners: dict[str, Learner],
        pool: Source,
        task: Task,
        sampled: NDArray,
        streams: dict[str, list[Stream]],
    ) -> dict[str, Learner]:
        """Add to each learner the trials that its sums lack. Those of the sample have their streams."""
        n_solved = len(self.kept[0].roster) if self.learners else 0
        firsts = {name: n_solved if each.sums.counts else 0 for name, each in learners.items()}
        learners = dict(learners)

        def teach(name: str, rows: NDArray, own: list[Stream]) -> None:
            if (start := np.searchsorted(rows, firsts[name])) < len(rows):
                lacking = [stream._replace(features=stream.features[start:]) for stream in own]
                problem = pool.roster.select(rows[start:]).problem(task, self.unit)
                learners[name] = learners[name].taught(lacking, problem)

        for name in learners:
            teach(name, sampled, streams[name])
        others = np.setdiff1d(np.arange(min(firsts.values()), len(pool.roster)), sampled)
        for start in range(0, len(others), len(sampled)):
            views = pool.read(rows := others[start : start + len(sampled)])
            for name, learner in learners.items():
                teach(name, rows, learner.decoder.streams_in(views, learner.bands))
        return learners


def _begun(
    decoder: Decoder, streams: list[Stream], problem: Problem, is_whole: bool
) -> tuple[Learner, list[Stream]]:
    """Begin empty sums: of all bands if the sample is whole, and else of the best. Give their streams."""
    if is_whole:
        bands = [np.full(stream.features.shape[1], True) for stream in streams]
    else:
        bands = decoder.choose_bands(streams, problem)
    return Learner(decoder, bands, FoldSums()), list(map(Stream.in_bands, streams, bands))


def _resumed(
    learner: Learner, views: Views, problem: Problem, is_open: bool
) -> tuple[Learner, list[Stream]]:
    """Go on with the sums, unless the choice of bands is open and now falls on others."""
    decoder = learner.decoder
    if not is_open:
        return learner, decoder.streams_in(views, learner.bands)
    fresh, streams = _begun(decoder, decoder.streams(views), problem, is_whole=False)
    return learner if all(map(np.array_equal, fresh.bands, learner.bands)) else fresh, streams


def _variety(problem: Problem) -> NDArray:
    """Measure (n_outputs,) how much the trials differ in each class or target."""
    return np.square(problem.design - problem.design.mean(0)).sum(0)

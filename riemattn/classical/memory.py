"""What the classical decoders keep between calls of ``partial_fit``, and the steps that solve them.

While the trials are few, all of them are kept and every solution starts from scratch. Beyond that, only a
sample is kept, on which bands are chosen and solutions are cross-validated. Every trial then enters each
decoder's sufficient statistics, so the regressions still learn from all the trials. ``decoders.Decoders``
holds the memory and calls its methods.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from riemattn.classical.decoder import Decoder, DecoderInputs
from riemattn.classical.ensemble import DECODER_CLASSES, Ensemble, combine_solutions
from riemattn.classical.fold_statistics import FoldStatistics
from riemattn.classical.problem import RegressionProblem
from riemattn.classical.ridge import BandedFeatures
from riemattn.classical.trial_reader import TrialReader
from riemattn.classical.trial_table import TrialTable
from riemattn.inputs.parts import SavedState
from riemattn.inputs.splits import consecutive_folds, holds_out_groups, warn_of_mixed_groups
from riemattn.inputs.tasks import Task

# More would hardly change the choice of bands, or the scaling of the logits.
MAX_KEPT_TRIALS = 1024
MAX_KEPT_VALUES = 2**24  # 64 MB. Where trials are large, this limits the sample first.
MIN_KEPT_TRIALS = 128  # Kept however large they are, as fewer could not show which decoder is best.
# The decoders are solved again once a class has grown by this fraction. Solutions thus become rarer as the
# trials accumulate, which bounds their cost per trial.
GROWTH_BETWEEN_SOLUTIONS = 1 / 32


class OutOfFold(NamedTuple):
    """The ensemble's out-of-fold predictions for the sample on which it was cross-validated.

    Attributes
    ----------
    rows : ndarray of int, shape (n_sampled,)
        The rows of the sample among the trials that were solved from.
    outputs : ndarray of shape (n_sampled, n_outputs)
        The predicted logits or standardised targets.
    problem : RegressionProblem
        The design matrix, weights and folds of the sample.
    """

    rows: NDArray
    outputs: NDArray
    problem: RegressionProblem


class Learner(NamedTuple):
    """The state from which one decoder can be solved, and can learn from more trials.

    Attributes
    ----------
    decoder : Decoder
        The feature extractor, still with all its candidate bands.
    bands : list of ndarray of bool, shape (n_bands,)
        For each of its feature sets, the bands that ``statistics`` covers.
    statistics : FoldStatistics
        The sufficient statistics of the trials so far.
    """

    decoder: Decoder
    bands: list[NDArray]
    statistics: FoldStatistics

    def updated(self, feature_sets: list[BandedFeatures], problem: RegressionProblem) -> "Learner":
        """Return the learner with further trials added, given their features in ``bands``."""
        statistics = self.decoder.updated_statistics(self.statistics, feature_sets, problem)
        return self._replace(statistics=statistics)


@dataclass(frozen=True, eq=False)
class DecoderMemory:
    """Everything that further learning needs. Its size is bounded, however many trials arrive.

    Attributes
    ----------
    unit : float
        The mean weight of the first trials. All weights are divided by it before a regression.
    counts : ndarray of int, shape (n_outputs,)
        The number of trials of each class so far. A regressor counts all its trials in the first entry.
    kept : tuple of TrialReader
        The sample of the last solution, followed by any batches of trials that wait for the next one.
    learners : dict of str to Learner
        Each decoder's sufficient statistics, by its key in ``DECODER_CLASSES``. Empty for as long as the
        sample holds every trial.
    variety : ndarray of shape (n_outputs,), or None
        The sum of squares of each centred column of the design matrix, in the sample on which the bands of
        ``learners`` were chosen. The bands are chosen again once any entry has more than doubled.
    """

    unit: float
    counts: NDArray
    kept: tuple[TrialReader, ...] = ()
    learners: dict[str, Learner] = field(default_factory=dict)
    variety: NDArray | None = None

    @classmethod
    def empty(cls, task: Task, unit_weight: float) -> Self:
        """Return a memory that has seen no trials."""
        return cls(unit_weight, np.zeros(len(task.names), int))

    def is_solution_due(self, new_trials: TrialTable) -> bool:
        """Check whether the waiting trials and ``new_trials`` are together worth a new solution.

        They are if they add more than ``GROWTH_BETWEEN_SOLUTIONS`` to the weight of any class or to the
        number of trials, or if they outnumber the sample.
        """
        if not self.kept:
            return True
        sample, *waiting = (reader.table for reader in self.kept)
        unsolved, n_classes = TrialTable.concatenate([*waiting, new_trials]), len(self.counts)
        max_weights = GROWTH_BETWEEN_SOLUTIONS * sample.weight_by_class(n_classes)
        max_waiting = min(GROWTH_BETWEEN_SOLUTIONS * self.counts.sum(), len(sample))
        has_grown = unsolved.weight_by_class(n_classes) > max_weights
        return bool(has_grown.any()) or len(unsolved) > max_waiting

    def with_counted(self, new_trials: TrialTable) -> Self:
        """Return the memory with ``new_trials`` added to ``counts``."""
        new_counts = np.bincount(new_trials.strata, minlength=len(self.counts))
        return replace(self, counts=self.counts + new_counts)

    def with_waiting(self, new_trials: TrialReader) -> Self:
        """Return the memory with a copy of ``new_trials`` kept for the next solution."""
        return replace(self, kept=(*self.kept, new_trials.stored()))

    def pooled_with(self, new_trials: TrialReader) -> TrialReader:
        """Return the kept trials followed by ``new_trials``, with a fold assigned to each.

        All the folds are drawn afresh while the sample holds every trial. After that the sample keeps its
        folds, because the sufficient statistics are stored by fold.
        """
        pool = TrialReader.concatenate([*self.kept, new_trials])
        table = pool.table
        if not self.learners:
            warn_of_mixed_groups(table)
            return replace(pool, table=replace(table, folds=consecutive_folds(table)))
        sample = self.kept[0].table
        unsolved = table.select(np.arange(len(sample), len(table))).with_folds_after(sample)
        return replace(pool, table=TrialTable.concatenate([sample, unsolved]))

    def solved(
        self, pool: TrialReader, task: Task, sfreq: float, families: Collection[str]
    ) -> tuple[Self, Ensemble, OutOfFold]:
        """Solve the decoders. Return the new memory, the ensemble and its out-of-fold predictions.

        Parameters
        ----------
        pool : TrialReader
            The trials of :meth:`pooled_with`.
        task : Task
            Whether the labels are classes or targets.
        sfreq : float
            The sampling rate at which ``pool`` reads the signals.
        families : collection of str
            The families of decoders to try.
        """
        # 1. Draw the sample that chooses the bands, cross-validates the solutions and is kept.
        rows, table = pool.table.sample(_max_kept_trials(pool))
        inputs, problem = pool.read(rows), table.to_problem(task, self.unit)
        has_every_trial = not self.learners and len(rows) == len(pool)

        # 2. Choose each decoder's bands, and compute the sample's features in them. The choice is made
        # again if the labels vary much more than before, as a new class may lie in other bands.
        chooses_bands = self.variety is None or bool((_variety(problem) > 2 * self.variety).any())
        learners, features = _resume_learners(self.learners, inputs, problem, chooses_bands)
        if chooses_bands:
            names = _decoders_to_start(families, self.learners, inputs, sfreq, problem)
            started, new_features = _start_learners(names, inputs, sfreq, problem, has_every_trial)
            learners, features = learners | started, features | new_features

        # 3. Add every new trial to the sufficient statistics.
        learners = self._with_new_trials(learners, pool, task, rows, features)

        # 4. Solve each decoder from its statistics, and weight the decoders by out-of-fold predictions.
        ensemble, out_of_fold = _solve_ensemble(learners, features, problem)
        ensemble = replace(ensemble, holds_out_groups=holds_out_groups(table.groups, table.folds))

        # 5. Keep the sample, and the statistics too if the sample lacks any trial.
        memory = replace(self, kept=(TrialReader.from_inputs(table, inputs),))
        if not has_every_trial:
            variety = _variety(problem) if chooses_bands else self.variety
            memory = replace(memory, learners=learners, variety=variety)
        return memory, ensemble, OutOfFold(rows, out_of_fold, problem)

    def get_state(self) -> SavedState:
        """Return the memory as plain values and arrays, for saving."""
        kept = [reader.get_state() for reader in self.kept]
        learners = {
            name: (decoder.get_state(), bands, vars(statistics))
            for name, (decoder, bands, statistics) in self.learners.items()
        }
        return vars(self) | {"kept": kept, "learners": learners}

    @classmethod
    def from_state(cls, saved: SavedState) -> Self:
        """Restore the memory from the result of :meth:`get_state`."""
        kept = tuple(map(TrialReader.from_state, saved["kept"]))
        learners = {
            name: Learner(DECODER_CLASSES[name](**fitted), bands, FoldStatistics(**statistics))
            for name, (fitted, bands, statistics) in saved["learners"].items()
        }
        return replace(cls(**saved), kept=kept, learners=learners)

    def _with_new_trials(
        self,
        learners: dict[str, Learner],
        pool: TrialReader,
        task: Task,
        sample_rows: NDArray,
        sample_features: dict[str, list[BandedFeatures]],
    ) -> dict[str, Learner]:
        """Add to each learner the trials of ``pool`` that its sufficient statistics lack.

        The trials at ``sample_rows`` reuse ``sample_features``. The others are read in batches that are no
        larger than the sample.
        """
        # The pool starts with the previous sample, which only a learner with empty statistics lacks.
        n_solved = len(self.kept[0]) if self.learners else 0
        first_new_row = {
            name: n_solved if learner.statistics.counts else 0 for name, learner in learners.items()
        }
        learners = dict(learners)

        def add_trials(name: str, rows: NDArray, feature_sets: list[BandedFeatures]) -> None:
            if (start := np.searchsorted(rows, first_new_row[name])) < len(rows):
                new = [banded._replace(features=banded.features[start:]) for banded in feature_sets]
                problem = pool.table.select(rows[start:]).to_problem(task, self.unit)
                learners[name] = learners[name].updated(new, problem)

        for name in learners:
            add_trials(name, sample_rows, sample_features[name])
        other_rows = np.setdiff1d(np.arange(min(first_new_row.values()), len(pool)), sample_rows)
        batch_size = len(sample_rows)
        for start in range(0, len(other_rows), batch_size):
            rows = other_rows[start : start + batch_size]
            inputs = pool.read(rows)
            for name, learner in learners.items():
                add_trials(name, rows, learner.decoder.feature_sets_in_bands(inputs, learner.bands))
        return learners


def _max_kept_trials(trials: TrialReader) -> int:
    """Return the largest number of trials of this size that the sample may hold."""
    affordable = MAX_KEPT_VALUES // trials.read(np.arange(1)).values_per_trial
    return min(MAX_KEPT_TRIALS, max(MIN_KEPT_TRIALS, affordable))


def _decoders_to_start(
    families: Collection[str],
    started: Collection[str],
    inputs: DecoderInputs,
    sfreq: float,
    problem: RegressionProblem,
) -> list[str]:
    """Return the names of the decoders in ``families`` that suit the data and are not ``started`` yet."""
    names = [
        name
        for name, decoder_class in DECODER_CLASSES.items()
        if decoder_class.family in families and name not in started
    ]
    suitable = [name for name in names if DECODER_CLASSES[name].is_suitable(inputs, problem, sfreq)]
    # A model needs one decoder even if none suits, as when the user asks for "lines" and none are found.
    return suitable if suitable or started else names[:1]


def _start_learners(
    names: list[str],
    inputs: DecoderInputs,
    sfreq: float,
    problem: RegressionProblem,
    uses_all_bands: bool,
) -> tuple[dict[str, Learner], dict[str, list[BandedFeatures]]]:
    """Return a learner with empty statistics for each named decoder, and the sample's features for each.

    Statistics that will not be kept can afford every band, which ``uses_all_bands`` asks for.
    """
    learners, features = {}, {}
    for name in names:
        decoder, feature_sets = DECODER_CLASSES[name].learn(inputs, sfreq)
        if uses_all_bands:
            bands = [np.full(banded.features.shape[1], True) for banded in feature_sets]
        else:
            bands = decoder.choose_bands(feature_sets, problem)
        learners[name] = Learner(decoder, bands, FoldStatistics())
        features[name] = list(map(BandedFeatures.in_bands, feature_sets, bands))
    return learners, features


def _resume_learners(
    earlier: dict[str, Learner],
    inputs: DecoderInputs,
    problem: RegressionProblem,
    chooses_bands: bool,
) -> tuple[dict[str, Learner], dict[str, list[BandedFeatures]]]:
    """Return the existing learners, and the sample's features for each.

    With ``chooses_bands`` their bands are chosen again, and a learner whose bands change starts again from
    empty statistics.
    """
    learners, features = dict(earlier), {}
    for name, (decoder, bands, _) in earlier.items():
        if not chooses_bands:
            features[name] = decoder.feature_sets_in_bands(inputs, bands)
            continue
        feature_sets = decoder.feature_sets(inputs)
        new_bands = decoder.choose_bands(feature_sets, problem)
        features[name] = list(map(BandedFeatures.in_bands, feature_sets, new_bands))
        if not all(map(np.array_equal, new_bands, bands)):
            learners[name] = Learner(decoder, new_bands, FoldStatistics())
    return learners, features


def _solve_ensemble(
    learners: dict[str, Learner],
    features: dict[str, list[BandedFeatures]],
    problem: RegressionProblem,
) -> tuple[Ensemble, NDArray]:
    """Solve every decoder. Return their ensemble and its out-of-fold predictions (n_trials, n_outputs)."""
    decoders, solutions = {}, {}
    for name, (decoder, bands, statistics) in learners.items():
        decoders[name], solutions[name] = decoder.solve(statistics, features[name], problem, bands)
    return combine_solutions(decoders, solutions, problem)


def _variety(problem: RegressionProblem) -> NDArray:
    """Return the unweighted sum of squares (n_outputs,) of each centred column of the design matrix."""
    return np.square(problem.design - problem.design.mean(0)).sum(0)

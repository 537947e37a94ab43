"""The classical decoders as a part of a model: from cleaned trials to outputs."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.signal import resample_poly
from torch import Tensor

from riemattn.backend.gathering import concatenate_batches
from riemattn.classical.decoder import DecoderInputs
from riemattn.classical.downsampling import choose_downsampling_factor
from riemattn.classical.ensemble import Ensemble
from riemattn.classical.lines import Lines
from riemattn.classical.memory import DecoderMemory, OutOfFold
from riemattn.classical.problem import RegressionProblem, log_proportions
from riemattn.classical.ridge import BandedFeatures
from riemattn.classical.trial_reader import READ_TRIALS, TrialReader
from riemattn.classical.trial_table import TrialTable
from riemattn.geometry.resampling import downsampled
from riemattn.inputs.amplitude import standardise
from riemattn.inputs.parts import FittedPart
from riemattn.inputs.pieces import Pieces
from riemattn.inputs.tasks import Task
from riemattn.inputs.totals import RunningTotals
from riemattn.inputs.training_set import NEGLIGIBLE_WEIGHT, TrainingSet
from riemattn.inputs.trials import Trials

TRIALS_TO_SETTLE_RATE = 128  # So many show whether high frequencies matter, and are always kept.

# Gives the features that a model has computed for some rows.
FeatureReader = Callable[[NDArray], list[BandedFeatures]]


@dataclass(frozen=True)
class Scaling:
    """How the decoders read signals: by ``gains`` (n_channels,), and thinned to ``sfreq``."""

    gains: NDArray
    downsampling: int
    sfreq: float

    def thinned_by(self, factor: int) -> Self:
        """Take another factor of downsampling."""
        return replace(self, downsampling=factor, sfreq=self.sfreq * self.downsampling / factor)

    def scaled(self, signals: Tensor) -> Tensor:
        """Centre, scale and thin cleaned float64 trials (n_trials, n_channels, n_times)."""
        gains = torch.from_numpy(self.gains)
        return downsampled(standardise(signals, gains).float(), self.downsampling)

    def views(self, signals: Tensor) -> DecoderInputs:
        """View such trials, differentiably."""
        return DecoderInputs(self.scaled(signals), signals.mean(2) * torch.from_numpy(self.gains))


class DecoderData(NamedTuple):
    """Cleaned trials to learn from, the features that their model lends, and the decoders to try."""

    data: TrainingSet
    streams_of: FeatureReader
    task: Task
    families: Collection[str]

    def select(self, rows: NDArray) -> "DecoderData":
        """Keep some of the trials."""
        return self._replace(
            data=self.data.select(rows), streams_of=lambda some: self.streams_of(rows[some])
        )


class Earlier(NamedTuple):
    """A solution whose trials were not kept, and the weighted spread of their labels."""

    ensemble: Ensemble
    information: float


@dataclass(frozen=True)
class Decoders(FittedPart):
    """The classical decoders. They run on the CPU, whatever the network's device.

    Attributes
    ----------
    scaling : Scaling or None
        Of the signals, if any decoder reads those.
    ensemble : Ensemble
        The solution.
    memory : Memory or None
        For further learning, unless the model was trimmed or saved before format 5.
    is_rate_open : bool
        Whether the memory has the signals at their full rate, so that another may yet be chosen.
    earlier : Earlier or None
        What a model without a memory knew when it went on learning.
    """

    scaling: Scaling | None
    ensemble: Ensemble
    memory: DecoderMemory | None = None
    is_rate_open: bool = False
    earlier: Earlier | None = None

    @classmethod
    def learn(
        cls, scaling: Scaling | None, given: DecoderData, is_rate_open: bool
    ) -> tuple[Self, OutOfFold]:
        """Solve the decoders, and give their out-of-fold outputs too."""
        nothing = Ensemble.constant(np.zeros(len(given.task.names)))
        memory = DecoderMemory.empty(given.task, float(given.data.weights.mean()))
        unfitted = cls(scaling, nothing, memory, is_rate_open)
        new = unfitted._reader(given, memory)
        return unfitted._solved(memory.counting(new.table), new, given)

    def updated(self, given: DecoderData, before: RunningTotals) -> Self:
        """Learn from those of some trials that are new, as if all had come at once."""
        counts = given.data.weights > NEGLIGIBLE_WEIGHT * (before.mean_weight or 0)
        rows = np.flatnonzero(counts & before.is_new(given.data, given.task))
        if not len(rows):
            return self
        given, memory = given.select(rows), self.memory
        if memory is None:
            earlier = Earlier(self.ensemble, before.information(given.task))
            memory = DecoderMemory.empty(given.task, before.mean_weight or 1.0)
            return replace(self, memory=memory, earlier=earlier).updated(given, before)
        new = self._reader(given, memory)
        memory = memory.counting(new.table)
        if not memory.is_due(new.table):
            return replace(self, memory=memory.waiting_with(new))
        return self._solved(memory, new, given)[0]

    @property
    def is_up_to_date(self) -> bool:
        """Whether no trials wait for the next solution."""
        return self.memory is not None and len(self.memory.kept) == 1

    def trimmed(self) -> Self:
        """Drop all that only further learning needs."""
        return type(self)(self.scaling, self.ensemble)

    def kept_trials(self, n_times: int) -> Trials | None:
        """Give the signals of the last solution's sample, with so many samples and in the user's unit."""
        if self.memory is None or self.scaling is None:
            return None
        views, gains = self.memory.kept[0].read_all(), self.scaling.gains
        factor = 1 if self.is_rate_open else self.scaling.downsampling
        signals = resample_poly(views.trials.numpy(), factor, 1, axis=2)[..., :n_times]
        amplitudes = np.divide(1, gains, out=np.zeros_like(gains), where=gains > 0)
        return Trials.from_array((signals + views.levels.numpy()[..., None]) * amplitudes[:, None])

    @torch.no_grad()
    def outputs(
        self, trials: Trials, streams_of: FeatureReader, rows: NDArray, n_times: int
    ) -> Tensor:
        """Give the logits or coded targets (n_rows, n_outputs) for some rows of cleaned trials.

        ``n_times`` is the length of the training trials.
        """
        chunks = (rows[span] for span in trials.select(rows).spans(most=READ_TRIALS))
        if self.scaling and trials.shape[2] != n_times:
            signals = (torch.from_numpy(trials.read(some)) for some in chunks)
            parts = (self.forward_signals(some, n_times) for some in signals)
        else:
            views = (_views(self.scaling, trials, streams_of, some) for some in chunks)
            parts = (self.ensemble.outputs(some) for some in views)
        return concatenate_batches(parts, len(rows))

    def forward_signals(self, signals: Tensor, n_times: int) -> Tensor:
        """Decode float64 signals, differentiably. Those of another length get their pieces' mean."""
        assert self.scaling is not None
        if signals.shape[2] == n_times:
            return self.ensemble.outputs(self.scaling.views(signals))
        outputs = self.forward_signals(Pieces(signals.shape[2], n_times).cut(signals), n_times)
        return outputs.unflatten(0, (len(signals), -1)).mean(1)

    def bands(self, n_times: int) -> list[tuple[float, float]]:
        """List the edges in Hz of the tangent space's bands, the one of most weight first."""
        layer = self.ensemble.layers.get("power")
        if layer is None or not self.scaling:
            return []
        masks: Any = self.ensemble.decoders["power"].masks
        step = self.scaling.sfreq / math.ceil(n_times / self.scaling.downsampling)
        sizes = layer.view(len(masks), -1).norm(dim=1)
        edges = []
        for band in sizes.argsort(descending=True)[: sizes.count_nonzero()]:
            bins = masks[band, ::2].nonzero()
            high = min(int(bins[-1] + 1) * step, self.scaling.sfreq / 2)
            edges.append((round(int(bins[0]) * step, 2), round(high, 2)))
        return edges

    def lines(self) -> list[float]:
        """List the frequencies in Hz of the narrow lines that are read, the one of most weight first."""
        decoder, layer = self.ensemble.decoders.get("lines"), self.ensemble.layers.get("lines")
        if not isinstance(decoder, Lines) or layer is None or not self.scaling:
            return []
        return decoder.frequencies(layer, self.scaling.sfreq)

    def get_state(self) -> dict[str, Any]:
        """Give plain values and arrays."""
        earlier = self.earlier
        return {
            "scaling": None if self.scaling is None else vars(self.scaling),
            "ensemble": self.ensemble.get_state(),
            "memory": None if self.memory is None else self.memory.get_state(),
            "is_rate_open": self.is_rate_open,
            "earlier": None
            if earlier is None
            else (earlier.ensemble.get_state(), earlier.information),
        }

    @classmethod
    def from_state(cls, saved: dict[str, Any]) -> Self:
        """Undo :meth:`get_state`."""
        scaling, memory, earlier = (saved.get(name) for name in ("scaling", "memory", "earlier"))
        return cls(
            Scaling(**scaling) if scaling else None,
            Ensemble.from_state(saved["ensemble"]),
            DecoderMemory.from_state(memory) if memory else None,
            saved.get("is_rate_open", False),
            Earlier(Ensemble.from_state(earlier[0]), earlier[1]) if earlier else None,
        )

    def _reader(self, given: DecoderData, memory: DecoderMemory) -> TrialReader:
        """View new trials at the rate at which they would be kept."""
        scaling = self.scaling
        if scaling is not None and self.is_rate_open:
            scaling = scaling.thinned_by(1)
        table = TrialTable.of(given.data, given.task, memory.counts)
        return TrialReader(table, partial(_views, scaling, given.data.trials, given.streams_of))

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def _solved(
        self, memory: DecoderMemory, new: TrialReader, given: DecoderData
    ) -> tuple[Self, OutOfFold]:
        task, scaling = given.task, self.scaling
        pool = unthinned = memory.pool_with(new)
        if scaling is not None and self.is_rate_open:
            if memory.kept:
                scaling = _with_useful_rate(scaling, pool, task)
            pool = _thinned(pool, scaling.downsampling)
        sfreq = scaling.sfreq if scaling else 0.0
        memory, ensemble, out_of_fold = memory.solved(pool, task, sfreq, given.families)
        is_rate_open = self.is_rate_open and len(pool) <= TRIALS_TO_SETTLE_RATE
        if is_rate_open:
            memory = replace(memory, kept=(unthinned.stored(),))
        if self.earlier is not None:
            ensemble = _beside(self.earlier, ensemble, out_of_fold.problem, memory.unit)
        return type(self)(scaling, ensemble, memory, is_rate_open, self.earlier), out_of_fold


def prior_shift(before: RunningTotals, after: RunningTotals, task: Task) -> NDArray:
    """Give what further trials add to the logits (n_outputs,) by changing the classes' proportions."""
    if not task.is_classification or before.weighted_mean is None:
        return np.zeros(len(task.names))
    return _log_prior(after) - _log_prior(before)


def _log_prior(totals: RunningTotals) -> NDArray:
    # Not by `n_trials`, which grows when the same trials come again.
    assert totals.weighted_mean is not None
    return log_proportions(totals.weighted_mean, len(totals.seen) or totals.n_trials)


def _views(
    scaling: Scaling | None, trials: Trials, streams_of: FeatureReader, rows: NDArray
) -> DecoderInputs:
    views = scaling.views(torch.from_numpy(trials.read(rows))) if scaling else DecoderInputs()
    views.streams = streams_of(rows)
    return views


def _with_useful_rate(scaling: Scaling, pool: TrialReader, task: Task) -> Scaling:
    """Choose the rate anew, from signals at their full rate."""
    rows, table = pool.table.sample(2 * TRIALS_TO_SETTLE_RATE)
    design = torch.from_numpy(table.problem(task, unit=1).design)
    full_rate = scaling.thinned_by(1).sfreq
    return scaling.thinned_by(choose_downsampling_factor(pool.read(rows).trials, design, full_rate))


def _thinned(reader: TrialReader, factor: int) -> TrialReader:
    def read(rows: NDArray) -> DecoderInputs:
        chunks = map(reader.read, np.array_split(rows, math.ceil(len(rows) / READ_TRIALS)))
        return DecoderInputs.joined(
            [replace(each, trials=downsampled(each.trials, factor)) for each in chunks]
        )

    return TrialReader(reader.table, read)


def _beside(
    earlier: Earlier, ensemble: Ensemble, problem: RegressionProblem, unit: float
) -> Ensemble:
    """Average two solutions, each by how much its trials could teach."""
    information = unit * problem.weights @ np.square(problem.design - problem.mean).sum(1)
    fraction = information / (information + earlier.information or 1)
    return replace(ensemble.scaled_by(fraction), earlier=earlier.ensemble.scaled_by(1 - fraction))

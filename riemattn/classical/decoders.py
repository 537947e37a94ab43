"""The classical decoders as a part of a model: from cleaned trials to outputs."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.backend.gathering import gathered
from riemattn.classical.decoder import Views
from riemattn.classical.ensemble import Ensemble, solve_ensemble
from riemattn.classical.problem import Problem, log_proportions
from riemattn.classical.ridge import Stream
from riemattn.geometry.resampling import downsampled
from riemattn.inputs.amplitude import standardise
from riemattn.inputs.pieces import Pieces
from riemattn.inputs.splits import consecutive_folds
from riemattn.inputs.tasks import Task
from riemattn.inputs.totals import RunningTotals
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials

# Gives the features that a model has computed for some rows.
StreamsOf = Callable[[NDArray], list[Stream]]


@dataclass(frozen=True)
class Scaling:
    """How the decoders read signals: by ``gains`` (n_channels,), and thinned to ``sfreq``."""

    gains: NDArray
    downsampling: int
    sfreq: float

    def scaled(self, signals: Tensor) -> Tensor:
        """Centre, scale and thin cleaned float64 trials (n_trials, n_channels, n_times)."""
        gains = torch.from_numpy(self.gains)
        return downsampled(standardise(signals, gains).float(), self.downsampling)

    def views(self, signals: Tensor) -> Views:
        """View such trials, differentiably."""
        return Views(self.scaled(signals), signals.mean(2) * torch.from_numpy(self.gains))


@dataclass(frozen=True)
class Decoders:
    """An ensemble of decoders, with the ``scaling`` of the signals if any of them reads those.

    It runs on the CPU, whatever the network's device.
    """

    scaling: Scaling | None
    ensemble: Ensemble

    @classmethod
    def learn(
        cls,
        scaling: Scaling | None,
        data: TrainingSet,
        streams_of: StreamsOf,
        task: Task,
        families: Collection[str],
    ) -> tuple[Self, NDArray]:
        """Solve the decoders, and give their held-out outputs (n_trials, n_outputs) too."""
        ensemble, held_out = solve_ensemble(
            lambda rows: _views(scaling, data.trials, streams_of, rows),
            problem_of(data, task),
            scaling.sfreq if scaling else 0.0,
            families,
        )
        return cls(scaling, ensemble), held_out

    def continued(
        self, data: TrainingSet, streams_of: StreamsOf, task: Task, before: RunningTotals
    ) -> Self:
        """Average in a solution for the unseen trials, by what they can teach.

        Trials that were seen have helped to choose the bands and filters. They could not be held
        out again, and would only make the decoders too sure of themselves.
        """
        after = before.after(data, task)
        ensemble = self.ensemble.shifted(change_of_prior(before, after, task))
        if not (information := before.new_information(data, task)):
            return replace(self, ensemble=ensemble)
        new = np.flatnonzero(before.is_new(data, task))
        problem = problem_of(data.select(new), task)
        # Maps that were found without any contrast between labels are not worth keeping.
        earlier = before.earlier_information(data, task)
        solved, _ = solve_ensemble(
            lambda rows: self.views(data.trials, streams_of, new[rows]),
            problem,
            self.scaling.sfreq if self.scaling else 0.0,
            {decoder.family for decoder in ensemble.decoders.values()},
            ensemble.decoders if earlier else None,
        )
        if task.is_classification:
            solved = solved.shifted(_log_prior(after) - problem.prior)
        share = information / (information + earlier)
        return replace(self, ensemble=ensemble.blended(solved, share) if earlier else solved)

    def views(self, trials: Trials, streams_of: StreamsOf, rows: NDArray) -> Views:
        """View some rows (n_rows,) of cleaned trials."""
        return _views(self.scaling, trials, streams_of, rows)

    @torch.no_grad()
    def outputs(self, trials: Trials, streams_of: StreamsOf, n_times: int) -> Tensor:
        """Give the logits or coded targets (n_trials, n_outputs) of cleaned trials.

        ``n_times`` is the length of the training trials.
        """
        rows = (np.arange(len(trials))[span] for span in trials.spans(most=64))
        if self.scaling and trials.shape[2] != n_times:
            signals = (torch.from_numpy(trials.read(some)) for some in rows)
            parts = (self.outputs_of_signals(some, n_times) for some in signals)
        else:
            parts = (self.ensemble.outputs(self.views(trials, streams_of, some)) for some in rows)
        return gathered(parts, len(trials))

    def outputs_of_signals(self, signals: Tensor, n_times: int) -> Tensor:
        """Decode float64 signals, differentiably. Those of another length get their pieces' mean."""
        assert self.scaling is not None
        if signals.shape[2] == n_times:
            return self.ensemble.outputs(self.scaling.views(signals))
        outputs = self.outputs_of_signals(Pieces(signals.shape[2], n_times).cut(signals), n_times)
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

    def saved(self) -> dict[str, Any]:
        """Give plain values and arrays."""
        return {"scaling": self.scaling and vars(self.scaling), "ensemble": self.ensemble.saved()}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        """Undo :meth:`saved`."""
        scaling = saved["scaling"] and Scaling(**saved["scaling"])
        return cls(scaling, Ensemble.restored(saved["ensemble"]))


def problem_of(data: TrainingSet, task: Task) -> Problem:
    """Pose a training set to the closed-form learners."""
    design, weights = task.design(data.y).astype(float), data.weights / data.weights.mean()
    return Problem(design, weights, consecutive_folds(data), task.is_classification)


def change_of_prior(before: RunningTotals, after: RunningTotals, task: Task) -> NDArray:
    """Give what further trials add to the logits (n_outputs,) by changing the classes' proportions."""
    if not task.is_classification or before.weighted_mean is None:
        return np.zeros(len(task.names))
    return _log_prior(after) - _log_prior(before)


def _views(scaling: Scaling | None, trials: Trials, streams_of: StreamsOf, rows: NDArray) -> Views:
    views = scaling.views(torch.from_numpy(trials.read(rows))) if scaling else Views()
    views.streams = streams_of(rows)
    return views


def _log_prior(totals: RunningTotals) -> NDArray:
    # Not by `n_trials`, which grows when the same trials come again.
    assert totals.weighted_mean is not None
    return log_proportions(totals.weighted_mean, len(totals.seen) or totals.n_trials)

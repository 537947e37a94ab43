"""The classical decoders together: solved on a training set, weighed, and summed."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.classical.decoder import Decoder, Views
from riemattn.classical.given import GivenFeatures
from riemattn.classical.power import BandPower
from riemattn.classical.problem import Problem, Solution
from riemattn.classical.spectrum import Spectrum
from riemattn.classical.templates import Templates
from riemattn.classical.waveform import SlowWave, Waveform
from riemattn.classical.weighing import weigh
from riemattn.geometry.precision import without_autocast

KINDS: dict[str, type[Decoder]] = {
    "power": BandPower,
    "given": GivenFeatures,
    "spectrum": Spectrum,
    "waveform": Waveform,
    "slow wave": SlowWave,
    "templates": Templates,
}
FAMILIES = ("power", "waveform", "templates")
# A solution is cubic in its trials. More are solved in parts, so time grows linearly with them.
MAX_TRIALS_PER_PART = 1024
MAX_VALUES_PER_PART = 2**25  # Bounds the memory, where trials are large.

ViewsOf = Callable[[NDArray], Views]


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Some decoders, whose outputs add up.

    Attributes
    ----------
    decoders : dict of str to Decoder
        All that were tried, by their keys in ``KINDS``.
    layers : dict of str to Tensor, shape (n_features, n_outputs)
        The linear layers of those that are in use. The others are not computed.
    bias : Tensor, shape (n_outputs,)
        Added to their sum.
    weights, scores : dict of str to float
        Each family's share in the spread of the held-out outputs, and its own held-out accuracy
        or R2. Formats before 4 lack them.
    """

    decoders: dict[str, Decoder]
    layers: dict[str, Tensor]
    bias: Tensor
    weights: dict[str, float] = field(default_factory=dict)
    scores: dict[str, float] = field(default_factory=dict)

    def outputs(self, views: Views) -> Tensor:
        """Give logits or coded targets (n_trials, n_outputs)."""
        first = views.streams[0].features if views.streams else views.trials
        total = self.bias.expand(first.shape[0], -1)
        with without_autocast("cpu"):
            for name, layer in self.layers.items():
                total = torch.addmm(total, self.decoders[name](views), layer)
        return total

    def blended(self, other: "Ensemble", share: float) -> Self:
        """Move some share of the way towards another solution with the same decoders."""
        return replace(
            self,
            layers=_blend(self.layers, other.layers, share),
            bias=self.bias.lerp(other.bias, share),
            weights=_blend(self.weights or other.weights, other.weights, share),
            scores=_blend(self.scores or other.scores, other.scores, share),
        )

    def shifted(self, bias: NDArray, layers: dict[str, NDArray] | None = None) -> Self:
        """Add to the bias, and to some of the layers."""
        changed = {
            name: self.layers.get(name, 0) + _tensor(change)
            for name, change in (layers or {}).items()
        }
        return replace(self, layers=self.layers | changed, bias=self.bias + _tensor(bias))

    def saved(self) -> dict[str, Any]:
        """Give plain values and tensors."""
        return vars(self) | {
            "decoders": {name: each.saved() for name, each in self.decoders.items()}
        }

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        """Undo :meth:`saved`."""
        decoders = {name: KINDS[name](**fitted) for name, fitted in saved["decoders"].items()}
        return replace(cls(**saved), decoders=decoders)


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def solve_ensemble(
    views_of: ViewsOf,
    problem: Problem,
    sfreq: float,
    families: Collection[str] = FAMILIES,
    decoders: dict[str, Decoder] | None = None,
) -> tuple[Ensemble, NDArray]:
    """Solve each decoder, and weigh them.

    Parameters
    ----------
    views_of : callable
        Gives the views of some rows of the training set.
    problem : Problem
        The answers for all its rows.
    sfreq : float
        The rate of the trials in the views.
    families : collection of str
        The decoders to try.
    decoders : dict of str to Decoder, optional
        Those of an earlier solution, whose maps are then kept.

    Returns
    -------
    ensemble : Ensemble
        The solution.
    held_out : ndarray of shape (n_trials, n_outputs)
        Its outputs for each trial, when solved without that trial's fold.
    """
    decoders = dict(decoders or {})
    found: list[tuple[NDArray, dict[str, Solution]]] = []
    for rows in _parts(views_of(np.arange(1)), len(problem.design)):
        views, part = views_of(rows), problem.select(rows)
        solutions = {name: decoder.solve(views, part) for name, decoder in decoders.items()}
        if not decoders:
            for name, kind in KINDS.items():
                if kind.family in families and kind.suits(views, part):
                    decoders[name], solutions[name] = kind.learn(views, part, sfreq)
        found.append((rows, solutions))
    solutions = {name: _averaged(found, name, problem) for name in decoders}
    return _weighed(decoders, solutions, problem)


def _parts(one_trial: Views, n_trials: int) -> list[NDArray]:
    """Deal the rows at random, as a stride could fall in step with the labels."""
    n_values = sum(stream.features.numel() for stream in one_trial.streams)
    n_values += 0 if one_trial.trials is None else one_trial.trials.numel()
    most = min(MAX_TRIALS_PER_PART, max(64, MAX_VALUES_PER_PART // n_values))
    order = np.random.default_rng(0).permutation(n_trials)
    return [np.sort(rows) for rows in np.array_split(order, math.ceil(n_trials / most))]


def _averaged(
    found: list[tuple[NDArray, dict[str, Solution]]], name: str, problem: Problem
) -> Solution:
    """Join one decoder's solutions for the parts of a problem."""
    totals = [problem.weights[rows].sum() for rows, _ in found]
    held_out = np.zeros(problem.design.shape)
    for rows, solutions in found:
        held_out[rows] = solutions[name].held_out
    weight = np.average([solutions[name].weight for _, solutions in found], 0, totals)
    bias = np.average([solutions[name].bias for _, solutions in found], 0, totals)
    return Solution(weight, bias, held_out)


def _weighed(
    decoders: dict[str, Decoder], solutions: dict[str, Solution], problem: Problem
) -> tuple[Ensemble, NDArray]:
    held_out = np.stack([each.held_out for each in solutions.values()])
    gains, intercept = weigh(held_out, problem)
    bias = intercept + gains @ [each.bias - problem.prior for each in solutions.values()]
    layers = {
        name: _tensor(gain * solution.weight)
        for (name, solution), gain in zip(solutions.items(), gains, strict=True)
        if gain and solution.weight.any()
    }
    spreads = gains * held_out.std(1).mean(1) if held_out.any() else gains
    families = np.array([decoder.family for decoder in decoders.values()])
    weights, scores = {}, {}
    for family in dict.fromkeys(families.tolist()):
        weights[family] = float(spreads[families == family].sum() / (spreads.sum() or 1))
        scores[family] = max(_score(each, problem) for each in held_out[families == family])
    ensemble = Ensemble(decoders, layers, _tensor(bias), weights, scores)
    return ensemble, intercept + np.tensordot(gains, held_out, 1)


def _score(held_out: NDArray, problem: Problem) -> float:
    """Give the weighted accuracy or R2 of one decoder; NaN if no trial could be held out."""
    is_tested = problem.folds >= 0
    if not is_tested.any():
        return math.nan
    outputs, tested = (problem.prior + held_out)[is_tested], problem.select(is_tested)
    if problem.as_logits:
        is_right = outputs.argmax(1) == tested.design.argmax(1)
        return float(np.average(is_right, weights=tested.weights))
    error = tested.weights @ np.square(outputs - tested.design).sum(1)
    spread = tested.weights @ np.square(tested.mean - tested.design).sum(1)
    return float(1 - error / spread) if spread else math.nan


def _blend(first: dict[str, Any], second: dict[str, Any], share: float) -> dict[str, Any]:
    return {
        name: (1 - share) * first.get(name, 0) + share * second.get(name, 0)
        for name in first | second
    }


def _tensor(values: NDArray) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)

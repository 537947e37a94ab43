"""The classical decoders together: solved on a training set, weighed, and summed."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.classical.decoder import Decoder, DecoderInputs
from riemattn.classical.given import GivenFeatures
from riemattn.classical.lines import Lines
from riemattn.classical.power import BandPower
from riemattn.classical.problem import RegressionProblem, Solution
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
    "lines": Lines,
}
FAMILIES = ("power", "waveform", "templates", "lines")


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
        Each family's part in the spread of the held-out outputs, and its own held-out accuracy
        or R2. Formats before 4 lack them.
    earlier : Ensemble or None
        A solution from other trials, whose outputs are added.
    holds_out_groups : bool or None
        Whether each group was held out whole for the scores. None if there were no groups, or if that
        was not noted.
    """

    decoders: dict[str, Decoder]
    layers: dict[str, Tensor]
    bias: Tensor
    weights: dict[str, float] = field(default_factory=dict)
    scores: dict[str, float] = field(default_factory=dict)
    earlier: "Ensemble | None" = None
    holds_out_groups: bool | None = None

    @classmethod
    def constant(cls, bias: NDArray) -> Self:
        """Make one that has no decoders."""
        return cls({}, {}, _tensor(bias))

    @property
    def in_use(self) -> list[str]:
        """The names of the decoders that contribute, those of an earlier solution included."""
        return list(dict.fromkeys([*self.layers, *(self.earlier.in_use if self.earlier else [])]))

    def outputs(self, views: DecoderInputs) -> Tensor:
        """Give logits or coded targets (n_trials, n_outputs)."""
        first = views.streams[0].features if views.streams else views.trials
        total = self.bias.expand(first.shape[0], -1)
        with without_autocast("cpu"):
            for name, layer in self.layers.items():
                total = torch.addmm(total, self.decoders[name](views), layer)
        return total if self.earlier is None else total + self.earlier.outputs(views)

    def scaled_by(self, factor: float) -> Self:
        """Scale the outputs."""
        return replace(
            self,
            layers={name: factor * layer for name, layer in self.layers.items()},
            bias=factor * self.bias,
            earlier=None if self.earlier is None else self.earlier.scaled_by(factor),
        )

    def shifted(self, bias: NDArray) -> Self:
        """Add to the bias."""
        return replace(self, bias=self.bias + _tensor(bias))

    def get_state(self) -> dict[str, Any]:
        """Give plain values and tensors."""
        decoders = {name: each.get_state() for name, each in self.decoders.items()}
        earlier = None if self.earlier is None else self.earlier.get_state()
        return vars(self) | {"decoders": decoders, "earlier": earlier}

    @classmethod
    def from_state(cls, saved: dict[str, Any]) -> Self:
        """Undo :meth:`get_state`."""
        decoders = {name: KINDS[name](**fitted) for name, fitted in saved["decoders"].items()}
        earlier = cls.from_state(saved["earlier"]) if saved.get("earlier") else None
        return replace(cls(**saved), decoders=decoders, earlier=earlier)


def weighed(
    decoders: dict[str, Decoder], solutions: dict[str, Solution], problem: RegressionProblem
) -> tuple[Ensemble, NDArray]:
    """Join the decoders' solutions, and give the held-out outputs (n_trials, n_outputs) of the whole."""
    held_out = np.stack([each.held_out for each in solutions.values()])
    gains, intercept = weigh(held_out, problem)
    bias = intercept + gains @ [each.bias - problem.prior for each in solutions.values()]
    layers = {
        name: _tensor(gain * solution.weight)
        for (name, solution), gain in zip(solutions.items(), gains, strict=True)
        if gain and solution.weight.any()
    }
    is_tested = problem.held_out_folds() and held_out.any()
    spreads = gains * held_out.std(1).mean(1) if is_tested else gains
    families = np.array([decoder.family for decoder in decoders.values()])
    weights, scores = {}, {}
    for family in dict.fromkeys(families.tolist()):
        weights[family] = float(spreads[families == family].sum() / (spreads.sum() or 1))
        scores[family] = max(_score(each, problem) for each in held_out[families == family])
    ensemble = Ensemble(decoders, layers, _tensor(bias), weights, scores)
    return ensemble, intercept + np.tensordot(gains, held_out, 1)


def _score(held_out: NDArray, problem: RegressionProblem) -> float:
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


def _tensor(values: NDArray) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)

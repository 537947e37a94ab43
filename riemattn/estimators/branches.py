"""The two ways from cleaned trials to outputs. A model's answer is the sum over those that it has."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from riemattn.classical.decoders import Decoders
from riemattn.classical.patterns import components_of
from riemattn.estimators.model import Model
from riemattn.estimators.recipe import RULE_VALUES, sampled_rows
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Inputs
from riemattn.training.batches import Examples

NUDGE = 0.05  # Added to a network's last layer, to see how far its outputs follow.
PATTERN_TRIALS = 512  # More hardly change the patterns.
FEWEST_PATTERN_TRIALS = 16  # Of a later call. Fewer would show only noise.


@dataclass(frozen=True)
class LastLayers:
    """The linear layers at the end of a branch, and what they do with some trials.

    Attributes
    ----------
    outputs : Tensor, shape (n_trials, n_outputs)
        Of the branch.
    features : dict of str to Tensor, shape (n_trials, n_features)
        What each layer reads.
    slope : ndarray of shape (n_outputs,)
        Of the model's outputs by the layers' own.
    add : callable
        Adds a bias (n_outputs,) and some weights (n_features, n_outputs), and gives the model then.
    """

    outputs: Tensor
    features: dict[str, Tensor]
    slope: NDArray
    add: Callable[[Model, NDArray, dict[str, NDArray]], Model]


class Branch(Protocol):
    """Gives logits or coded targets (n_trials, n_outputs), which count by its ``share``."""

    @property
    def share(self) -> float:
        """Of the model's answer."""

    def outputs(self, cleaned: Trials, inputs: Inputs, rows: NDArray) -> Tensor:
        """Decode some rows (n_rows,) of trials that have been cleaned and prepared."""

    def outputs_of_signals(self, signals: Tensor, trust: Tensor | None) -> Tensor:
        """Decode cleaned float64 trials in torch alone, if the preparation is differentiable."""

    def last_layers(self, cleaned: Trials, inputs: Inputs, rows: NDArray) -> LastLayers:
        """Look at the end of the branch while it decodes some rows."""


@dataclass(frozen=True)
class NetworkBranch:
    """A ``network`` in evaluation mode, which ``infer`` runs on a batch."""

    model: Model
    network: nn.Module
    infer: Callable[[dict[str, Tensor]], Tensor]

    @property
    def share(self) -> float:
        """What the decoders leave."""
        return 1 - self.model.plan.linear_share

    def outputs(self, cleaned: Trials, inputs: Inputs, rows: NDArray) -> Tensor:
        """Run the network."""
        return self.infer(inputs.batch(rows))

    def outputs_of_signals(self, signals: Tensor, trust: Tensor | None) -> Tensor:
        """Prepare the signals, and run the network."""
        return self.infer(self.model.preparation.from_signals(signals, trust))

    def last_layers(self, cleaned: Trials, inputs: Inputs, rows: NDArray) -> LastLayers:
        """Read the layer ``output``. Its slope is measured, as an average or a sigmoid may follow."""
        layer, batch, seen = self.network.get_submodule("output"), inputs.batch(rows), []
        with layer.register_forward_pre_hook(lambda _, arguments: seen.append(arguments[0])):
            outputs = self.infer(batch).float()
        with layer.register_forward_hook(lambda _, arguments, result: result + NUDGE):
            slope = (self.infer(batch).float() - outputs).mean(0) / NUDGE

        def add(model: Model, bias: NDArray, weights: dict[str, NDArray]) -> Model:
            layer.get_parameter("bias").add_(torch.from_numpy(bias).to(slope))
            for weight in weights.values():
                layer.get_parameter("weight").add_(torch.from_numpy(weight).to(slope).T)
            return model

        return LastLayers(outputs, {"output": seen[0]}, self.share * slope.numpy(force=True), add)


@dataclass(frozen=True)
class DecoderBranch:
    """The classical ``decoders`` of a model."""

    model: Model
    decoders: Decoders

    @property
    def share(self) -> float:
        """As planned."""
        return self.model.plan.linear_share

    def outputs(self, cleaned: Trials, inputs: Inputs, rows: NDArray) -> Tensor:
        """Run the decoders."""
        views = self.decoders.views(cleaned, self.model.streams_of(inputs), rows)
        return self.decoders.ensemble.outputs(views)

    def outputs_of_signals(self, signals: Tensor, trust: Tensor | None) -> Tensor:
        """Run the decoders, which make no use of the trust."""
        return self.decoders.outputs_of_signals(signals, self.model.plan.layout.n_times)

    def last_layers(self, cleaned: Trials, inputs: Inputs, rows: NDArray) -> LastLayers:
        """Read the features of every decoder, as one that is not in use may suit a new person."""
        views = self.decoders.views(cleaned, self.model.streams_of(inputs), rows)
        ensemble = self.decoders.ensemble
        features = {name: decoder(views) for name, decoder in ensemble.decoders.items()}

        def add(model: Model, bias: NDArray, weights: dict[str, NDArray]) -> Model:
            decoders = replace(self.decoders, ensemble=ensemble.shifted(bias, weights))
            return replace(model, decoders=decoders)

        slope = np.full(len(ensemble.bias), self.share)
        return LastLayers(ensemble.outputs(views), features, slope, add)


def decode_signals(
    model: Model, branches: Sequence[Branch], signals: Tensor, trust: Tensor | None
) -> Tensor:
    """Give the outputs (n_trials, n_outputs) of cleaned float64 trials, differentiably."""
    return model.summed((each.share, each.outputs_of_signals(signals, trust)) for each in branches)


@torch.no_grad()
def with_components(model: Model, branches: Sequence[Branch], examples: Examples) -> Model:
    """Find the sources that the whole decision follows, from a sample of the training trials.

    A call of few trials cannot show them. The decoders' sample then does, each time that it changes.
    """
    plan, decoders, trials, inputs = model.plan, model.decoders, examples.data.trials, examples.X
    rows = sampled_rows(plan, examples.data, plan.layout.n_times, most=PATTERN_TRIALS)
    if len(trials) < min(FEWEST_PATTERN_TRIALS, model.totals.n_trials):
        is_fresh = decoders is not None and decoders.is_up_to_date
        kept = decoders.kept_trials(plan.layout.n_times) if decoders and is_fresh else None
        if kept is None:
            return model
        trials = kept.select(kept.sample(RULE_VALUES)[-PATTERN_TRIALS:])
        inputs, rows = (
            model.preparation.transform(trials, torch.device("cpu")),
            np.arange(len(trials)),
        )
    outputs = [
        model.summed((each.share, each.outputs(trials, inputs, some)) for each in branches)
        for some in np.array_split(rows, math.ceil(len(rows) / 64))
    ]
    decisions = plan.task.comparable(torch.cat(outputs).cpu())
    scaling = model.decoders.scaling if model.decoders else None
    gains, n_patterns = scaling.gains if scaling else None, model.recipe.n_patterns(plan)
    components = components_of(trials.select(rows), decisions, plan.layout, n_patterns, gains)
    return replace(model, components=components)

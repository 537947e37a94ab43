"""The two ways from cleaned trials to outputs. A model's answer is the sum over those that it has."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.classical.decoders import Decoders
from riemattn.classical.patterns import components_of
from riemattn.inputs.trials import Trials
from riemattn.model.model import Model
from riemattn.model.recipe import RULE_VALUES, sampled_rows
from riemattn.preparation.base import Inputs
from riemattn.training.batches import Examples

PATTERN_TRIALS = 512  # More hardly change the patterns.
FEWEST_PATTERN_TRIALS = 16  # Of a later call. Fewer would show only noise.


class Branch(Protocol):
    """Gives its part of the logits or coded targets (n_trials, n_outputs)."""

    def outputs(self, cleaned: Trials, inputs: Inputs, rows: NDArray) -> Tensor:
        """Decode some rows (n_rows,) of trials that have been cleaned and prepared."""

    def outputs_of_signals(self, signals: Tensor, trust: Tensor | None) -> Tensor:
        """Decode cleaned float64 trials in torch alone, if the preparation is differentiable."""


@dataclass(frozen=True)
class NetworkBranch:
    """A network in evaluation mode, which ``infer`` runs on a batch.

    ``predict`` runs it on any number of rows, in batches of the user's size.
    """

    model: Model
    infer: Callable[[dict[str, Tensor]], Tensor]
    predict: Callable[[Inputs, NDArray], Tensor]

    def outputs(self, cleaned: Trials, inputs: Inputs, rows: NDArray) -> Tensor:
        """Run the network."""
        return self.model.network_share * self.predict(inputs, rows).float().cpu()

    def outputs_of_signals(self, signals: Tensor, trust: Tensor | None) -> Tensor:
        """Prepare the signals, and run the network."""
        arguments = self.model.preparation.from_signals(signals, trust)
        return self.model.network_share * self.infer(arguments).float()


@dataclass(frozen=True)
class DecoderBranch:
    """The ``decoders`` that answer for a model."""

    model: Model
    decoders: Decoders

    def outputs(self, cleaned: Trials, inputs: Inputs, rows: NDArray) -> Tensor:
        """Run the decoders."""
        views = self.decoders.views(cleaned, self.model.streams_of(inputs), rows)
        return self.decoders.ensemble.outputs(views)

    def outputs_of_signals(self, signals: Tensor, trust: Tensor | None) -> Tensor:
        """Run the decoders, which make no use of the trust."""
        return self.decoders.outputs_of_signals(signals, self.model.plan.layout.n_times)


def decode_signals(
    model: Model, branches: Sequence[Branch], signals: Tensor, trust: Tensor | None
) -> Tensor:
    """Give the outputs (n_trials, n_outputs) of cleaned float64 trials, differentiably."""
    return model.summed(each.outputs_of_signals(signals, trust) for each in branches)


def with_components(model: Model, branches: Sequence[Branch], examples: Examples) -> Model:
    """Add the patterns if that can be done, as they are not worth the loss of a trained model."""
    try:
        return _with_components(model, branches, examples)
    except (MemoryError, RuntimeError, np.linalg.LinAlgError) as error:
        warnings.warn(
            f"The model is fitted, but its `patterns_` could not be computed: {error!r}",
            stacklevel=2,
        )
        return model


@torch.no_grad()
def _with_components(model: Model, branches: Sequence[Branch], examples: Examples) -> Model:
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
        model.summed(each.outputs(trials, inputs, some) for each in branches)
        for some in np.array_split(rows, math.ceil(len(rows) / 64))
    ]
    decisions = plan.task.comparable(torch.cat(outputs).cpu())
    scaling = model.decoders.scaling if model.decoders else None
    gains, n_patterns = scaling.gains if scaling else None, model.recipe.n_patterns(plan)
    components = components_of(trials.select(rows), decisions, plan.layout, n_patterns, gains)
    return replace(model, components=components)

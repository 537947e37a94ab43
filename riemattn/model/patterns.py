"""Find the spatial patterns that a model's summed outputs follow. Every fit ends with this."""

import warnings
from dataclasses import replace

import numpy as np
import torch

from riemattn.classical.patterns import compute_components
from riemattn.inputs.balance import predictions_and_variance
from riemattn.model.model import Model, RunNetwork
from riemattn.model.recipe import RULE_VALUES, sample_rows
from riemattn.preparation.base import PreparedTrials
from riemattn.training.batches import Examples

PATTERN_TRIALS = 512  # More hardly change the patterns.
FEWEST_PATTERN_TRIALS = 16  # Of a later call. Fewer would show only noise.


def with_patterns_of_call(model: Model, examples: Examples, run_network: RunNetwork) -> Model:
    """Update the patterns after ``fit`` or ``partial_fit``, from a sample of that call's trials.

    A call of few trials cannot show them. The trials that the decoders keep are used instead, each
    time that the decoders are solved again.
    """
    if len(examples) >= min(FEWEST_PATTERN_TRIALS, model.totals.n_trials):
        n_times = model.plan.layout.n_times
        rows = sample_rows(model.plan, examples.data, n_times, most=PATTERN_TRIALS)
        return with_patterns(model, examples.X.select(rows), run_network)
    is_solved = model.decoders is not None and model.decoders.is_up_to_date
    kept = kept_sample(model) if is_solved else None
    return model if kept is None else with_patterns(model, kept, run_network)


def kept_sample(model: Model) -> PreparedTrials | None:
    """Prepare a sample of the signals that the decoders keep, or give None if they keep none."""
    kept = model.decoders.kept_trials(model.plan.layout.n_times) if model.decoders else None
    if kept is None:
        return None
    sample = kept.select(kept.sample(RULE_VALUES)[-PATTERN_TRIALS:])
    return model.prepare(sample, torch.device("cpu"))


@torch.no_grad()
def with_patterns(model: Model, trials: PreparedTrials, run_network: RunNetwork) -> Model:
    """Compute the patterns from some trials. A failure only warns, to keep the trained model.

    The variance of the outputs is noted too, by which ``adapt`` recognises trials of one class.
    """
    plan = model.plan
    scaling = model.decoders.scaling if model.decoders else None
    try:
        outputs = model.outputs(trials, run_network(trials))
        components = compute_components(
            trials.cleaned.select(trials.rows),
            plan.task.informative_outputs(outputs.cpu()),
            plan.layout,
            model.recipe.n_patterns(plan),
            scaling.gains if scaling else None,
        )
    except (MemoryError, RuntimeError, np.linalg.LinAlgError) as error:
        warnings.warn(
            f"The model is fitted, but its `patterns_` could not be computed: {error!r}",
            stacklevel=2,
        )
        return model
    predictions, variance = predictions_and_variance(plan.task, outputs.double().numpy(force=True))
    totals = model.totals
    if model.moments.is_balanced(predictions):
        totals = replace(totals, output_variance=variance)
    return replace(model, components=components, totals=totals)

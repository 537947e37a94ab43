"""Compute ``patterns_`` and ``filters_``, which show the sources that a model's outputs follow.

Every ``fit`` and ``partial_fit`` ends with this step, and ``with_share`` repeats it. The mathematics is
in ``classical.patterns``; this module chooses the trials and runs the model on them.
"""

import warnings
from dataclasses import replace

import numpy as np
import torch

from riemattn.classical.patterns import compute_components
from riemattn.inputs.balance import predictions_and_variance
from riemattn.model.model import Model, RunNetwork
from riemattn.model.recipe import MAX_SAMPLE_VALUES, sample_rows
from riemattn.preparation.base import PreparedTrials
from riemattn.training.batches import Examples

MAX_PATTERN_TRIALS = 512  # More trials hardly change the patterns.
MIN_PATTERN_TRIALS = 16  # The patterns of a smaller `partial_fit` would show only noise.


def with_updated_patterns(model: Model, examples: Examples, run_network: RunNetwork) -> Model:
    """Return the model with patterns from a sample of the trials of one ``fit`` or ``partial_fit``.

    If a later call has too few trials, the trials that the classical decoders keep are used instead, but
    only when the decoders have just been solved again. Otherwise the old patterns stay.
    """
    if len(examples) >= min(MIN_PATTERN_TRIALS, model.totals.n_trials):
        n_times = model.plan.layout.n_times
        rows = sample_rows(model.plan, examples.data, n_times, most=MAX_PATTERN_TRIALS)
        return with_patterns(model, examples.X.select(rows), run_network)
    is_solved = model.decoders is not None and model.decoders.is_up_to_date
    kept = sample_of_kept_trials(model) if is_solved else None
    return model if kept is None else with_patterns(model, kept, run_network)


def sample_of_kept_trials(model: Model) -> PreparedTrials | None:
    """Prepare a sample of the trials that the classical decoders keep, or return None if there are none."""
    kept = model.decoders.kept_trials(model.plan.layout.n_times) if model.decoders else None
    if kept is None:
        return None
    sample = kept.select(kept.sample(MAX_SAMPLE_VALUES)[-MAX_PATTERN_TRIALS:])
    return model.prepare(sample, torch.device("cpu"))


@torch.no_grad()
def with_patterns(model: Model, trials: PreparedTrials, run_network: RunNetwork) -> Model:
    """Return the model with patterns computed from ``trials``.

    A failure only causes a warning, so that the trained model is not lost. If the predictions have about
    the class proportions or mean target of training, the variance of the outputs is stored too. ``adapt``
    compares with it to recognise unlabelled trials that are all of one class.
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

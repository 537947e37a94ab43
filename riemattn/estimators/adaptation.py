"""Adapt a fitted model to a new person or session, by correcting its last linear layers."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from riemattn.classical.correction import solve_correction
from riemattn.estimators.branches import Branch, LastLayers
from riemattn.estimators.model import Model
from riemattn.estimators.plan import Plan
from riemattn.estimators.reading import read_like_training
from riemattn.inputs.amplitude import rough_amplitude
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials

MAX_TRIALS_PER_CORRECTION = 256  # The solver is cubic in the trials.
LEAST_SLOPE = 0.005  # A branch that moves the answer less would need a huge correction.
OTHER_UNIT = 30.0  # Amplitudes that differ by more are not of two people.


def check_like_training(plan: Plan, X: TrialsLike, X_target: TrialsLike) -> bool:
    """Tell whether MOABB's calibration trials can be used, and warn if not.

    They cannot if steps in front have changed only ``X``.
    """
    try:
        target = np.median(rough_amplitude(read_like_training(plan, X_target)))
        own = np.median(rough_amplitude(read_like_training(plan, X)))
        if not own / OTHER_UNIT <= target <= own * OTHER_UNIT:
            raise ValueError("Their amplitudes differ by far.")
    except ValueError as reason:
        warnings.warn(
            f"The model was not adapted, as `X_target_labeled` is unlike X. {reason} Behind "
            "transformers, make the Pipeline with `transform_input=['X_target_labeled']`.",
            stacklevel=3,
        )
        return False
    return True


@torch.no_grad()
def adapted(
    model: Model,
    branches_of: Callable[[Model], Sequence[Branch]],
    trials: Trials,
    y: ArrayLike | None,
    device: torch.device,
) -> Model:
    """Correct a model from some trials, with their labels or targets ``y`` or with None.

    The last layer of a network is changed in place.
    """
    task, totals, has_labels = model.plan.task, model.totals, y is not None
    if has_labels:
        data = TrainingSet.read(trials, y, task).distinct()
        data = data.select(totals.is_new(data, task))
        if not len(data):
            warnings.warn(
                "The model has learned from all these trials before, so `adapt` changed nothing. "
                "Pass trials of the new person or session.",
                stacklevel=3,
            )
            return model
        trials, design = data.trials, task.design(data.y).astype(float)
        model = replace(model, totals=totals.having_seen(data, task))
    elif totals.plain_mean is not None:
        design = np.tile(totals.plain_mean, (len(trials), 1))
    else:
        raise ValueError(
            "This model was saved without the mean of its training labels, which adapting "
            "without `y` needs. Pass `y`, or fit the model again."
        )
    cleaned = model.clean(trials)
    inputs = model.preparation.transform(cleaned, device)
    shift = _prior_shift(model, design, has_labels)
    order = np.random.default_rng(model.plan.seed).permutation(len(design))
    for part in np.array_split(order, math.ceil(len(order) / MAX_TRIALS_PER_CORRECTION)):
        rows, branches = np.sort(part), branches_of(model)
        ends = [branch.last_layers(cleaned, inputs, rows) for branch in branches]
        outputs = model.summed(
            (b.share, end.outputs) for b, end in zip(branches, ends, strict=True)
        )
        model = _corrected(model, ends, _array(outputs) + shift, design[rows], has_labels)
    return model.noting(adaptations=(*model.provenance.adaptations, (len(design), has_labels)))


def _corrected(
    model: Model, ends: list[LastLayers], outputs: NDArray, design: NDArray, has_labels: bool
) -> Model:
    """Solve one correction, and divide it between the branches. Without labels it is a bias."""
    ends = [end for end in ends if end.slope.min() > LEAST_SLOPE]
    features = {name: each for end in ends for name, each in end.features.items() if has_labels}
    kinds = [_array(each) for each in features.values()]
    found = solve_correction(kinds, outputs, design, model.plan.task.is_classification)
    weights = dict(zip(features, found.weights, strict=True))
    for end in ends:
        own = {name: weights[name] / end.slope for name in weights if name in end.features}
        model = end.add(model, found.bias / len(ends) / end.slope, own)
    return model


def _prior_shift(model: Model, design: NDArray, has_labels: bool) -> NDArray | float:
    """Move logits from the weighted classes of training to those at hand, which teach nothing."""
    trained = model.totals.weighted_mean
    if not model.plan.task.is_classification or trained is None:
        return 0.0
    return np.log(design.sum(0) + 0.5 * has_labels + 1e-3) - np.log(trained.clip(1e-3))


def _array(tensor: Tensor) -> NDArray:
    return tensor.cpu().double().numpy()

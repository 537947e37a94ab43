"""Adapt a fitted model to a new person or session, by correcting its last linear layers."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.classical.correction import solve_correction
from riemattn.estimators.model import Model
from riemattn.estimators.recipe import Recipe
from riemattn.inputs.amplitude import rough_amplitude
from riemattn.inputs.tasks import Classes
from riemattn.inputs.trials import Trials
from riemattn.training.batches import Examples

MAX_TRIALS_PER_CORRECTION = 256  # The solver is cubic in the trials.
NUDGE = 0.05
LEAST_SLOPE = 0.005
OTHER_UNIT = 30.0  # Amplitudes that differ by more are not of two people.

Infer = Callable[[dict[str, Tensor]], Tensor]


def check_like_training(read: Callable[[Any], Trials], X: Any, X_target: Any) -> bool:
    """Tell whether MOABB's calibration trials can be used, and warn if not.

    They cannot if steps in front have changed only ``X``.
    """
    try:
        target = np.median(rough_amplitude(read(X_target)))
        own = np.median(rough_amplitude(read(X)))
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


def adapt_network(
    model: Model, network: Any, infer: Infer, examples: Examples, y: Any, class_weight: Any
) -> None:
    """Correct a network in place, from examples with labels or targets ``y``, or with None."""
    task = model.recipe.task
    if y is not None:
        design = task.design(task.read(y, len(examples))).astype(float)
    elif model.mean_design is not None:
        design = np.tile(model.mean_design, (len(examples), 1))
    else:
        raise ValueError(
            "This model was saved without the mean of its training labels, which adapting "
            "without `y` needs. Pass `y`, or fit the model again."
        )
    shift = _prior_shift(model, design, y is not None, class_weight)
    order = np.random.default_rng(model.recipe.seed).permutation(len(design))
    for part in np.array_split(order, math.ceil(len(order) / MAX_TRIALS_PER_CORRECTION)):
        rows = np.sort(part)
        batch = examples.batch(rows)[0]
        _correct(model.recipe, network.eval(), infer, batch, design[rows], shift, y is not None)


@torch.no_grad()
def _correct(
    recipe: Recipe,
    network: Any,
    infer: Infer,
    batch: dict[str, Tensor],
    design: NDArray,
    shift: NDArray | float,
    has_labels: bool,
) -> None:
    last, path = network.output, recipe.linear_path(network)
    seen: dict[torch.nn.Module, tuple] = {}
    with ExitStack() as hooks:
        for layer in filter(None, (last, path)):
            hooks.enter_context(layer.register_forward_pre_hook(seen.__setitem__))
        outputs = infer(batch)
    layers = [_Layer(last.weight.T, last.bias, [seen[last][0]])]
    if path:
        layers.append(_Layer(path.weight, path.bias, path.features(seen[path][1])))
    slopes = [_slope(infer, batch, outputs, layer.bias) for layer in layers]
    usable = [pair for pair in zip(layers, slopes, strict=True) if pair[1].min() > LEAST_SLOPE]
    kinds = [_array(kind) for layer, _ in usable for kind in layer.kinds] if has_labels else []
    found = solve_correction(kinds, _array(outputs) + shift, design, recipe.task.is_classification)
    weights = iter(found.weights)
    for layer, slope in usable:
        layer.bias.add_(_like(found.bias / len(usable), slope) / slope)
        if has_labels:
            layer.weight.add_(_like(np.vstack([next(weights) for _ in layer.kinds]), slope) / slope)
    if path:
        path.note_weights()


class _Layer(NamedTuple):
    weight: Tensor  # (n_features, n_outputs)
    bias: Tensor  # (n_outputs,)
    kinds: list[Tensor]  # Its inputs, in blocks (n_trials, n_features) of one kind each.


def _slope(infer: Infer, batch: dict[str, Tensor], outputs: Tensor, bias: Tensor) -> Tensor:
    """Measure (n_outputs,) how a layer is scaled after it: by a share, an average or a sigmoid."""
    before = bias.clone()
    bias += NUDGE
    change = infer(batch) - outputs
    bias.copy_(before)
    return change.float().mean(0) / NUDGE


def _like(values: NDArray, other: Tensor) -> Tensor:
    return torch.from_numpy(values).float().to(other.device)


def _prior_shift(
    model: Model, design: NDArray, has_labels: bool, class_weight: Any
) -> NDArray | float:
    """Move logits from the weighted classes of training to those at hand, which teach nothing."""
    task = model.recipe.task
    if not isinstance(task, Classes) or model.mean_design is None:
        return 0.0
    trained = task.weigh(task.classes, model.mean_design.clip(1e-3), class_weight)
    return np.log(design.sum(0) + 0.5 * has_labels + 1e-3) - np.log(trained.clip(1e-9))


def _array(tensor: Tensor) -> NDArray:
    return tensor.cpu().double().numpy()

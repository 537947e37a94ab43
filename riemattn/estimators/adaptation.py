"""Adapt a fitted model to a new person or session, by correcting its linear layers."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from riemattn.classical.correction import solve_correction
from riemattn.classical.decoder import Views
from riemattn.estimators.model import Model
from riemattn.inputs.amplitude import rough_amplitude
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials

MAX_TRIALS_PER_CORRECTION = 256  # The solver is cubic in the trials.
NUDGE = 0.05  # Added to the last layer, to see how far the outputs follow.
LEAST_SLOPE = 0.005  # A part whose say is smaller is not corrected.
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


def adapted(
    model: Model, network: Any, infer: Any, trials: Trials, y: Any, device: torch.device
) -> Model:
    """Correct a model from some trials, with their labels or targets ``y`` or with None.

    The last layer of the network, if there is one, is changed in place.
    """
    task, experience = model.recipe.task, model.experience
    if y is not None:
        data = TrainingSet.read(trials, y, task).distinct()
        data = data.select(experience.is_new(data, task))
        if not len(data):
            warnings.warn(
                "The model has learned from all these trials before, so `adapt` changed nothing. "
                "Pass trials of the new person or session.",
                stacklevel=3,
            )
            return model
        trials, design = data.trials, task.design(data.y).astype(float)
        model = replace(model, experience=experience.having_seen(data, task))
    elif experience.plain_mean is not None:
        design = np.tile(experience.plain_mean, (len(trials), 1))
    else:
        raise ValueError(
            "This model was saved without the mean of its training labels, which adapting "
            "without `y` needs. Pass `y`, or fit the model again."
        )
    cleaned = model.clean(trials)
    inputs = model.preparation.transform(cleaned, device)
    shift = _prior_shift(model, design, has_labels=y is not None)
    order = np.random.default_rng(model.recipe.seed).permutation(len(design))
    for part in np.array_split(order, math.ceil(len(order) / MAX_TRIALS_PER_CORRECTION)):
        rows = np.sort(part)
        views = model.path.views(cleaned, model.streams_of(inputs), rows) if model.path else None
        last = network and _LastLayer.read(network.eval().output, infer, inputs.batch(rows))
        model = _corrected(model, last, views, design[rows], shift, has_labels=y is not None)
    return model.noting(adaptations=(*model.provenance.adaptations, (len(design), y is not None)))


class _LastLayer(NamedTuple):
    """A network's last layer, and what it does with some trials."""

    layer: nn.Linear
    features: Tensor  # (n_trials, n_features)
    outputs: Tensor  # (n_trials, n_outputs), of the whole network
    slope: Tensor  # (n_outputs,), of those by the layer's own: an average or a sigmoid may follow

    @classmethod
    @torch.no_grad()
    def read(cls, layer: nn.Linear, infer: Infer, batch: dict[str, Tensor]) -> "_LastLayer":
        seen = []
        with layer.register_forward_pre_hook(lambda _, arguments: seen.append(arguments[0])):
            outputs = infer(batch).float()
        with layer.register_forward_hook(lambda _, arguments, result: result + NUDGE):
            slope = (infer(batch).float() - outputs).mean(0) / NUDGE
        return cls(layer, seen[0], outputs, slope)

    @torch.no_grad()
    def add(self, weight: NDArray | None, bias: NDArray) -> None:
        """Change the network's outputs by a linear map of the features."""
        self.layer.bias.add_(torch.from_numpy(bias).to(self.slope) / self.slope)
        if weight is not None:
            self.layer.weight.add_((torch.from_numpy(weight).to(self.slope) / self.slope).T)


@torch.no_grad()
def _corrected(
    model: Model,
    last: _LastLayer | None,
    views: Views | None,
    design: NDArray,
    shift: NDArray | float,
    has_labels: bool,
) -> Model:
    """Solve one correction, and share it out between the network and the classical decoders."""
    path, share = model.path, model.recipe.common.linear_share
    classical = path.ensemble.outputs(views) if path and views else None
    outputs = model.recipe.mix(last and last.outputs, classical)
    # A part that has next to no say would need a huge correction.
    if last and (1 - share) * last.slope.min() <= LEAST_SLOPE:
        last = None
    if share <= LEAST_SLOPE:
        path = None
    features = {}
    if has_labels and last:
        features["network"] = last.features
    if has_labels and path:
        features |= {name: decoder(views) for name, decoder in path.ensemble.decoders.items()}
    kinds = [_array(each) for each in features.values()]
    found = solve_correction(
        kinds, _array(outputs) + shift, design, model.recipe.task.is_classification
    )
    weights = dict(zip(features, found.weights, strict=True))
    bias = found.bias / (2 if last and path else 1)
    if last:
        own = weights.pop("network") / (1 - share) if has_labels else None
        last.add(own, bias / (1 - share))
    if not path:
        return model
    layers = {name: weight / share for name, weight in weights.items()}
    return replace(model, path=replace(path, ensemble=path.ensemble.shifted(bias / share, layers)))


def _prior_shift(model: Model, design: NDArray, has_labels: bool) -> NDArray | float:
    """Move logits from the weighted classes of training to those at hand, which teach nothing."""
    trained = model.experience.weighted_mean
    if not model.recipe.task.is_classification or trained is None:
        return 0.0
    return np.log(design.sum(0) + 0.5 * has_labels + 1e-3) - np.log(trained.clip(1e-3))


def _array(tensor: Any) -> NDArray:
    return tensor.cpu().double().numpy()

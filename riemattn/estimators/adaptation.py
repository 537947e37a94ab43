"""Adapt a fitted model to a new person or session, by correcting its last linear layers."""

import math
import warnings
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from riemattn.backend.defaults import threads, torch_defaults
from riemattn.classical.correction import solve_correction
from riemattn.inputs.amplitude import rough_amplitude
from riemattn.training.batches import Examples

if TYPE_CHECKING:
    from riemattn.estimators.base import Estimator

Net = TypeVar("Net", bound="Estimator")
MAX_TRIALS_A_CORRECTION = 256
NUDGE = 0.05
LEAST_SLOPE = 0.005
OTHER_UNIT = 30.0


def adapt(self: Net, X: Any, y: ArrayLike | None = None) -> Net:
    """Adapt the fitted model, in place, to a few trials of a new person or session.

    The network stays as it is, so nothing is forgotten. Its last layer gets a small,
    regularised correction. See :doc:`/adaptation`.

    Parameters
    ----------
    X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
        Trials with the channels, length, sampling rate and unit of those in ``fit``.
    y : array-like of shape (n_trials,), or (n_trials, n_targets) for a regressor, optional
        Their labels or targets. Without, only the offset of the outputs is corrected. That adapts
        to unlabelled data, and assumes that X has the classes in the shares of training, or the
        mean target of training. The events of Epochs are not read as labels.

    Returns
    -------
    self
        The adapted estimator. Use ``copy.deepcopy`` first to keep the original.
    """
    self.check_is_fitted()
    with self._undone_on_error(), torch_defaults(), threads(1):
        examples = self.get_dataset(X)
        if y is not None:
            design = self.task_.design(self.task_.read(y, len(examples))).astype(float)
        elif self.mean_design_ is not None:
            design = np.tile(self.mean_design_, (len(examples), 1))
        else:
            raise ValueError(
                "This model was saved without the mean of its training labels, which adapting "
                "without `y` needs. Pass `y`, or fit the model again."
            )
        self.module_.eval()
        order = np.random.default_rng(self.seed_).permutation(len(design))
        for rows in np.array_split(order, math.ceil(len(order) / MAX_TRIALS_A_CORRECTION)):
            _correct(self, examples, np.sort(rows), design, has_labels=y is not None)
    return self


def adapt_to_target(net: "Estimator", X: Any, X_target: Any, y_target: Any) -> None:
    """Adapt to the trials that MOABB offers, unless steps in front have changed only ``X``."""
    try:
        target, own = (np.median(rough_amplitude(net.read_trials(each))) for each in (X_target, X))
        if not own / OTHER_UNIT <= target <= own * OTHER_UNIT:
            raise ValueError("Their amplitudes differ by far.")
    except ValueError as reason:
        warnings.warn(
            f"The model was not adapted, as `X_target_labeled` is unlike X. {reason} Behind "
            "transformers, make the Pipeline with `transform_input=['X_target_labeled']`.",
            stacklevel=3,
        )
    else:
        net.adapt(X_target, y_target)


@torch.no_grad()
def _correct(
    net: "Estimator", examples: Examples, rows: NDArray, design: NDArray, has_labels: bool
) -> None:
    batch, last = examples.batch(rows)[0], net.module_.output
    path = getattr(net.module_, "linear", None)
    seen: dict[torch.nn.Module, tuple] = {}
    with ExitStack() as hooks:
        for layer in filter(None, (last, path)):
            hooks.enter_context(layer.register_forward_pre_hook(seen.__setitem__))
        outputs = net.infer(batch)
    layers = [_Layer(last.weight.T, last.bias, [seen[last][0]])]
    if path:
        layers.append(_Layer(path.weight, path.bias, path.features(seen[path][1])))
    slopes = [_slope(net, batch, outputs, layer.bias) for layer in layers]
    usable = [pair for pair in zip(layers, slopes, strict=True) if pair[1].min() > LEAST_SLOPE]
    kinds = [_array(kind) for layer, _ in usable for kind in layer.kinds] if has_labels else []
    shifted = _array(outputs) + _prior_shift(net, design, has_labels)
    found = solve_correction(kinds, shifted, design[rows], net.task_.is_classification)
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


def _slope(net: "Estimator", batch: dict[str, Tensor], outputs: Tensor, bias: Tensor) -> Tensor:
    """Measure (n_outputs,) how a layer is scaled after it: by a share, an average or a sigmoid."""
    before = bias.clone()
    bias += NUDGE
    change = net.infer(batch) - outputs
    bias.copy_(before)
    return change.float().mean(0) / NUDGE


def _like(values: NDArray, other: Tensor) -> Tensor:
    return torch.from_numpy(values).float().to(other.device)


def _prior_shift(net: "Estimator", design: NDArray, has_labels: bool) -> NDArray | float:
    """Move logits from the weighted classes of training to those at hand, which teach nothing."""
    if not net.task_.is_classification or (trained := net.mean_design_) is None:
        return 0.0
    trained = net.task_.weigh(net.classes_, trained.clip(1e-3), net.class_weight)
    return np.log(design.sum(0) + 0.5 * has_labels + 1e-3) - np.log(trained.clip(1e-9))


def _array(tensor: Tensor) -> NDArray:
    return tensor.cpu().double().numpy()

"""The methods by which a fitted estimator turns trials into its network's outputs."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.metrics import accuracy_score, r2_score

from riemattn.backend.defaults import torch_defaults
from riemattn.cleaning.cleaner import warn_of_lost_channels
from riemattn.estimators.one_trial import quick_outputs
from riemattn.inputs.labels import with_labels
from riemattn.inputs.reading import read_trials
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Inputs
from riemattn.training.batches import Batch, Examples
from riemattn.training.callbacks import diverged

if TYPE_CHECKING:
    from riemattn.estimators.base import Estimator


def forward_iter(
    self: "Estimator", X: Any, training: bool = False, device: str = "cpu"
) -> Iterator[torch.Tensor]:
    """Yield the logits or coded targets (batch_size, n_outputs) of trials, on some device."""
    with torch_defaults():
        inputs = self._prepare(X)
        if self.module_.training != training:
            self.module_.train(training)
        with torch.inference_mode(not training):
            size = self._batch_size(training=False, n_rows=len(inputs))
            outputs = list(self.recipe_.outputs(self, inputs, size))
    return (output.to(device, copy=True) for output in outputs)


def score(
    self: "Estimator", X: Any, y: Any = None, sample_weight: ArrayLike | None = None
) -> float:
    """Give a classifier's accuracy or a regressor's R2. ``y`` may come from X, as in :meth:`fit`."""
    X, y = with_labels(X, y, self._task.is_classification)
    metric = accuracy_score if self._task.is_classification else r2_score
    return metric(y, self.predict(X), sample_weight=sample_weight)


def get_dataset(self: "Estimator", X: Any, y: Any = None) -> Examples:
    """Prepare trials as the network takes them, with ``y`` coded as the loss takes it."""
    with torch_defaults():
        inputs, y = self._prepare(X), X.y if isinstance(X, Examples) else y
        if y is None or (isinstance(X, Examples) and torch.is_tensor(y)):
            return X if isinstance(X, Examples) else Examples(inputs, None, None)
        y = self._task.read(y, len(inputs))
        coded = torch.from_numpy(self.task_.encode(y))
        return Examples(inputs, coded, self._answers(y, np.ones(len(y))))


def prepare(self: "Estimator", X: Any) -> Inputs:
    """Read, clean and prepare trials, unless a callback passes what is prepared already."""
    self.check_is_fitted()
    self._follow_device()
    X = X.X if isinstance(X, Examples) else X.inputs if isinstance(X, Batch) else X
    if isinstance(X, Inputs):
        return X
    trials, quality = self.cleaner_.clean(self.read_trials(X))
    warn_of_lost_channels(quality, self.layout_.ch_names)
    return self.preparation_.transform(trials, self.device_)


def read_like_training(self: "Estimator", X: Any) -> Trials:
    """Check that X is like the trials in ``fit``, and view it as this model reads it."""
    repairs = self.recipe_.settings.repair_channels and self.layout_.are_signals
    return read_trials(X, self.layout_, zero_bads=repairs)


def outputs_of(self: "Estimator", X: Any) -> NDArray:
    """Give the logits or coded targets (n_trials, n_outputs), in float64."""
    if (quick := quick_outputs(self, X)) is not None:
        return quick
    # A scoring callback replaces forward_iter by a cache, which is on the device.
    outputs = torch.cat(list(self.forward_iter(X, device="cpu"))).detach().double().numpy()
    if not np.isfinite(outputs).all():
        raise diverged("the network's outputs are not finite")
    return outputs

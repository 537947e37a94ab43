"""What ``y`` means to a classifier and to a regressor."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.utils import Tags
from skorch import NeuralNetClassifier, NeuralNetRegressor
from skorch.callbacks import EpochScoring

from riemattn.estimators.base import BaseNet
from riemattn.estimators.settings import setting
from riemattn.estimators.validation import Labelled
from riemattn.inputs.rules import AUTO, CALLABLE, FRACTION, NONE, instance, one_of, real
from riemattn.inputs.targets import read_class_labels, read_targets


class BaseClassifier(BaseNet, NeuralNetClassifier):
    """Codes labels as indices, and logits as probabilities."""

    class_weight: Any = setting(
        None,
        instance("dict", dict) | one_of("balanced") | NONE,
        'The weight of each label in the loss. "balanced" gives every class the same total.',
        "training",
    )
    label_smoothing: float | str = setting(
        "auto",
        FRACTION | AUTO,
        'The share of each label that the loss spreads over all classes. "auto" is 0.05, or 0 if '
        "MAtt or CorAtt find the trials ``phase_locked``, where it left them underconfident.",
        "training",
    )
    criterion: Any = setting(
        torch.nn.CrossEntropyLoss,
        CALLABLE,
        "The class of the loss, which is given logits.",
        "session",
    )

    @property
    def classes_(self) -> NDArray:
        """The labels (n_classes,), in the order of the columns of :meth:`predict_proba`."""
        self.check_is_fitted()
        return self.coding_["classes"]

    def predict_proba(self, X: Any) -> NDArray:
        """Estimate the probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            Trials with the channels, length, sampling rate and unit of those in ``fit``.

        Returns
        -------
        ndarray of shape (n_trials, n_classes)
            Probabilities, in the order of ``classes_``.
        """
        return self._outputs(X).softmax(1).numpy()

    def predict(self, X: Any) -> NDArray:
        """Predict the most probable class.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            Trials with the channels, length, sampling rate and unit of those in ``fit``.

        Returns
        -------
        ndarray of shape (n_trials,)
            Labels, of the type that ``fit`` was given.
        """
        return self.classes_[self.predict_proba(X).argmax(1)]

    @property
    def _n_outputs(self) -> int:
        return len(self.coding_["classes"])

    def _resolve_training(self, n_trials: int) -> None:
        super()._resolve_training(n_trials)
        self.settings_.choose(
            "label_smoothing", 0.0 if self.settings_.get("phase_locked") else 0.05
        )

    def _validation_scores(self) -> list[tuple[str, Any]]:
        return [("valid_acc", EpochScoring("accuracy", name="valid_acc", lower_is_better=False))]

    def _read_y(self, y: Any, n_trials: int) -> NDArray:
        return read_class_labels(y, n_trials)

    def _learn_coding(self, y: NDArray, classes: Any) -> dict[str, Any]:
        classes = np.unique(y if classes is None else classes)
        if len(classes) < 2:
            raise ValueError(
                f"`y` has only one class, {classes.tolist()[0]!r}; a classifier needs at least "
                "two. Check how the trials were selected, or use a stratified split."
            )
        return {"classes": classes}

    def _encode(self, y: NDArray) -> torch.Tensor:
        index = {label: position for position, label in enumerate(self.coding_["classes"].tolist())}
        if unknown := set(y.tolist()) - set(index):
            raise ValueError(
                f"`y` has the labels {sorted(unknown)}, but the model's classes are {list(index)}. "
                "Fit afresh, or name all of them as `classes` in the first `partial_fit`."
            )
        return torch.tensor([index[label] for label in y.tolist()])

    def _design(self, y: NDArray) -> torch.Tensor:
        return torch.nn.functional.one_hot(self._encode(y), self._n_outputs).float()

    def _strata(self, y: NDArray) -> NDArray:
        return y

    def _weigh(self, data: Labelled) -> NDArray:
        labels, index = np.unique(data.y, return_inverse=True)
        if self.class_weight == "balanced":
            return data.weights / np.bincount(index, data.weights).clip(1e-300)[index]
        chosen = self.class_weight or {}
        for label, weight in chosen.items():
            real(0).check(f"class_weight[{label!r}]", weight)
        # A fold may lack a class, but with a class left out too the key is more likely misspelt.
        if (unknown := set(chosen) - set(self.coding_["classes"].tolist())) and set(
            labels.tolist()
        ) - set(chosen):
            raise ValueError(
                f"`class_weight` names {unknown}, but the labels are {labels.tolist()}."
            )
        weights = (
            data.weights * np.array([chosen.get(label, 1) for label in labels.tolist()])[index]
        )
        if not weights.any():
            raise ValueError("`class_weight` gives every trial a weight of zero.")
        return weights


class BaseRegressor(BaseNet, NeuralNetRegressor):
    """Standardises each target for training, and undoes that in prediction."""

    criterion: Any = setting(
        torch.nn.MSELoss,
        CALLABLE,
        "The class of the loss, which is given standardised targets.",
        "session",
    )

    def predict(self, X: Any) -> NDArray:
        """Predict the targets.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            Trials with the channels, length, sampling rate and unit of those in ``fit``.

        Returns
        -------
        ndarray of shape (n_trials,) or (n_trials, n_targets)
            In the unit and with the axes of ``y`` in ``fit``.
        """
        targets = self._outputs(X).numpy() * self.coding_["scale"] + self.coding_["offset"]
        return targets[:, 0] if self.coding_["is_flat"] else targets

    @property
    def predict_proba(self) -> Any:
        """Absent: skorch offers it, and scikit-learn would then take this for a classifier."""
        raise AttributeError(f"{type(self).__name__} has no predict_proba; use predict.")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    @property
    def _n_outputs(self) -> int:
        return len(self.coding_["offset"])

    def _read_y(self, y: Any, n_trials: int) -> NDArray:
        return read_targets(y, n_trials)

    def _learn_coding(self, y: NDArray, classes: Any) -> dict[str, Any]:
        columns = y.reshape(len(y), -1)
        # A constant target gets a scale of zero, and so is predicted exactly.
        scale = (columns - columns[0]).std(0)
        return {"offset": columns.mean(0), "scale": scale, "is_flat": y.ndim == 1}

    def _encode(self, y: NDArray) -> torch.Tensor:
        columns, scale = y.reshape(len(y), -1), self.coding_["scale"]
        if columns.shape[1] != self._n_outputs:
            raise ValueError(
                f"`y` has {columns.shape[1]} targets, but the model has {self._n_outputs}. Fit "
                "afresh."
            )
        if np.ptp(columns, axis=0)[scale == 0].any():
            raise ValueError(
                "A target was constant in the first fit, so its scale is unknown. Fit afresh on "
                "trials in which it varies."
            )
        return torch.tensor((columns - self.coding_["offset"]) / np.where(scale, scale, 1)).float()

    def _design(self, y: NDArray) -> torch.Tensor:
        return self._encode(y)

    def _strata(self, y: NDArray) -> NDArray:
        return np.zeros(len(y))

    def _weigh(self, data: Labelled) -> NDArray:
        return data.weights

"""The two kinds of estimator: what each adds to the settings, and how it answers."""

from typing import Any

import torch
from numpy.typing import NDArray
from sklearn.utils import Tags
from skorch import NeuralNetClassifier, NeuralNetRegressor
from skorch.callbacks import EpochScoring

from riemattn.estimators.base import Estimator
from riemattn.inputs import shared_settings
from riemattn.inputs.labels import are_event_codes
from riemattn.inputs.rules import AUTO, CALLABLE, FRACTION
from riemattn.inputs.settings import Auto, has_settings, setting
from riemattn.inputs.tasks import Classes, Targets
from riemattn.inputs.training_set import TrainingSet


@has_settings
class Classifier(Estimator, NeuralNetClassifier):
    """Turns logits into probabilities and labels."""

    class_weight: dict | str | None = shared_settings.CLASS_WEIGHT
    label_smoothing: Auto[float] = setting(
        "auto",
        FRACTION | AUTO,
        'The share of each label that the loss spreads over all classes. "auto" is 0.05, or 0 if '
        "MAtt or CorAtt find the trials ``phase_locked``, where it left them underconfident.",
        "training",
    )
    criterion: Any = setting(
        torch.nn.CrossEntropyLoss, CALLABLE, "The class of the loss, given logits.", "session"
    )

    _task = Classes

    @property
    def classes_(self) -> NDArray:
        """The labels (n_classes,), in the order of the columns of :meth:`predict_proba`."""
        self.check_is_fitted()
        return self.task_.classes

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
        return self._answers(X)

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

    def decision_function(self, X: Any) -> NDArray:
        """Give the logits, whose softmax is :meth:`predict_proba`.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            As in :meth:`predict`.

        Returns
        -------
        ndarray of shape (n_trials, n_classes), or (n_trials,) for two classes
            For two, the log odds of the second.
        """
        logits = self._outputs(X).numpy()
        return logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits

    def _learn_task(self, X: Any, data: TrainingSet, classes: Any) -> Classes:
        labels = data.y[data.weights > 0] if classes is None else classes
        return Classes.of(labels, are_event_codes(X, data.y))

    def _weigh(self, task: Classes, data: TrainingSet) -> NDArray:
        return task.weigh(data.y, data.weights, self.class_weight)

    def _validation_scores(self) -> list[tuple[str, Any]]:
        return [("valid_acc", EpochScoring("accuracy", name="valid_acc", lower_is_better=False))]


@has_settings
class Regressor(Estimator, NeuralNetRegressor):
    """Standardises each target for training, and undoes that in prediction."""

    criterion: Any = setting(
        torch.nn.MSELoss, CALLABLE, "The class of the loss, given standardised targets.", "session"
    )

    _task = Targets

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
        return self._answers(X)

    @property
    def predict_proba(self) -> Any:
        """Absent: skorch offers it, and scikit-learn would then take this for a classifier."""
        raise AttributeError(f"{type(self).__name__} has no predict_proba; use predict.")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _learn_task(self, X: Any, data: TrainingSet, classes: Any) -> Targets:
        data = data.distinct()
        return Targets.of(data.y, weights=data.weights)

    def _weigh(self, task: Targets, data: TrainingSet) -> NDArray:
        return data.weights

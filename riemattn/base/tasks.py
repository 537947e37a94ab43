"""The two kinds of estimator: what each adds to the settings, and how it answers."""

from collections.abc import Callable
from dataclasses import field
from typing import TYPE_CHECKING, NoReturn

import torch
from numpy.typing import NDArray
from skorch import NeuralNetClassifier, NeuralNetRegressor
from skorch.callbacks import Callback, EpochScoring

from riemattn.base.estimator import CLASS_WEIGHT
from riemattn.base.network import NetworkEstimator
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.rules import AUTO, CALLABLE, FRACTION
from riemattn.inputs.settings import Auto, has_settings, setting
from riemattn.inputs.tasks import Classes, Targets


@has_settings
class Classifier(NetworkEstimator, NeuralNetClassifier):
    """Turns logits into probabilities and labels."""

    class_weight: dict | str | None = CLASS_WEIGHT
    label_smoothing: Auto[float] = setting(
        "auto",
        FRACTION | AUTO,
        'The fraction of each label that the loss spreads over all classes. "auto" is 0.05, or 0 if '
        "MAtt or CorAtt find the trials ``phase_locked``, where it left them underconfident.",
        "training",
    )
    criterion: Callable = setting(
        torch.nn.CrossEntropyLoss, CALLABLE, "The class of the loss, given logits.", "session"
    )

    _task = Classes

    if TYPE_CHECKING:
        task_: Classes = field(init=False)

    @property
    def classes_(self) -> NDArray:
        """The labels (n_classes,), in the order of the columns of :meth:`predict_proba`."""
        self.check_is_fitted()
        return self.task_.classes

    def predict_proba(self, X: TrialsLike) -> NDArray:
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

    def decision_function(self, X: TrialsLike) -> NDArray:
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

    def _validation_scores(self) -> list[tuple[str, Callback]]:
        return [("valid_acc", EpochScoring("accuracy", name="valid_acc", lower_is_better=False))]


@has_settings
class Regressor(NetworkEstimator, NeuralNetRegressor):
    """Standardises each target for training, and undoes that in prediction."""

    criterion: Callable = setting(
        torch.nn.MSELoss, CALLABLE, "The class of the loss, given standardised targets.", "session"
    )

    _task = Targets

    @property
    def predict_proba(self) -> NoReturn:
        """Absent: skorch offers it, and scikit-learn would then take this for a classifier."""
        raise AttributeError(f"{type(self).__name__} has no predict_proba; use predict.")

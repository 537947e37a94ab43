"""The base classes of the network classifiers and of the network regressors.

They add the loss and the validation score of each task to ``NetworkEstimator``. Each public estimator
with a network derives from one of them.
"""

from collections.abc import Callable
from typing import NoReturn

import torch
from skorch import NeuralNetClassifier, NeuralNetRegressor
from skorch.callbacks import Callback, EpochScoring

from riemattn.base.classification import BaseClassifier
from riemattn.base.network import NetworkEstimator
from riemattn.inputs.rules import AUTO, CALLABLE, FRACTION
from riemattn.inputs.settings import Auto, has_settings, setting
from riemattn.inputs.tasks import Targets


@has_settings
class Classifier(BaseClassifier, NetworkEstimator, NeuralNetClassifier):
    """Trains on a cross-entropy, and reports the accuracy of validation trials."""

    label_smoothing: Auto[float] = setting(
        "auto",
        FRACTION | AUTO,
        'The fraction of each label that the loss spreads over all classes. "auto" is 0.05, or 0 if '
        "MAtt or CorAtt find the trials ``phase_locked``, where smoothing makes them underconfident.",
        "training",
    )
    criterion: Callable = setting(
        torch.nn.CrossEntropyLoss,
        CALLABLE,
        "The class of the loss. It is applied to logits.",
        "session",
    )

    def _validation_scores(self) -> list[tuple[str, Callback]]:
        return [("valid_acc", EpochScoring("accuracy", name="valid_acc", lower_is_better=False))]


@has_settings
class Regressor(NetworkEstimator, NeuralNetRegressor):
    """Standardises each target for training, and undoes that in prediction."""

    criterion: Callable = setting(
        torch.nn.MSELoss,
        CALLABLE,
        "The class of the loss. It is applied to standardised targets.",
        "session",
    )

    _task = Targets

    @property
    def predict_proba(self) -> NoReturn:
        """Not available. skorch defines it, and scikit-learn would then take this for a classifier."""
        raise AttributeError(f"{type(self).__name__} has no predict_proba; use predict.")

"""The classes, probabilities and logits that every classifier has, with or without a network.

``ClassicalClassifier`` and the network classifiers' base class in ``base.tasks`` derive from this.
"""

from dataclasses import field
from typing import TYPE_CHECKING

from numpy.typing import NDArray

from riemattn.base.estimator import Estimator
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.rules import NONE, instance, one_of
from riemattn.inputs.settings import has_settings, setting
from riemattn.inputs.tasks import Classes


@has_settings
class BaseClassifier(Estimator):
    """Turns a model's logits into probabilities and labels."""

    class_weight: dict | str | None = setting(
        None,
        instance("dict", dict) | one_of("balanced") | NONE,
        'How much each label counts. "balanced" gives every class the same total.',
        "training",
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
        return self._decoded_outputs(X)

    def decision_function(self, X: TrialsLike) -> NDArray:
        """Compute the logits, whose softmax is :meth:`predict_proba`.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            As in :meth:`predict`.

        Returns
        -------
        ndarray of shape (n_trials, n_classes), or (n_trials,) for two classes
            The logits. For two classes, the log odds of the second class.
        """
        logits = self._outputs(X).numpy()
        return logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits

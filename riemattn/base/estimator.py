"""The shell that every estimator shares: from the user's calls to a fitted ``Model``."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from skorch.exceptions import NotInitializedError
from torch import Tensor

from riemattn.backend.defaults import threads, torch_defaults
from riemattn.cleaning.cleaner import Cleaner
from riemattn.inputs.labels import in_training_codes, with_labels
from riemattn.inputs.layout import Layout
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.rules import BOOLEAN, NONE, POSITIVE
from riemattn.inputs.settings import (
    checked_settings,
    has_settings,
    is_auto,
    off_values,
    setting,
    settings_of,
)
from riemattn.inputs.tasks import Task
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.inputs.versioning import STAMP, check_format
from riemattn.legacy.migrations import upgraded_pickle
from riemattn.model.adaptation import adapt_model, carry_over_calibration, is_usable_for_adaptation
from riemattn.model.model import Model
from riemattn.model.plan import Plan
from riemattn.model.reading import FitArguments, read_first_fit, read_like_training, read_warm_fit
from riemattn.model.recipe import Recipe
from riemattn.model.records import model_from_record, model_to_record
from riemattn.preparation.base import Preparation, PreparedTrials
from riemattn.saving.archive import to_bytes
from riemattn.saving.record import Record
from riemattn.saving.settings import names_at_default, open_record, saved_name
from riemattn.training.loop import TrainingInterrupted
from riemattn.training.portability import portable, portable_params


@has_settings
class Estimator(BaseEstimator):
    """Holds ``model_``. A subclass names its ``_recipe`` and ``_task``, and says how to ``_learn``."""

    sfreq: float | None = setting(
        None,
        POSITIVE | NONE,
        "The sampling rate in Hz. It is read from Epochs when not given.",
        "training",
    )
    align: bool = setting(
        False,
        BOOLEAN,
        "Whether training gives each group, or each Epochs of a list, the same mean covariance. "
        "``adapt`` then does so for a new person. See :doc:`/adaptation`.",
        off=False,
    )
    adapt_decoders: bool = setting(
        True,
        BOOLEAN,
        "Whether ``adapt`` with labels also solves classical decoders for the new person. Without, it "
        "only aligns them and centres the outputs, which is what a comparison of networks needs.",
        "training",
        off=True,
    )
    remove_drift: bool = setting(
        True,
        BOOLEAN,
        "Whether to remove a slow trend that swamps a trial. See :doc:`/dirty` for this and the "
        "next three.",
        off=False,
    )
    remove_hum: bool = setting(
        True,
        BOOLEAN,
        "Whether to remove mains hum from a trial that has it. This needs the sampling rate.",
        off=False,
    )
    repair_channels: bool = setting(
        True,
        BOOLEAN,
        "Whether to rebuild a channel that is flat, wild or marked bad from the others.",
        off=False,
    )
    mute_bursts: bool = setting(
        True,
        BOOLEAN,
        "Whether to mute a loud stretch that is unlike the signal, bridge lost packets, and let a "
        "spoilt training trial count for less.",
        off=False,
    )

    _recipe: ClassVar[Recipe]
    _task: ClassVar[type[Task]]

    if TYPE_CHECKING:
        model_: Model = field(init=False)
        plan_: Plan = field(init=False)
        layout_: Layout = field(init=False)
        task_: Task = field(init=False)
        cleaner_: Cleaner = field(init=False)
        preparation_: Preparation = field(init=False)

    __metadata_request__fit = dict.fromkeys(
        ["groups", "subjects", "X_target_unlabeled", "X_target_labeled", "y_target_labeled"], True
    )
    __metadata_request__partial_fit = {"groups": True}

    def fit(
        self,
        X: TrialsLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        X_target_labeled: TrialsLike = None,
        y_target_labeled: ArrayLike | None = None,
        X_target_unlabeled: TrialsLike = None,
        **split_params: object,
    ) -> Self:
        """Learn from trials, afresh unless a network's ``warm_start`` is set.

        If this raises an error, an estimator that was fitted stays as it was. After Ctrl-C
        during training it holds the partly trained network.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            The trials, in any unit, or a torch dataset of them. Some models also take bands or
            matrices from a transformer in front; see :doc:`/pipelines`.
        y : array-like of shape (n_trials,), or (n_trials, n_targets) for a regressor
            Labels or targets. By default those of the dataset, or the names of the Epochs' events.
        sample_weight : array-like of shape (n_trials,), optional
            How much each trial counts, for every part of the model. Trials of weight zero are left
            out, and a trial that is repeated counts as one with the weights of all its copies.
        groups, subjects : array-like of shape (n_trials,), optional
            The person or recording of each trial. A group stays on one side of every split that
            the fit makes, and reaches a ``train_split`` too. ``subjects`` is MOABB's name, and is
            used if there are no ``groups``.
        X_target_labeled, y_target_labeled : array-like, optional
            Trials of a new person with their labels, to :meth:`adapt` to after training. MOABB's
            cross-subject evaluation passes its calibration trials so.
        X_target_unlabeled : array-like, optional
            The same without labels. This **uses unlabelled data** of the person to be tested.
        **split_params
            Passed to a network's ``train_split``.

        Returns
        -------
        self
            The fitted estimator.
        """
        if (X_target_labeled is None) != (y_target_labeled is None):
            raise ValueError("Pass both `X_target_labeled` and `y_target_labeled`, or neither.")
        groups = subjects if groups is None else groups
        is_warm = getattr(self, "warm_start", False) and self.__sklearn_is_fitted__()
        with self._undone_on_error():
            self._fit(FitArguments(X, y, sample_weight, groups, is_warm, None, split_params))
            for name, target, labels in [
                ("X_target_unlabeled", X_target_unlabeled, None),
                ("X_target_labeled", X_target_labeled, y_target_labeled),
            ]:
                is_given = target is not None and len(target)
                if is_given and is_usable_for_adaptation(self.plan_, X, target, name):
                    self.adapt(target, labels)
        return self

    def partial_fit(
        self,
        X: TrialsLike,
        y: ArrayLike | None = None,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        **split_params: object,
    ) -> Self:
        """Learn from further trials, keeping the scaling and the classes so far.

        A network goes on from its weights, for ``max_epochs`` more epochs.

        Parameters
        ----------
        X, y, sample_weight, groups, **split_params
            As in :meth:`fit`. The trials and the weights are in the units of the first call, so
            trials of less weight than the earlier ones change the model less.
        classes : array-like of shape (n_classes,), optional
            All the labels there will be, if the first call lacks some.

        Returns
        -------
        self
            The fitted estimator.
        """
        is_warm = self.__sklearn_is_fitted__()
        with self._undone_on_error():
            self._fit(FitArguments(X, y, sample_weight, groups, is_warm, classes, split_params))
        return self

    def adapt(self, X: TrialsLike, y: ArrayLike | None = None) -> Self:
        """Adapt the fitted model, in place, to a few trials of a new person or session.

        A further call goes on with the same person, and gives what one call on all their trials
        would have. What was fitted is not changed, so :meth:`reset_adaptation` can start on the
        next person. See :doc:`/adaptation`.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            Trials with the channels, length, sampling rate and unit of those in ``fit``.
        y : array-like of shape (n_trials,), or (n_trials, n_targets) for a regressor, optional
            Their labels or targets. Without, the model only aligns the person and centres its
            outputs. That adapts to unlabelled data, and assumes that X has the classes in the
            proportions of training, or its mean target. The events of Epochs are not read as labels.

        Returns
        -------
        self
            The adapted estimator.
        """
        self._adapt(X, y, centres=True)
        return self

    def reset_adaptation(self) -> Self:
        """Forget the person that :meth:`adapt` has calibrated to, and keep what was fitted."""
        self.check_is_fitted()
        self._hold(replace(self.model_, calibration=None))
        return self

    def predict(self, X: TrialsLike) -> NDArray:
        """Predict a classifier's most probable classes, or a regressor's targets.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            Trials with the channels, length, sampling rate and unit of those in ``fit``.

        Returns
        -------
        ndarray of shape (n_trials,) or (n_trials, n_targets)
            Of the type, in the unit and with the axes of ``y`` in ``fit``.
        """
        answers = self._answers(X)
        return self.classes_[answers.argmax(1)] if self._task.is_classification else answers

    def score(
        self, X: TrialsLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Give a classifier's accuracy or a regressor's R2. ``y`` may come from X, as in :meth:`fit`."""
        self.check_is_fitted()
        X, y = with_labels(X, y, self.task_)
        metric = accuracy_score if self._task.is_classification else r2_score
        return metric(y, self.predict(X), sample_weight=sample_weight)

    def trim_for_prediction(self) -> None:
        """Drop the trials and the sums that are kept for further learning, for good.

        The model predicts as before, and is much smaller when saved. See :doc:`/saving`.
        """
        self.check_is_fitted()
        self._hold(self.model_.trimmed())

    def read_trials(self, X: TrialsLike) -> Trials:
        """Check that X is like the trials in ``fit``, and view it as this model reads it."""
        self.check_is_fitted()
        return self.model_.read(X)

    def check_is_fitted(self, *args: object, **kwargs: object) -> None:
        """Raise an error unless the estimator was fitted or loaded."""
        if not self.__sklearn_is_fitted__():
            raise NotInitializedError(
                f"This {type(self).__name__} is not fitted yet. Call `fit` or `load_params` first."
            )

    @torch_defaults()
    def _fit(self, call: FitArguments) -> None:
        settings, seed = checked_settings(self), self._seed()
        if call.is_warm:
            declared = settings_of(type(self))
            plan, data = read_warm_fit(call, self._recipe, self.plan_, declared, settings, seed)
        else:
            name = saved_name(type(self))
            plan, data = read_first_fit(call, self._recipe, self._task, name, settings, seed)
        calibration = self.model_.calibration if call.is_warm else None
        self._learn(call, plan, data)
        self._hold(
            carry_over_calibration(
                self.model_, calibration, self._network_outputs, self.adapt_decoders
            )
        )

    def _adapt(self, X: TrialsLike, y: ArrayLike | None, centres: bool) -> None:
        self.check_is_fitted()
        with self._undone_on_error(), torch_defaults(), threads(1):
            self._device()
            trials, y = read_like_training(self.plan_, X), in_training_codes(X, y, self.task_)
            BOOLEAN.check("adapt_decoders", self.adapt_decoders)
            run_network = self._network_outputs
            self._hold(
                adapt_model(self.model_, trials, y, run_network, centres, self.adapt_decoders)
            )

    def _learn(self, call: FitArguments, plan: Plan, data: TrainingSet) -> None:
        raise NotImplementedError

    def _seed(self) -> int:
        return 0

    def _device(self) -> torch.device:
        return torch.device("cpu")

    def _network_outputs(self, trials: PreparedTrials) -> Tensor | None:
        """Give the network's own outputs (n_trials, n_outputs), or None if there is no network."""
        return None

    def _prepare(self, X: TrialsLike) -> PreparedTrials:
        trials = self.read_trials(X)
        return self.model_.prepare(self.model_.clean(trials), self._device())

    def _outputs(self, X: TrialsLike) -> Tensor:
        """Give the logits or coded targets (n_trials, n_outputs), in float64."""
        return self.forward(X).detach().double()

    def _answers(self, X: TrialsLike) -> NDArray:
        """Give the probabilities or the targets."""
        outputs = self._outputs(X)
        return self.task_.decode(outputs).numpy()

    def _hold(self, model: Model) -> None:
        """Keep a model, and show its parts as attributes in place of the last one's."""
        if "model_" in vars(self):
            for name in self._attributes_of(self.model_):
                self.__dict__.pop(name, None)
        self.__dict__.update(self._attributes_of(model))

    def _attributes_of(self, model: Model) -> dict[str, object]:
        declared = settings_of(type(self))
        return model.attributes() | {
            f"{name}_": value
            for name, value in model.plan.values.items()
            if declared[name].rule.allows("auto") and not is_auto(value)
        }

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        undo = self._snapshot()
        try:
            yield
        except TrainingInterrupted:  # The user may want what was trained so far.
            raise
        except BaseException:
            undo()
            raise

    def _snapshot(self) -> Callable[[], None]:
        """Give the function that brings the estimator back to how it is now."""
        attributes = dict(vars(self))

        def undo() -> None:
            self.__dict__.clear()
            self.__dict__.update(attributes)

        return undo

    # Saving. A pickle holds the settings and a record of arrays, and no live part of ours.

    def _record(self) -> Record:
        """Give the fitted model as plain values and arrays."""
        return model_to_record(self.model_, names_at_default(type(self), self.plan_.requested))

    def _restore(self, record: Record) -> None:
        """Undo :meth:`_record`."""
        self._hold(model_from_record(record, self._recipe, self._task))

    def _pickle_fit(self) -> dict[str, Any]:
        """Give the entries that a fit adds to the state of a pickle."""
        return {"fitted": to_bytes(self._record())}

    def _unpickle_fit(self, state: dict[str, Any]) -> None:
        """Undo :meth:`_pickle_fit`."""
        self._restore(open_record(state["fitted"], type(self)))

    def _rebuilt_attributes(self) -> Collection[str]:
        """Name the attributes that a pickle leaves out, because unpickling makes them again."""
        return self._attributes_of(self.model_) if "model_" in vars(self) else ()

    @torch_defaults()
    def __getstate__(self) -> dict[str, Any]:
        params = self.get_params(deep=False)
        left_out = {*params, *self._rebuilt_attributes()}
        others = {name: value for name, value in vars(self).items() if name not in left_out}
        state = STAMP | {"params": portable_params(params), "attributes": portable(others)}
        return state | self._pickle_fit() if self.__sklearn_is_fitted__() else state

    @torch_defaults()
    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded_pickle(state, check_format(state.get("format_version")))
        self.__dict__.update(state["attributes"])
        if "fitted" in state:
            self._unpickle_fit(state)
        # Last, as settings that were changed since the fit are unchecked and wait for the next.
        self.__dict__.update(off_values(type(self)) | state["params"])

    def __sklearn_is_fitted__(self) -> bool:
        return "model_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        tags.target_tags.multi_output = not self._task.is_classification
        return tags

    __repr__ = BaseEstimator.__repr__

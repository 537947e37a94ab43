"""The base class of the estimators of trials: ``fit``, ``adapt``, ``predict`` and pickling.

It validates the user's calls and rolls back a failed one, and leaves the learning to ``Model``. The
classical estimators derive from it directly, and the others through ``NetworkEstimator``.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import field, replace
from typing import TYPE_CHECKING, ClassVar, Self

import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from skorch.exceptions import NotInitializedError
from torch import Tensor

from riemattn.backend.defaults import limit_threads, torch_defaults
from riemattn.cleaning.cleaner import Cleaner
from riemattn.inputs.labels import resolve_labels, to_training_codes
from riemattn.inputs.layout import Layout
from riemattn.inputs.parts import SavedState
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
    """Base class of the estimators, which keeps the fitted ``Model`` as ``model_``.

    A subclass sets ``_recipe``, which describes the kind of model, and ``_task``, which says whether
    ``y`` holds classes or targets. It also implements ``_learn`` and ``forward``.
    """

    sfreq: float | None = setting(
        None,
        POSITIVE | NONE,
        "The sampling rate in Hz. It is read from Epochs when not given.",
        "training",
    )
    align: bool = setting(
        False,
        BOOLEAN,
        "Whether training maps each group, or each Epochs of a list, to the same mean covariance. "
        "``adapt`` then does so for a new subject. See :doc:`/adaptation`.",
        off=False,
    )
    adapt_decoders: bool = setting(
        True,
        BOOLEAN,
        "Whether ``adapt`` with labels also fits classical decoders to the new subject. If False, it "
        "only aligns the subject and centres the outputs, which is what a comparison of networks needs.",
        "training",
        off=True,
    )
    remove_drift: bool = setting(
        True,
        BOOLEAN,
        "Whether to remove a slow trend that swamps a trial. See :doc:`/dirty` for this setting "
        "and the next three.",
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
        "Whether to rebuild a channel from the other channels if it is flat, very noisy or marked bad.",
        off=False,
    )
    mute_bursts: bool = setting(
        True,
        BOOLEAN,
        "Whether to mute loud stretches that are unlike the signal, interpolate across lost packets, "
        "and give corrupted training trials less weight.",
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
        """Fit the model to trials, from scratch unless a network's ``warm_start`` is set.

        If this raises an error, an estimator that was fitted stays as it was. After Ctrl-C
        during training it holds the partly trained network.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            The trials, in any unit, or a torch dataset of them. Some models also take bands or
            matrices from an earlier transformer; see :doc:`/pipelines`.
        y : array-like of shape (n_trials,), or (n_trials, n_targets) for a regressor
            Labels or targets. By default those of the dataset, or the names of the Epochs' events.
        sample_weight : array-like of shape (n_trials,), optional
            How much each trial counts, for every part of the model. Trials of weight zero are left
            out, and a trial that is repeated counts as one with the weights of all its copies.
        groups, subjects : array-like of shape (n_trials,), optional
            The subject or recording of each trial. A group stays on one side of every split that
            the fit makes, and the groups are passed to a ``train_split`` too. ``subjects`` is MOABB's
            name for them, and is used if there are no ``groups``.
        X_target_labeled, y_target_labeled : array-like, optional
            Trials of a new subject with their labels, to :meth:`adapt` to after training. MOABB's
            cross-subject evaluation passes its calibration trials in this way.
        X_target_unlabeled : array-like, optional
            The same without labels. This **uses unlabelled data** of the subject to be tested.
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
        with self._rollback_on_error():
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
        """Learn from further trials, keeping the scaling and the classes of the first call.

        A network continues from its current weights, for ``max_epochs`` more epochs.

        Parameters
        ----------
        X, y, sample_weight, groups, **split_params
            As in :meth:`fit`. The trials and the weights are in the units of the first call, so
            trials of less weight than the earlier ones change the model less.
        classes : array-like of shape (n_classes,), optional
            All the labels that will ever occur. Needed only if the first call lacks a class.

        Returns
        -------
        self
            The fitted estimator.
        """
        is_warm = self.__sklearn_is_fitted__()
        with self._rollback_on_error():
            self._fit(FitArguments(X, y, sample_weight, groups, is_warm, classes, split_params))
        return self

    def adapt(self, X: TrialsLike, y: ArrayLike | None = None) -> Self:
        """Adapt the fitted model, in place, to a few trials of a new subject or session.

        A further call continues with the same subject, and gives the same result as one call on all
        their trials. What ``fit`` learned is not changed, so :meth:`reset_adaptation` can restore it
        for the next subject. See :doc:`/adaptation`.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            Trials with the channels, length, sampling rate and unit of those in ``fit``.
        y : array-like of shape (n_trials,), or (n_trials, n_targets) for a regressor, optional
            The labels or targets of X. If None, the model only aligns the subject and centres its
            outputs. That adapts to unlabelled data, and assumes that X has the class proportions or the
            mean target of training. The events of Epochs are not read as labels.

        Returns
        -------
        self
            The adapted estimator.
        """
        self._adapt(X, y, centres=True)
        return self

    def reset_adaptation(self) -> Self:
        """Forget the subject that :meth:`adapt` has adapted to, and keep what ``fit`` learned."""
        self.check_is_fitted()
        self._set_model(replace(self.model_, calibration=None))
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
            The predictions, with the type, the unit and the axes that ``y`` had in ``fit``.
        """
        decoded = self._decoded_outputs(X)
        return self.classes_[decoded.argmax(1)] if self._task.is_classification else decoded

    def score(
        self, X: TrialsLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Compute a classifier's accuracy or a regressor's R2. As in :meth:`fit`, ``y`` may come from X."""
        self.check_is_fitted()
        X, y = resolve_labels(X, y, self.task_)
        metric = accuracy_score if self._task.is_classification else r2_score
        return metric(y, self.predict(X), sample_weight=sample_weight)

    def trim_for_prediction(self) -> None:
        """Permanently drop the trials and the sufficient statistics that are kept for further learning.

        The model predicts as before, and is much smaller when saved. See :doc:`/saving`.
        """
        self.check_is_fitted()
        self._set_model(self.model_.trimmed())

    def read_trials(self, X: TrialsLike) -> Trials:
        """Check that X is like the trials in ``fit``, and return it in the form that this model reads."""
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
        """Validate the settings and the data, learn, and carry over any calibration of a warm model."""
        settings, seed = checked_settings(self), self._seed()
        if call.is_warm:
            declared = settings_of(type(self))
            plan, data = read_warm_fit(call, self._recipe, self.plan_, declared, settings, seed)
        else:
            name = saved_name(type(self))
            plan, data = read_first_fit(call, self._recipe, self._task, name, settings, seed)
        calibration = self.model_.calibration if call.is_warm else None
        self._learn(call, plan, data)
        run_network = self._network_outputs
        model = carry_over_calibration(self.model_, calibration, run_network, self.adapt_decoders)
        self._set_model(model)

    def _adapt(self, X: TrialsLike, y: ArrayLike | None, centres: bool) -> None:
        """Implement :meth:`adapt`. With ``centres=False`` the trials only update the alignment."""
        self.check_is_fitted()
        with self._rollback_on_error(), torch_defaults(), limit_threads(1):
            self._device()
            trials, y = read_like_training(self.plan_, X), to_training_codes(X, y, self.task_)
            BOOLEAN.check("adapt_decoders", self.adapt_decoders)
            run_network = self._network_outputs
            self._set_model(
                adapt_model(self.model_, trials, y, run_network, centres, self.adapt_decoders)
            )

    def _learn(self, call: FitArguments, plan: Plan, data: TrainingSet) -> None:
        """Fit the model to validated data, or update it if ``call.is_warm``, and call ``_set_model``."""
        raise NotImplementedError

    def _seed(self) -> int:
        return 0

    def _device(self) -> torch.device:
        return torch.device("cpu")

    def _network_outputs(self, trials: PreparedTrials) -> Tensor | None:
        """Compute the outputs (n_trials, n_outputs) of the network alone; None if there is no network."""
        return None

    def _prepare(self, X: TrialsLike) -> PreparedTrials:
        """Check, clean and align trials for prediction, and compute the network's inputs."""
        trials = self.read_trials(X)
        return self.model_.prepare(self.model_.clean(trials), self._device())

    def _outputs(self, X: TrialsLike) -> Tensor:
        """Compute the logits or standardised targets (n_trials, n_outputs), in float64."""
        return self.forward(X).detach().double()

    def _decoded_outputs(self, X: TrialsLike) -> NDArray:
        """Compute the class probabilities, or the targets in the user's unit."""
        outputs = self._outputs(X)
        return self.task_.decode(outputs).numpy()

    def _set_model(self, model: Model) -> None:
        """Store ``model`` as ``model_``, and replace the previous model's fitted attributes by its own."""
        if "model_" in vars(self):
            for name in self._fitted_attributes(self.model_):
                self.__dict__.pop(name, None)
        self.__dict__.update(self._fitted_attributes(model))

    def _fitted_attributes(self, model: Model) -> dict[str, object]:
        """Return the fitted attributes of ``model``, with ``name_`` for each setting that allows "auto"."""
        declared = settings_of(type(self))
        return model.attributes() | {
            f"{name}_": value
            for name, value in model.plan.values.items()
            if declared[name].rule.allows("auto") and not is_auto(value)
        }

    @contextmanager
    def _rollback_on_error(self) -> Iterator[None]:
        undo = self._snapshot()
        try:
            yield
        except TrainingInterrupted:  # After Ctrl-C the user may want the partly trained network.
            raise
        except BaseException:
            undo()
            raise

    def _snapshot(self) -> Callable[[], None]:
        """Return a function that restores the estimator to its present state."""
        attributes = dict(vars(self))

        def undo() -> None:
            self.__dict__.clear()
            self.__dict__.update(attributes)

        return undo

    # Saving. A pickle holds the settings and a serialised record, rather than the fitted objects.

    def _record(self) -> Record:
        """Return the fitted model as plain values and arrays."""
        return model_to_record(self.model_, names_at_default(type(self), self.plan_.requested))

    def _restore(self, record: Record) -> None:
        """Become the fitted estimator that :meth:`_record` described."""
        self._set_model(model_from_record(record, self._recipe, self._task))

    def _pickle_fit(self) -> SavedState:
        """Return the entries that a fitted estimator adds to its pickled state."""
        return {"fitted": to_bytes(self._record())}

    def _unpickle_fit(self, state: SavedState) -> None:
        """Restore the fitted model from the entries of :meth:`_pickle_fit`."""
        self._restore(open_record(state["fitted"], type(self)))

    def _rebuilt_attributes(self) -> Collection[str]:
        """List the attributes that a pickle leaves out, because unpickling rebuilds them."""
        return self._fitted_attributes(self.model_) if "model_" in vars(self) else ()

    @torch_defaults()
    def __getstate__(self) -> SavedState:
        params = self.get_params(deep=False)
        left_out = {*params, *self._rebuilt_attributes()}
        attributes = {name: value for name, value in vars(self).items() if name not in left_out}
        state = STAMP | {"params": portable_params(params), "attributes": portable(attributes)}
        return state | self._pickle_fit() if self.__sklearn_is_fitted__() else state

    @torch_defaults()
    def __setstate__(self, state: SavedState) -> None:
        state = upgraded_pickle(state, check_format(state.get("format_version")))
        self.__dict__.update(state["attributes"])
        if "fitted" in state:
            self._unpickle_fit(state)
        # The settings are restored last. Any that were changed after the fit have not been validated,
        # and must not take effect before the next fit.
        self.__dict__.update(off_values(type(self)) | state["params"])

    def __sklearn_is_fitted__(self) -> bool:
        return "model_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        tags.target_tags.multi_output = not self._task.is_classification
        return tags

    __repr__ = BaseEstimator.__repr__

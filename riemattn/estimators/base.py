"""What all estimators share: the path from the user's arguments to a trained network."""

import copy
import dataclasses
import json
import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from skorch.exceptions import DeviceWarning, NotInitializedError
from skorch.history import History
from torch import Tensor

from riemattn.backend.defaults import threads, torch_defaults
from riemattn.backend.devices import resolve_device
from riemattn.backend.gathering import gathered
from riemattn.classical.patterns import Components
from riemattn.cleaning.cleaner import Cleaner
from riemattn.estimators.adaptation import adapted, check_like_training
from riemattn.estimators.classical_path import ClassicalPath, change_of_prior
from riemattn.estimators.model import Model
from riemattn.estimators.provenance import Provenance
from riemattn.estimators.recipe import Recipe, published
from riemattn.estimators.share_check import ShareCheck
from riemattn.inputs.labels import unpack_dataset, with_labels
from riemattn.inputs.layout import Layout
from riemattn.inputs.settings import checked_settings, given_or, is_auto, settings_of, switched_off
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.inputs.versioning import STAMP, check_format
from riemattn.nn.stochastic import use_generator
from riemattn.preparation.base import Inputs, Preparation
from riemattn.saving import files
from riemattn.saving.archive import dump_state, from_bytes, load_state, to_bytes
from riemattn.saving.record import Record
from riemattn.saving.settings import OtherDefaults, adopted, at_default, check_same_run, completed
from riemattn.training.batches import Batch, Examples, answers_of
from riemattn.training.callbacks import diverged
from riemattn.training.loop import Plan, TrainingLoop
from riemattn.training.nested import check_nested
from riemattn.training.optimizer import limited_change
from riemattn.training.user_callbacks import portable, watches_validation
from riemattn.training.validation import Split, apply_train_split, hold_out

AUTO_VALIDATION_FRACTION = 0.125  # As in MAtt's paper.
RECORDINGS_TO_SPARE_ONE = 8  # One of them is then that fraction.
# Measured: with fewer values in a batch and fewer weights, a second thread gains little.
VALUES_FOR_THREADS = 2**20
WEIGHTS_FOR_THREADS = 2**20
# Modules draw their first weights from torch's global generator, which threads share.
_GLOBAL_GENERATOR = threading.Lock()
_PICKLED_ATTRIBUTES = ("_metadata_request", "_trimmed_for_prediction")


class Estimator(TrainingLoop):
    """Holds a network, ``module_``, and the fitted parts around it, ``model_``."""

    _recipe: ClassVar[type[Recipe]]
    _task: ClassVar[Any]
    model_: Model
    recipe_: Recipe
    layout_: Layout
    task_: Any
    cleaner_: Cleaner
    preparation_: Preparation
    module_: Any
    history_: Any
    callbacks_: list[tuple[str, Any]]
    device_: torch.device
    share_check_: ShareCheck | None = None  # During a fit.

    __metadata_request__fit = dict.fromkeys(
        ["groups", "subjects", "X_target_labeled", "y_target_labeled"], True
    )
    __metadata_request__partial_fit = {"groups": True}

    @classmethod
    def from_paper(cls, dataset: str, **overrides: Any) -> Self:
        """Make the estimator with the architecture and training that its paper used.

        Parameters
        ----------
        dataset : str
            One of the paper's datasets, as listed in the class's description.
        **overrides
            Settings to change or add, such as ``random_state`` or ``device``.

        Returns
        -------
        estimator
            Not yet fitted.
        """
        return cls(**published(cls, dataset) | overrides)

    def fit(
        self,
        X: Any,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        X_target_labeled: Any = None,
        y_target_labeled: ArrayLike | None = None,
        **split_params: Any,
    ) -> Self:
        """Train the network, afresh unless ``warm_start`` is set.

        If this raises an error, an estimator that was fitted stays as it was. After Ctrl-C it
        holds the partly trained network.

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
        **split_params
            Passed to ``train_split``.

        Returns
        -------
        self
            The fitted estimator.
        """
        if (X_target_labeled is None) != (y_target_labeled is None):
            raise ValueError("Pass both `X_target_labeled` and `y_target_labeled`, or neither.")
        groups = subjects if groups is None else groups
        with self._undone_on_error():
            interrupt = self._fit(X, y, sample_weight, groups, None, self.warm_start, split_params)
            has_target = X_target_labeled is not None and len(X_target_labeled) and not interrupt
            if has_target and check_like_training(self.recipe_.read, X, X_target_labeled):
                self.adapt(X_target_labeled, y_target_labeled)
        if interrupt:
            raise interrupt
        return self

    def partial_fit(
        self,
        X: Any,
        y: ArrayLike | None = None,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        **split_params: Any,
    ) -> Self:
        """Train for ``max_epochs`` more epochs, keeping the weights, scaling and classes so far.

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
        with self._undone_on_error():
            interrupt = self._fit(X, y, sample_weight, groups, classes, True, split_params)
        if interrupt:
            raise interrupt
        return self

    def adapt(self, X: Any, y: ArrayLike | None = None) -> Self:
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
            self._follow_device()
            trials = self.recipe_.read(X)
            self._hold(adapted(self.model_, self.module_, self.infer, trials, y, self.device_))
        return self

    def score(self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """Give a classifier's accuracy or a regressor's R2. ``y`` may come from X, as in :meth:`fit`."""
        self.check_is_fitted()
        X, y = with_labels(X, y, self.task_)
        metric = accuracy_score if self._task.is_classification else r2_score
        return metric(y, self.predict(X), sample_weight=sample_weight)

    def read_trials(self, X: Any) -> Trials:
        """Check that X is like the trials in ``fit``, and view it as this model reads it."""
        return self.recipe_.read(X, to_predict=True)

    @torch_defaults()
    def save_params(
        self,
        f_params: Any = None,
        f_optimizer: Any = None,
        f_criterion: Any = None,
        f_history: Any = None,
        use_safetensors: bool = False,
        *,
        f_module: Any = None,
    ) -> None:
        """Save the model, and on request what is needed to go on training it.

        Parameters
        ----------
        f_params : path or binary file, optional
            Receives all that prediction needs: settings, shapes, scaling, labels and weights.
        f_optimizer, f_criterion, f_history : path or file, optional
            As in skorch.
        use_safetensors : bool, default=False
            Whether to write with safetensors instead of ``torch.save``.
        f_module : path or binary file, optional
            skorch's other name for ``f_params``.
        """
        self.check_is_fitted()
        if f_params := f_params or f_module:
            files.write(f_params, to_bytes(self._record(), use_safetensors))
        for file, part in [(f_optimizer, self.optimizer_), (f_criterion, self.criterion_)]:
            if file is not None:
                self.check_training_readiness()
                files.write(file, dump_state(part.state_dict(), use_safetensors))
        if f_history is not None:
            files.write(f_history, json.dumps(self.history.to_list()))

    def load_params(
        self,
        f_params: Any = None,
        f_optimizer: Any = None,
        f_criterion: Any = None,
        f_history: Any = None,
        checkpoint: Any = None,
        use_safetensors: bool = False,
        *,
        f_module: Any = None,
    ) -> Self:
        """Load what :meth:`save_params` wrote. The estimator need not be fitted.

        It takes the saved model's settings, except those of training that you have changed.

        Parameters
        ----------
        f_params, f_optimizer, f_criterion, f_history : path or file, optional
            The files.
        checkpoint : skorch.callbacks.Checkpoint or TrainEndCheckpoint, optional
            Supplies the files that are not given.
        use_safetensors : bool, default=False
            Whether the files were written with safetensors.
        f_module : path or binary file, optional
            skorch's other name for ``f_params``.

        Returns
        -------
        self
            The estimator, ready to predict.
        """
        if checkpoint is not None and not hasattr(checkpoint, "get_formatted_files"):
            checkpoint = checkpoint.initialize().checkpoint_
        with self._undone_on_error(), torch_defaults():
            if f_history := f_history or getattr(checkpoint, "f_history_", None):
                self.history_ = History.from_file(f_history)
            named = {}
            if checkpoint is not None:
                self.history_ = self.history_ or History()
                named = checkpoint.get_formatted_files(self)
            if source := f_params or f_module or named.get("f_params"):
                self._load(from_bytes(files.read(source), use_safetensors))
            for part, given in [("optimizer", f_optimizer), ("criterion", f_criterion)]:
                if source := given or named.get(f"f_{part}"):
                    self.check_is_fitted()
                    state = load_state(files.read(source), use_safetensors)
                    getattr(self, f"{part}_").load_state_dict(state)
        return self

    # The steps of a fit. A classifier or regressor adds `_learn_task` and `_weigh`.

    @torch_defaults()
    def _fit(
        self,
        X: Any,
        y: Any,
        weights: Any,
        groups: Any,
        classes: Any,
        warm: bool,
        split_params: dict,
    ) -> KeyboardInterrupt | None:
        """Train, and return the Ctrl-C that cut it short, if one did."""
        self.check_training_readiness()
        warm = warm and self.initialized_
        settings = checked_settings(self)
        if self.augment is not None and not warm and is_auto(settings.get("downsampling")):
            settings["downsampling"] = 1  # A transform may have been told the sampling rate.
        if warm:
            self.recipe_.check_unchanged(settings)
            data = self.recipe_.read_labelled(X, y, weights, groups)
        else:
            data = self._recipe.read_first(X, y, weights, groups, self._task, settings)
        task = self.task_ if warm else self._learn_task(X, data, classes)
        data = dataclasses.replace(data, weights=self._weigh(task, data))
        try:
            return self._run(X, data, task, settings, warm, split_params)
        except OtherDefaults as earlier:
            for name, value in earlier.kept.items():
                if not is_auto(getattr(self, name)):
                    setattr(self, name, value)
            settings |= earlier.kept
            return self._run(X, data, task, settings, warm, split_params, earlier.cleaning)

    def _run(
        self,
        X: Any,
        data: TrainingSet,
        task: Any,
        settings: dict,
        warm: bool,
        split_params: dict,
        cleaning: dict | None = None,
    ) -> KeyboardInterrupt | None:
        has_new_callbacks = self._begin(warm)
        if warm:
            recipe = dataclasses.replace(self.recipe_, seed=self.seed_)
        else:
            recipe = self._new_recipe(settings, self._recipe.layout_of(data.trials, settings), task)
        fraction = given_or(settings["validation_fraction"], self._auto_fraction(recipe, data))
        train, valid = self._split(recipe, data, fraction, split_params)
        influence = self.model_.experience.influence(train) if warm else 1.0
        with threads(1):
            if warm:
                model = dataclasses.replace(self.model_, recipe=recipe, components=None)
                self.model_, examples = model.continued(train, self.device_)
                change = change_of_prior(model.experience, self.model_.experience, task)
                recipe.follow_prior(self.module_, change)
            else:
                self.model_, examples = Model.learn(recipe, train, self.device_, cleaning)
            self._hold(self.model_)
            held_out = self.model_.validation_examples(valid, self.device_) if valid else None
            self.plan_ = self._plan(settings, fraction, len(examples))
            if warm:
                self._renew_optimizer()
            else:
                self.initialize()
                # The trials of a run that may stop early, or go back, could never be made up for.
                check = None if valid else ShareCheck.of(examples, task, self.plan_.max_epochs)
                recipe.start(self.module_, check.others() if check else examples)
                self.share_check_ = check
        self._expose()
        optimizer = type(self.optimizer_).__name__
        self.model_ = self.model_.noting(optimizer=optimizer, additions=self._additions())
        self._check_weighing(examples, len(task.names), np.ptp(data.weights[data.weights > 0]) > 0)
        if self.augment is not None and not self.preparation_.is_differentiable:
            raise ValueError(
                "`augment` needs batches of signals, and this model trains on features or matrices "
                "that are computed once. Add the augmented trials to X instead."
            )
        with threads(self._useful_threads(len(examples))):
            given = unpack_dataset(X)[0], data.y
            with limited_change(self.module_, influence):
                interrupt = self._train((examples, held_out), *given, has_new_callbacks)
            self.share_check_ = None
            if not interrupt:
                self._hold(self.model_.with_components(examples, self.infer))
        return interrupt

    def _begin(self, warm: bool) -> bool:
        """Settle the device, the seed and the callbacks, and tell whether those are new."""
        self.initialized_ = warm
        self.is_training_ = False
        self.history_ = copy.copy(self.history_)
        self.requested_ = checked_settings(self)
        self._follow_device()
        if isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            self.seed_ = int(self.random_state.random() * 2**32)
        else:
            self.seed_ = int(np.random.SeedSequence(self.random_state).generate_state(1)[0])
        check_nested(self.get_params(deep=False), list(self._uniquely_named_callbacks()))
        if are_new := not (warm and "callbacks_" in vars(self)):
            self._initialize_callbacks()
        return are_new

    def _new_recipe(self, settings: dict[str, Any], layout: Layout, task: Any) -> Recipe:
        of_the_model = self._recipe.Settings()
        for name, declared in settings_of(type(self)).items():
            if declared.scope == "model":
                setattr(of_the_model, name, settings[name])
        return self._recipe(self._saved_name(), of_the_model, layout, task, self.seed_)

    def _auto_fraction(self, recipe: Recipe, data: TrainingSet) -> float:
        ours = dict(self._default_callbacks)
        users = [callback for name, callback in self.callbacks_ if name not in ours]
        n_recordings = recipe.count_recordings(data.trials)
        is_wanted = any(map(watches_validation, users)) or n_recordings >= RECORDINGS_TO_SPARE_ONE
        return AUTO_VALIDATION_FRACTION if is_wanted else 0.0

    def _split(
        self, recipe: Recipe, data: TrainingSet, fraction: float, split_params: dict[str, Any]
    ) -> Split:
        if self.train_split:
            return apply_train_split(self.train_split, data, split_params, recipe.read_labelled)
        if split_params:
            raise TypeError(
                f"fit got the unexpected arguments {sorted(split_params)}. Extra arguments go to "
                "`train_split`, which is not set."
            )
        return hold_out(data, fraction, self.seed_)

    def _plan(self, settings: dict[str, Any], fraction: float, n_trials: int) -> Plan:
        advice = self.recipe_.advice(n_trials)
        steps_per_epoch = math.ceil(n_trials / self._batch_size(True, n_trials))
        n_epochs = max(advice.min_epochs, math.ceil(advice.steps / steps_per_epoch))
        return Plan(
            fraction,
            given_or(settings["max_epochs"], n_epochs),
            given_or(settings["lr_schedule"], "constant" if self._schedulers() else "one-cycle"),
            given_or(settings.get("label_smoothing", 0.0), advice.label_smoothing),
        )

    def _expose(self) -> None:
        """Show what each "auto" has become, as an attribute."""
        declared = settings_of(type(self))
        for name, value in (vars(self.recipe_.settings) | vars(self.plan_)).items():
            if name in declared and declared[name].rule.allows("auto"):
                self.__dict__[f"{name}_"] = value

    def _hold(self, model: Model) -> None:
        for name in Components._fields:
            self.__dict__.pop(f"{name}_", None)
        self.__dict__.update(model.attributes(), model_=model)

    def _useful_threads(self, n_trials: int) -> int:
        values = min(n_trials, self._batch_size(True, n_trials)) * math.prod(self.layout_.shape)
        weights = sum(weight.numel() for weight in self.module_.parameters())
        is_heavy = values >= VALUES_FOR_THREADS or weights >= WEIGHTS_FOR_THREADS
        return torch.get_num_threads() if is_heavy else 1

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        attributes = dict(vars(self))
        weights = copy.deepcopy(self.module_.state_dict()) if self.initialized_ else None
        trainable = [w.requires_grad for w in self.module_.parameters()] if weights else []
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(attributes)
            if weights:
                self.module_.to(self.device_).eval().load_state_dict(weights)
                for weight, flag in zip(self.module_.parameters(), trainable, strict=True):
                    weight.requires_grad_(flag)
            raise

    def _follow_device(self) -> None:
        device = resolve_device(self.device)
        if not self.initialized_:
            self.device_ = device
        elif device != self.device_:
            self.module_.to(device)
            use_generator(self.module_, None)
            self.device_ = device

    # The steps of a prediction.

    def _prepare(self, X: Any) -> Inputs:
        """Read, clean and prepare trials, unless a callback passes what is prepared already."""
        self.check_is_fitted()
        self._follow_device()
        if isinstance(X, Examples):
            return X.X
        if isinstance(X, Batch):
            return X.inputs
        if isinstance(X, Inputs):
            return X
        return self.model_.inputs(self.model_.clean(self.read_trials(X)), self.device_)

    def _outputs(self, X: Any) -> Tensor:
        """Give the logits or coded targets (n_trials, n_outputs), in float64."""
        # A scoring callback replaces forward_iter by a cache, which is on the device.
        outputs = torch.cat(list(self.forward_iter(X, device="cpu"))).detach().double()
        if not np.isfinite(outputs.numpy()).all():
            raise diverged("the network's outputs are not finite")
        return outputs

    def _answers(self, X: Any) -> NDArray:
        """Give the probabilities or the targets."""
        outputs = self._outputs(X)
        return self.task_.decode(outputs).numpy()

    # The steps of saving and loading.

    @classmethod
    def _saved_name(cls) -> str:
        """Name the class that chose the recipe, which a user's subclass shares."""
        return next(base.__name__ for base in cls.__mro__ if "_recipe" in vars(base))

    def _record(self) -> Record:
        declared = settings_of(type(self))
        resolved = self.requested_ | vars(self.recipe_.settings) | vars(self.plan_)
        return Record(
            requested=self.requested_,
            defaults=at_default(type(self), self.requested_),
            settings={name: value for name, value in resolved.items() if name in declared},
            weights=self.module_.state_dict(),
            best=self.best_,
            **self.model_.saved(),
        )

    def _load(self, record: Record) -> None:
        record = completed(record, type(self), self._saved_name())
        if self.is_training_:  # A callback resumes from a checkpoint.
            if self.share_check_ and record.requested["linear_share"] == "auto":
                self.recipe_.common.linear_share = record.settings["linear_share"]
                self._expose()
            check_same_run(record, self._record(), type(self))
            self.module_.load_state_dict(record.weights)
            self.best_ = record.best
            path = ClassicalPath.restored(record.classical) if record.classical else None
            provenance = Provenance(**record.provenance)
            self._hold(dataclasses.replace(self.model_, path=path, provenance=provenance))
        else:
            self.__dict__.update(adopted(record, type(self), self.get_params(deep=False)))
            self._rebuild(record)

    def _rebuild(self, record: Record) -> None:
        history = self.history_
        self.initialized_ = False
        self.__dict__.pop("callbacks_", None)
        self._follow_device()
        self.requested_ = record.requested
        self.seed_ = record.seed
        layout, task = Layout(**record.layout), self._task(**record.coding)
        self._hold(Model.restored(self._new_recipe(record.settings, layout, task), record))
        planned = record.settings.keys() & {field.name for field in dataclasses.fields(Plan)}
        self.plan_ = Plan(**{name: record.settings[name] for name in planned})
        self.initialize().module_.eval().load_state_dict(record.weights)
        self.history_ = history or self.history_
        self._expose()

    # What skorch and scikit-learn call.

    def initialize(self) -> Self:
        """Build a fresh network. Before the first fit this does nothing, as its sizes are unknown."""
        if "model_" in vars(self):
            self.initialized_, self.history_, self.best_ = False, None, None
            with self._on_resolved_device(), torch_defaults():
                self._initialize_module()._initialize_criterion()._initialize_optimizer()
            self.initialize_history().initialized_ = True
        return self

    def initialize_module(self) -> Self:
        """Build ``module_`` from the resolved settings."""
        with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed_)
            self.module_ = self.recipe_.network(self.preparation_)
        return self

    def on_epoch_begin(self, net: Any, **kwargs: Any) -> None:
        """Withhold the trials that will check the share, until they have."""
        super().on_epoch_begin(net, **kwargs)
        if check := self.share_check_:
            check.examples.withheld = check.rows if len(self.history) <= check.epoch else None

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        """Count the epoch, and check the share once the network is due for that."""
        super().on_epoch_end(net, **kwargs)
        provenance = self.model_.provenance.plus(n_epochs=1)
        self.model_ = dataclasses.replace(self.model_, provenance=provenance)
        if (check := self.share_check_) and len(self.history) == check.epoch:
            self._set_training(False)
            settings = self.recipe_.common
            self.model_ = self.model_.noting(prior_share=settings.linear_share)
            settings.linear_share = check.share(settings.linear_share, self.infer)
            self._expose()

    def forward_iter(self, X: Any, training: bool = False, device: str = "cpu") -> Iterator[Tensor]:
        """Yield the logits or coded targets (batch_size, n_outputs) of trials, on some device."""
        with torch_defaults():
            inputs = self._prepare(X)
            self._set_training(training)
            with torch.inference_mode(not training):
                size = self._batch_size(training=False, n_rows=len(inputs))
                outputs = gathered(self.recipe_.outputs(self, inputs, size), len(inputs))
                if inputs.classical and not training:
                    outputs = self.recipe_.mix(outputs, inputs.classical[:])
        return iter(outputs.to(device, copy=True).split(size))

    def infer(self, x: dict[str, Tensor], **fit_params: Any) -> Tensor:
        """Run the network on a batch. Outside training, examples get the classical share too."""
        outputs = super().infer(x)
        if isinstance(x, Batch) and x.inputs.classical and not self.module_.training:
            return self.recipe_.mix(outputs, x.inputs.classical[:])
        return outputs

    @torch_defaults()
    def get_dataset(self, X: Any, y: Any = None) -> Examples:
        """Prepare trials as the network takes them, with ``y`` coded as the loss takes it."""
        inputs = self._prepare(X)
        if isinstance(X, Examples):
            if X.y is None or torch.is_tensor(X.y):
                return X
            y = X.y
        if y is None:
            return Examples(inputs, None, None)
        y = self._task.read(y, len(inputs))
        answers = answers_of(self.task_, y, np.ones(len(y)), self.device_)
        return Examples(inputs, torch.from_numpy(self.task_.encode(y)), answers)

    def check_is_fitted(self, *args: Any, **kwargs: Any) -> None:
        """Raise an error unless the estimator was fitted or loaded."""
        if not self.initialized_:
            raise NotInitializedError(
                f"This {type(self).__name__} is not fitted yet. Call `fit` or `load_params` first."
            )

    def trim_for_prediction(self) -> None:
        """Drop all that only training needs, for good."""
        self.check_is_fitted()
        self.callbacks, self.callbacks_ = None, []  # skorch would empty the user's own list.
        super().trim_for_prediction()

    def __sklearn_is_fitted__(self) -> bool:
        return self.initialized_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    @torch_defaults()
    def __getstate__(self) -> dict[str, Any]:
        """Give what a pickle holds: settings and arrays, and no live module."""
        params = {name: portable(value) for name, value in self.get_params(deep=False).items()}
        state: dict[str, Any] = STAMP | {"params": params}
        if self.initialized_:
            record = self._record()
            record.optimizer = self.optimizer_ and self.optimizer_.state_dict()
            weights = self.module_.named_parameters()
            record.frozen = [name for name, weight in weights if not weight.requires_grad]
            state["fitted"] = to_bytes(record)
            state["history"] = self.history.to_list()
            state["built_with"] = portable(self.built_with_)
        return state | {
            name: vars(self)[name] for name in _PICKLED_ATTRIBUTES if name in vars(self)
        }

    @torch_defaults()
    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.get("format_version"))
        TrainingLoop.__init__(self)
        params = switched_off(type(self)) | state["params"]
        if "fitted" in state:
            record = completed(from_bytes(state["fitted"]), type(self), self._saved_name())
            params["device"] = _device_or_cpu(params["device"])
            # Settings that were changed since the fit are unchecked, and wait for the next one.
            self.__dict__.update(state["built_with"], device=params["device"])
            self._rebuild(record)
            self.history_ = History(state["history"])
            if record.optimizer:
                self.optimizer_.load_state_dict(record.optimizer)
            for name in record.frozen:
                self.module_.get_parameter(name).requires_grad_(False)
        self.__dict__.update(params)
        self.__dict__.update({name: state[name] for name in _PICKLED_ATTRIBUTES if name in state})

    __repr__ = BaseEstimator.__repr__


def _device_or_cpu(requested: str | torch.device) -> str | torch.device:
    """Keep the ``device`` setting of a loaded model, unless this machine lacks that device."""
    try:
        resolve_device(requested)
    except ValueError:
        message = f"There is no device {requested!r} here; using the CPU."
        warnings.warn(message, DeviceWarning, stacklevel=4)
        return "cpu"
    return requested

"""What all estimators share: the path from the user's arguments to a trained network."""

import copy
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from skorch.exceptions import NotInitializedError

from riemattn.backend.defaults import threads, torch_defaults
from riemattn.backend.devices import resolve_device
from riemattn.cleaning.cleaner import Cleaner
from riemattn.estimators import adaptation, parameters, persistence, prediction
from riemattn.estimators.recipe import Recipe, published
from riemattn.inputs.axes import trials_last_hint, warn_of_swapped_axes
from riemattn.inputs.labels import unpack_dataset, with_labels
from riemattn.inputs.layout import Layout, require_samples
from riemattn.inputs.reading import read_trials
from riemattn.inputs.settings import checked_settings, given_or, is_auto, settings_of
from riemattn.inputs.targets import read_weights
from riemattn.inputs.trials import Labelled, Trials
from riemattn.nn.stochastic import use_generator
from riemattn.preparation.base import Inputs, Preparation, TensorInputs
from riemattn.training.batches import Examples
from riemattn.training.components import Components
from riemattn.training.loop import Plan, TrainingLoop
from riemattn.training.loss import can_weigh
from riemattn.training.nested import check_nested
from riemattn.training.user_callbacks import watches_validation
from riemattn.training.validation import Split, apply_train_split, hold_out

MIN_TIMES = 4
MIN_AUTO_EPOCHS = 10
GROUPS_TO_SPARE_ONE = 8
# Measured: with fewer values in a batch and fewer weights, a second thread gains little.
VALUES_FOR_THREADS = WEIGHTS_FOR_THREADS = 2**20
# Modules draw their first weights from torch's global generator, which threads share.
_GLOBAL_GENERATOR = threading.Lock()


class Estimator(TrainingLoop):
    """Holds a ``task_`` and a ``cleaner_``, and the ``preparation_`` and ``module_`` of its ``recipe_``."""

    _recipe: ClassVar[type[Recipe]]
    _task: ClassVar[Any]
    layout_: Layout
    recipe_: Recipe
    cleaner_: Cleaner
    preparation_: Preparation
    module_: Any
    history_: Any
    callbacks_: list[tuple[str, Any]]
    device_: torch.device
    mean_design_: NDArray | None  # The shares of the classes, or the mean coded targets.

    __metadata_request__fit = {"X_target_labeled": True, "y_target_labeled": True}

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
            The weight of each trial in the loss. Trials of weight zero are left out.
        X_target_labeled, y_target_labeled : array-like, optional
            Trials of a new person with their labels, to :meth:`adapt` to after training. MOABB's
            cross-subject evaluation passes its calibration trials so.
        **split_params
            Passed to ``train_split``, such as ``groups``.

        Returns
        -------
        self
            The fitted estimator.
        """
        if (X_target_labeled is None) != (y_target_labeled is None):
            raise ValueError("Pass both `X_target_labeled` and `y_target_labeled`, or neither.")
        self._fit(X, y, sample_weight, None, self.warm_start, split_params)
        if X_target_labeled is not None and len(X_target_labeled):
            adaptation.adapt_to_target(self, X, X_target_labeled, y_target_labeled)
        return self

    def partial_fit(
        self,
        X: Any,
        y: ArrayLike | None = None,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        **split_params: Any,
    ) -> Self:
        """Train for ``max_epochs`` more epochs, keeping the weights, scaling and classes so far.

        Parameters
        ----------
        X, y, sample_weight, **split_params
            As in :meth:`fit`, in the unit of the first call.
        classes : array-like of shape (n_classes,), optional
            All the labels there will be, if the first call lacks some.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight, classes, True, split_params)

    def _fit(
        self, X: Any, y: Any, weights: Any, classes: Any, warm: bool, split_params: dict[str, Any]
    ) -> Self:
        self.check_training_readiness()
        warm, settings = warm and self.initialized_, checked_settings(self)
        if self.augment is not None and not warm and is_auto(settings.get("downsampling")):
            settings["downsampling"] = 1  # A transform may have been told the sampling rate.
        data = self._read(X, y, weights, self.layout_ if warm else None)
        with self._undone_on_error(), torch_defaults():
            try:
                interrupt = self._run(X, data, settings, classes, warm, split_params)
            except persistence.OtherDefaults as earlier:  # A checkpoint keeps those it began with.
                interrupt = self._run(X, data, settings | earlier.kept, classes, warm, split_params)
        if interrupt:
            raise interrupt
        return self

    def _run(
        self, X: Any, data: Labelled, settings: dict, classes: Any, warm: bool, split_params: dict
    ) -> KeyboardInterrupt | None:
        has_new_callbacks = self._begin(warm)
        if warm:
            self._require_same_model(settings)
        else:
            self.layout_ = self._learn_layout(data.trials, settings)
            self.layout_.warn_of_other_rate(settings["expected_sfreq"])
            self.task_ = self._learn_task(data.select(data.weights > 0), classes)
            self.mean_design_ = self.task_.design(data.y[data.weights > 0]).mean(0, float)
            self._make_recipe(settings)
        fraction = given_or(settings["validation_fraction"], 0.125 * self._wants_validation(data))
        train, valid = self._split(data._replace(weights=self._weigh(data)), fraction, split_params)
        with threads(1):
            if not warm:
                self.cleaner_ = self._learn_cleaner(train)
            train = self._cleaned(train)
            examples = self._examples(train) if warm else self._fit_preparation(train)
            held_out = valid and self._examples(valid._replace(trials=self._cleaned(valid).trials))
            self.plan_ = self._plan(settings, fraction, len(examples))
            if warm:
                self._renew_optimizer()
            else:
                self.initialize()
                self.recipe_.start(self.module_, examples)
            self.recipe_.solve(self.module_, self.preparation_, examples)
        self._expose_settings()
        self._expose(None)
        if self.augment is not None and not self.preparation_.is_differentiable:
            raise ValueError(
                "`augment` needs batches of signals, and this model trains on features or matrices "
                "that are computed once. Add the augmented trials to X instead."
            )
        with threads(self._useful_threads(len(examples))):
            given = unpack_dataset(X)[0], data.y
            interrupt = self._train((examples, held_out), *given, has_new_callbacks)
            if not interrupt:
                self._expose(self.recipe_.components(self.module_, self.preparation_, examples))
        return interrupt

    # The steps of a fit. A classifier or regressor adds `_learn_task` and `_weigh`.

    def _read(self, X: Any, y: Any, weights: Any, layout: Layout | None) -> Labelled:
        X, y = with_labels(X, y, self._task.is_classification)
        trials = self.read_trials(X) if layout else read_trials(X, None, self._recipe.shapes)
        if hint := trials_last_hint(trials.shape, y):
            raise ValueError(hint)
        return Labelled(trials, self._task.read(y, len(trials)), read_weights(weights, len(trials)))

    def _learn_layout(self, trials: Trials, settings: dict[str, Any]) -> Layout:
        if not (as_matrices := self._recipe.takes_as_matrices(trials, settings)):
            require_samples(trials.shape[2], MIN_TIMES, "any model")
            warn_of_swapped_axes(trials)
        return Layout.of(trials, self.sfreq, as_matrices)

    def _begin(self, warm: bool) -> bool:
        """Settle the device, the seed and the callbacks, and tell whether those are new."""
        self.initialized_, self.is_training_, self.history_ = warm, False, copy.copy(self.history_)
        self.requested_ = checked_settings(self)
        self._follow_device()
        if isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            self.seed_ = int(self.random_state.random() * 2**32)
        else:
            self.seed_ = int(np.random.SeedSequence(self.random_state).generate_state(1)[0])
        if warm:
            self.recipe_ = copy.copy(self.recipe_)
            self.recipe_.seed = self.seed_
        check_nested(self.get_params(deep=False), list(self._uniquely_named_callbacks()))
        if are_new := not (warm and "callbacks_" in vars(self)):
            self._initialize_callbacks()
        return are_new

    def _require_same_model(self, settings: dict[str, Any]) -> None:
        if self.sfreq and self.layout_.sfreq not in (None, self.sfreq):
            raise ValueError(
                f"`sfreq` is {self.sfreq:g} Hz, but the network was fitted at "
                f"{self.layout_.sfreq:g} Hz. Resample the trials, or call `fit` with "
                "warm_start=False."
            )
        for name, fitted in vars(self.recipe_.settings).items():
            if settings[name] not in ("auto", fitted):
                raise ValueError(
                    f"`{name}` is {settings[name]!r}, but the fitted network has {fitted!r}. "
                    "Set it back to continue training, or call `fit` with warm_start=False."
                )

    def _make_recipe(self, settings: dict[str, Any]) -> None:
        record, declared = self._recipe.Settings(), settings_of(type(self))
        vars(record).update({n: settings[n] for n, s in declared.items() if s.scope == "model"})
        name = persistence.saved_name(self)
        self.recipe_ = self._recipe(name, record, self.layout_, self.task_, self.seed_)

    def _wants_validation(self, data: Labelled) -> bool:
        ours = dict(self._default_callbacks)
        watched = any(watches_validation(each) for n, each in self.callbacks_ if n not in ours)
        n_groups = len(np.unique(self.recipe_.validation_groups(data.trials)))
        return watched or n_groups >= GROUPS_TO_SPARE_ONE

    def _split(self, data: Labelled, fraction: float, split_params: dict[str, Any]) -> Split:
        if self.train_split:
            return apply_train_split(
                self.train_split,
                data,
                split_params,
                lambda X, y: self._read(X, y, None, self.layout_),
            )
        if split_params:
            raise TypeError(
                f"fit got the unexpected arguments {sorted(split_params)}. Extra arguments go to "
                "`train_split`, which is not set."
            )
        data = data.select(data.weights > 0)
        strata, groups = self.task_.strata(data.y), self.recipe_.validation_groups(data.trials)
        return hold_out(data, fraction, strata, groups, np.random.default_rng(self.seed_))

    def _learn_cleaner(self, train: Labelled) -> Cleaner:
        if not self.layout_.are_signals:
            return Cleaner()
        design, recipe = self.task_.design(train.y), self.recipe_
        sfreq, by_recording = self.layout_.sfreq, recipe.reads_recordings
        return Cleaner.learn(train.trials, design, sfreq, recipe.settings, by_recording)

    def _cleaned(self, data: Labelled) -> Labelled:
        """Treat trials, and let the spoilt ones count for less, if the criterion can weigh them."""
        trials, quality = self.cleaner_.clean(data.trials)
        credit = (quality.trust.mean(1) ** 2 * np.where(quality.doubtful, 0.5, 1)).clip(0.01)
        return Labelled(trials, data.y, data.weights * (credit if can_weigh(self.criterion) else 1))

    def _fit_preparation(self, train: Labelled) -> Examples:
        self.recipe_.resolve(train)
        self.preparation_ = self.recipe_.preparation()
        design = self.task_.design(train.y)
        inputs = self.preparation_.fit_transform(train.trials, design, self.device_)
        self.recipe_.refine(self.preparation_, examples := self._examples(train, inputs))
        return examples

    def _examples(self, data: Labelled, inputs: Inputs | None = None) -> Examples:
        inputs = inputs or self.preparation_.transform(data.trials, self.device_)
        return Examples(inputs, data.y, self._answers(data.y, data.weights))

    def _answers(self, y: NDArray, weights: NDArray) -> TensorInputs:
        weight = torch.tensor(weights / (weights.mean() or 1), dtype=torch.float32)
        target = torch.from_numpy(self.task_.encode(y))
        return TensorInputs({"target": target, "weight": weight}, self.device_)

    def _plan(self, settings: dict[str, Any], fraction: float, n_trials: int) -> Plan:
        advice = self.recipe_.advice(n_trials)
        steps = math.ceil(n_trials / self._batch_size(True, n_trials))
        return Plan(
            fraction,
            given_or(settings["max_epochs"], max(MIN_AUTO_EPOCHS, math.ceil(advice.steps / steps))),
            given_or(settings["lr_schedule"], "constant" if self._schedulers() else "one-cycle"),
            given_or(settings.get("label_smoothing", 0.0), advice.label_smoothing),
        )

    def _expose_settings(self) -> None:
        declared = settings_of(type(self))
        for name, value in (vars(self.recipe_.settings) | vars(self.plan_)).items():
            if name in declared and declared[name].rule.allows("auto"):
                self.__dict__[f"{name}_"] = value
        self.n_features_in_ = self.layout_.shape[0]
        self.sfreq_, self.ch_names_ = self.layout_.sfreq, self.layout_.ch_names
        self.n_channels_, self.n_times_ = self.layout_.n_channels, self.layout_.n_times

    def _expose(self, components: Components | None) -> None:
        for name in Components._fields:
            self.__dict__.pop(f"{name}_", None)
        if components:
            self.__dict__.update({f"{name}_": v for name, v in components._asdict().items()})

    def _useful_threads(self, n_trials: int) -> int:
        values = min(n_trials, self._batch_size(True, n_trials)) * self.n_channels_ * self.n_times_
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
        if self.initialized_ and device != self.device_:
            self.module_.to(device)
            use_generator(self.module_, None)
        self.device_ = device

    # What skorch and scikit-learn call.

    def initialize(self) -> Self:
        """Build a fresh network. Before the first fit this does nothing, as its sizes are unknown."""
        if "preparation_" in vars(self):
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

    # Methods that have a file of their own.

    __post_init__ = parameters.accept
    get_params = parameters.get_params
    set_params = parameters.set_params
    read_trials = prediction.read_like_training
    _prepare = prediction.prepare
    _outputs = prediction.outputs_of
    get_dataset = prediction.get_dataset
    forward_iter = prediction.forward_iter
    score = prediction.score
    adapt = adaptation.adapt
    save_params = persistence.save_params
    load_params = persistence.load_params
    __getstate__ = persistence.get_state
    __setstate__ = persistence.set_state
    __repr__ = BaseEstimator.__repr__

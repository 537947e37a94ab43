"""The base class of the estimators that train a network, which joins ``Estimator`` to skorch.

``NetworkEstimator._learn`` fits the cleaner, the preparation of the inputs and the classical decoders,
builds the network, and hands it to skorch's training loop. The second half of the class overrides
skorch's hooks. The classifier and the regressor in ``base.tasks`` derive from it.
"""

import copy
import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from skorch import NeuralNet
from skorch.callbacks import Callback
from skorch.history import History
from torch import Tensor

from riemattn.backend.concatenation import concatenate_batches
from riemattn.backend.defaults import limit_threads, torch_defaults
from riemattn.backend.devices import resolve_device
from riemattn.backend.generators import borrowed_generator
from riemattn.base.checkpoints import resumed_plan_and_cleaner
from riemattn.base.network_saving import NetworkSaving
from riemattn.classical.decoders import prior_shift
from riemattn.inputs.labels import unpack_dataset
from riemattn.inputs.parts import SavedState
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.rules import real
from riemattn.inputs.settings import Auto, has_settings, off_values, refuse_unknown, settings_of
from riemattn.inputs.training_set import TrainingSet
from riemattn.model.model import Model
from riemattn.model.patterns import with_updated_patterns
from riemattn.model.plan import Plan
from riemattn.model.reading import FitArguments, read_labelled
from riemattn.model.recipe import NetworkRecipe
from riemattn.model.share import with_share
from riemattn.nn.attention import set_uniform_attention
from riemattn.nn.orthogonal import ids_exempt_from_decay
from riemattn.nn.stochastic import use_generator
from riemattn.preparation.base import PreparedTrials
from riemattn.training import loop, settings, skorch_internals
from riemattn.training.batches import LOSS_KEYS, Batch, Batches, Examples, loss_targets
from riemattn.training.callbacks import divergence_error, not_finite_error, standard_callbacks
from riemattn.training.loss import batch_loss, check_criterion_supports_weights
from riemattn.training.nested import (
    DESCRIBED_OBJECTS,
    NESTED_PREFIXES,
    check_nested,
    describe_objects,
    flat_setting_names,
)
from riemattn.training.optimizer import (
    add_optimizer_settings,
    apply_changed_options,
    carry_moments,
    carry_schedule,
    damped_update,
    load_weights,
)
from riemattn.training.own_module import OwnModule, check_same_module
from riemattn.training.protocol import BestEpoch
from riemattn.training.user_callbacks import lr_schedulers
from riemattn.training.validation import (
    Split,
    apply_train_split,
    auto_fraction,
    split_off_validation,
)


@has_settings
class NetworkEstimator(NetworkSaving):
    """Base class of the estimators that keep a network, ``module_``, beside the parts in ``model_``."""

    expected_sfreq: float | None = settings.EXPECTED_SFREQ
    linear_share: Auto[float] = settings.LINEAR_SHARE
    uniform_attention: bool = settings.UNIFORM_ATTENTION
    lr: float = settings.LR
    lr_schedule: str | float = settings.LR_SCHEDULE
    max_epochs: Auto[int] = settings.MAX_EPOCHS
    batch_size: int = settings.BATCH_SIZE
    weight_decay: float = settings.WEIGHT_DECAY
    validation_fraction: Auto[float] = settings.VALIDATION_FRACTION
    restore_best: bool = settings.RESTORE_BEST
    augment: Callable | None = settings.AUGMENT
    optimizer: Callable[..., torch.optim.Optimizer] = settings.OPTIMIZER
    train_split: Callable | None = settings.TRAIN_SPLIT
    callbacks: list | None = settings.CALLBACKS
    warm_start: bool = settings.WARM_START
    random_state: int | np.random.RandomState | np.random.Generator | None = settings.RANDOM_STATE
    device: str | torch.device = settings.DEVICE
    verbose: int = settings.VERBOSE

    _recipe: ClassVar[NetworkRecipe]
    _monitor = "valid_loss"  # The column of the history by which `restore_best` chooses an epoch.
    is_training_ = False
    requested_device_ = None  # The user's `device`, saved here during `_on_resolved_device`.

    if TYPE_CHECKING:
        initialized_: bool = field(init=False)
        module_: torch.nn.Module = field(init=False)
        device_: torch.device = field(init=False)
        history_: History = field(init=False)
        best_: BestEpoch | None = field(init=False)
        callbacks_: list[tuple[str, Callback]] = field(init=False)

    @classmethod
    def from_paper(cls, dataset: str, **overrides: Any) -> Self:
        """Make an estimator with the architecture and the training settings of the model's paper.

        Parameters
        ----------
        dataset : str
            One of the paper's datasets, as listed in the class's description.
        **overrides
            Settings to change or add, such as ``random_state`` or ``device``.

        Returns
        -------
        estimator
            The unfitted estimator.
        """
        return cls(**cls._preset(dataset) | overrides)

    @classmethod
    def _preset(cls, dataset: str) -> dict[str, Any]:
        """Return the paper's settings for ``dataset``, with this package's additions switched off."""
        if not (presets := cls._recipe.presets):
            raise ValueError(
                f"{cls.__name__} has no paper, and so no published settings. Call its constructor."
            )
        if dataset not in presets:
            raise ValueError(
                f"{cls.__name__} has no published settings for {dataset!r}. Choose from: "
                f"{', '.join(presets)}."
            )
        published = {
            name: value for name, value in presets[dataset].items() if name in settings_of(cls)
        }
        return off_values(cls) | published

    def __post_init__(self, **params: object) -> None:
        """Finish the constructor: check the settings' names, and let skorch add its own attributes."""
        self.__dict__.pop(DESCRIBED_OBJECTS, None)
        attributes = dict(vars(self))
        known = [*settings_of(type(self)), DESCRIBED_OBJECTS]
        refuse_unknown(
            flat_setting_names(params, TypeError, self._has_module), known, self, TypeError
        )
        NeuralNet.__init__(self, module=None, criterion=None)
        self.__dict__.update(attributes)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the settings, by name.

        Parameters
        ----------
        deep : bool, default=True
            Whether to add ``described_objects``, which spells out any callbacks, splitter or other
            objects among the settings. It cannot be set.

        Returns
        -------
        dict
            The settings as given, with ``"auto"`` unresolved.
        """
        # A user's subclass may add arguments of its own.
        known = {*settings_of(type(self)), *inspect.signature(type(self).__init__).parameters}
        params = {
            name: value
            for name, value in sorted(vars(self).items())
            if name in known or name.startswith((*NESTED_PREFIXES, "module__"))
        }
        if self.requested_device_ is not None:
            params["device"] = self.requested_device_
        return params | describe_objects(params) if deep else params

    def set_params(self, **params: object) -> Self:
        """Change settings. Except for ``device``, they affect a fitted model only from the next fit on.

        When a callback sets ``lr``, ``weight_decay`` or ``optimizer__*`` during a fit, the change
        applies from the next step on.

        Parameters
        ----------
        **params
            Settings, by name.

        Returns
        -------
        self
            The estimator.
        """
        params.pop(DESCRIBED_OBJECTS, None)
        refuse_unknown(
            flat_setting_names(params, ValueError, self._has_module),
            self.get_params(deep=False),
            self,
            ValueError,
        )
        if self.is_training_:
            self._set_params_while_training(params)
            return self
        self.__dict__.update(params)
        if any(name.startswith(("callbacks", "verbose")) for name in params):
            self.__dict__.pop("callbacks_", None)
        return self

    @torch_defaults()
    def with_share(self, linear_share: float) -> Self:
        """Copy the fitted model with another ``linear_share``, without fitting it again.

        The network and the classical decoders were fitted independently. So the copy predicts as a fit
        with this share and the same seed would, unless validation trials chose the last epoch. See
        :ref:`linear-path`.

        Parameters
        ----------
        linear_share : float
            The weight of the classical decoders: 0 predicts by the network alone, and 1 by the
            decoders alone.

        Returns
        -------
        estimator
            The copy. Its ``patterns_``, and what :meth:`adapt` has learned, follow the new share.
        """
        self.check_is_fitted()
        real(0, 1, "[]").check("linear_share", linear_share)
        copied = copy.deepcopy(self).set_params(linear_share=linear_share)
        with limit_threads(1):
            run_network = copied._network_outputs
            copied._set_model(
                with_share(copied.model_, linear_share, run_network, self.adapt_decoders)
            )
        return copied

    @property
    def _has_module(self) -> bool:
        return "module" in settings_of(type(self))

    # The steps of a fit.

    def _fit(self, call: FitArguments) -> None:
        self.check_training_readiness()
        super()._fit(call)

    def _learn(self, call: FitArguments, plan: Plan, data: TrainingSet) -> None:
        has_new_callbacks = self._begin_run(call.is_warm)
        validation_fraction = auto_fraction(
            self._user_callbacks(), data, self._recipe.reads_recordings
        )
        module = OwnModule.from_params(self.get_params(deep=False))
        if call.is_warm and plan.module is not None:
            check_same_module(
                plan.module.get_state(), module, "Set it back, or fit with warm_start=False."
            )
        plan = replace(plan.resolve_auto(validation_fraction=validation_fraction), module=module)
        train, valid = self._split(call, plan, data)
        # If the new trials weigh less than the earlier ones, only this fraction of the update is kept.
        influence = self.model_.totals.relative_weight(train) if call.is_warm else 1.0
        with limit_threads(1):
            examples = (
                self._continue_warm_fit(plan, train)
                if call.is_warm
                else self._start_fresh_fit(plan, train)
            )
            validation = self.model_.validation_examples(valid, self.device_) if valid else None
        self._check_trainable(examples, is_weighted=np.ptp(data.weights[data.weights > 0]) > 0)
        additions = loop.additions_to_training(
            self.get_params(deep=False),
            self._user_callbacks(),
            settings_of(type(self))["criterion"].default,
        )
        self.model_ = self.model_.with_provenance(
            optimizer=type(self.optimizer_).__name__,
            additions=additions,
            stages=self.model_.provenance.stages_with_call(len(train), self._stage_settings()),
        )
        batch_size = min(len(examples), self._batch_size(len(examples), training=True))
        with limit_threads(
            loop.useful_threads(self.module_, batch_size * math.prod(plan.layout.shape))
        ):
            X_and_y = unpack_dataset(call.X)[0], data.y
            with damped_update(self.module_, influence), self._seeded_global_generator():
                self._train((examples, validation), X_and_y, has_new_callbacks)
            self._set_model(with_updated_patterns(self.model_, examples, self._network_outputs))

    def _stage_settings(self) -> dict[str, object]:
        """Return this call's training settings that the provenance records for a methods section."""
        names = ("lr", "lr_schedule", "weight_decay", "batch_size")
        optimizer = type(self.optimizer_).__name__
        return {name: self.plan_.values[name] for name in names} | {"optimizer": optimizer}

    def _train(
        self,
        examples: tuple[Examples, Examples | None],
        X_and_y: tuple[object, NDArray],
        has_new_callbacks: bool,
    ) -> None:
        """Run the epochs on the training and validation ``examples``. ``X_and_y`` is for the callbacks."""
        self.best_, self.is_training_ = None, True
        self.rng_ = np.random.default_rng(0)  # `on_epoch_begin` seeds it again for each epoch.
        with self._on_resolved_device():
            is_interrupted = loop.run_epochs(self, examples, X_and_y, has_new_callbacks)
        self.is_training_ = False
        if is_interrupted:
            raise loop.TrainingInterrupted

    def _begin_run(self, is_warm: bool) -> bool:
        """Resolve the device and set up the callbacks. Return whether the callbacks were built anew."""
        self.initialized_, self.is_training_ = is_warm, False
        self.history_ = copy.copy(self.history_)
        self._device()
        check_nested(self.get_params(deep=False), skorch_internals.named_callbacks(self))
        has_new_callbacks = not (is_warm and "callbacks_" in vars(self))
        if has_new_callbacks:
            self.initialize_callbacks()
        return has_new_callbacks

    def _split(self, call: FitArguments, plan: Plan, data: TrainingSet) -> Split:
        """Set validation trials aside, by ``train_split`` if it is set, or by ``validation_fraction``."""
        if self.train_split:
            return apply_train_split(
                self.train_split, data, call.split_params, lambda X, y: read_labelled(plan, X, y)
            )
        call.refuse_split_params("Extra arguments go to `train_split`, which is not set.")
        return split_off_validation(data, plan.common.validation_fraction, plan.seed)

    def _start_fresh_fit(self, plan: Plan, train: TrainingSet) -> Examples:
        """Fit the model's other parts, build the network, and return its training examples."""
        # The user's augmentation may assume the sampling rate of X, so do not downsample by default.
        if self.augment is not None:
            plan = plan.resolve_auto(downsampling=1)
        plan, cleaner = resumed_plan_and_cleaner(plan, self.callbacks_, type(self))
        model, examples = Model.learn(self._recipe, plan, train, self.device_, cleaner)
        self._set_model(self._with_schedule(model, len(examples)))
        self.initialize()
        self._recipe.initialize_weights(self.plan_, self.module_, examples)
        return examples

    def _continue_warm_fit(self, plan: Plan, train: TrainingSet) -> Examples:
        """Update the model's other parts, apply the current training settings, and return the examples."""
        model, examples = self.model_.updated(plan, train, self.device_)
        change = prior_shift(self.model_.totals, model.totals, plan.task)
        self._recipe.shift_bias(plan, self.module_, change)
        self._set_model(self._with_schedule(model, len(examples)))
        self._rebuild_optimizer()
        return examples

    def _with_schedule(self, model: Model, n_trials: int) -> Model:
        """Resolve the last ``"auto"`` settings: ``max_epochs``, ``lr_schedule`` and label smoothing."""
        budget = self._recipe.budget(model.plan, n_trials)
        steps_per_epoch = math.ceil(n_trials / self._batch_size(n_trials, training=True))
        plan = model.plan.resolve_auto(
            max_epochs=budget.n_epochs(steps_per_epoch),
            lr_schedule="constant" if lr_schedulers(self.callbacks_) else "one-cycle",
            label_smoothing=budget.label_smoothing,
        )
        return replace(model, plan=plan)

    def _rebuild_optimizer(self) -> None:
        """Rebuild the optimizer with the current settings, and carry over its moments and its schedule."""
        # While `initialized_` is True, skorch would print that it re-initialises the optimizer.
        previous, self.initialized_ = self.optimizer_, False
        with self._on_resolved_device():
            skorch_internals.build_optimizer(self)
        self.initialized_ = True
        carry_moments(previous, self.optimizer_)
        if self.history and (schedulers := lr_schedulers(self.callbacks_)):
            carry_schedule(previous, self.optimizer_, schedulers)

    def _set_params_while_training(self, params: dict[str, object]) -> None:
        """Apply the settings that a callback has changed to the running optimizer and callbacks."""
        loop.check_changeable_during_fit(params)
        before = self._optimizer_groups()
        self.__dict__.update(params)
        after = self._optimizer_groups()
        apply_changed_options(self.optimizer_, before, after)
        self.peak_rates_ = [group["lr"] for group in after]
        for name, callback in self.callbacks_:
            callback.set_params(**self.get_params_for(f"callbacks__{name}"))

    def _optimizer_groups(self) -> list[dict]:
        """Return the parameter groups, with all their options, that the current settings would give."""
        weights = self.get_all_learnable_params()
        (groups,), options = self.get_params_for_optimizer("optimizer", weights)
        return [options | group for group in groups]

    def _batch_size(self, n_rows: int, training: bool) -> int:
        return loop.batch_size(vars(self), n_rows, training)

    @contextmanager
    def _on_resolved_device(self) -> Iterator[None]:
        """Temporarily set ``device`` to the resolved device.

        skorch's methods and callbacks send tensors to ``device``, and would not understand "auto".
        ``get_params``, and so any pickle or clone that a callback makes, still has the user's value.
        """
        before = self.device, self.requested_device_
        self.requested_device_ = self.requested_device_ or self.device
        self.device = str(self.device_)
        try:
            yield
        finally:
            self.device, self.requested_device_ = before

    def _check_trainable(self, examples: Examples, is_weighted: bool) -> None:
        outputs = torch.zeros(2, len(self.task_.names), device=self.device_)
        check_criterion_supports_weights(self.criterion_, examples, outputs, is_weighted)
        if self.augment is not None and not self.preparation_.is_differentiable:
            raise ValueError(
                "`augment` needs batches of signals, and this model trains on features or matrices "
                "that are computed once. Add the augmented trials to X instead."
            )

    def _seeded_global_generator(self) -> AbstractContextManager:
        """Seed torch's global generator within a context, if the network draws from that generator."""
        if not self._recipe.uses_global_generator:
            return nullcontext()
        return borrowed_generator(self.plan_.seed, self.device_)

    def _standard_callbacks(self) -> list[tuple[str, Callback]]:
        return standard_callbacks(self._validation_scores(), self._monitor, self.verbose)

    def _validation_scores(self) -> list[tuple[str, Callback]]:
        return []

    def _user_callbacks(self) -> list[Callback]:
        standard = dict(self._standard_callbacks())
        return [callback for name, callback in self.callbacks_ if name not in standard]

    # The hooks of `Estimator`.

    def _seed(self) -> int:
        if isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            return int(self.random_state.random() * 2**32)
        return int(np.random.SeedSequence(self.random_state).generate_state(1)[0])

    def _device(self) -> torch.device:
        """Resolve the setting ``device``, and move a fitted network there."""
        device = resolve_device(self.device)
        if not self.initialized_:
            self.device_ = device
        elif device != self.device_:
            self.module_.to(device)
            use_generator(self.module_, None)
            self.device_ = device
        return device

    def _network_outputs(self, trials: PreparedTrials, training: bool = False) -> Tensor:
        self._set_training(training)
        size = self._batch_size(len(trials), training=False)
        return concatenate_batches(
            self._recipe.outputs(self.module_, self.infer, trials, size), len(trials)
        )

    def _prepare(self, X: TrialsLike) -> PreparedTrials:
        """Check, clean and prepare trials, unless a callback has passed prepared ones."""
        self.check_is_fitted()
        self._device()
        if isinstance(X, Examples):
            return X.X
        if isinstance(X, Batch):
            return X.prepared
        return X if isinstance(X, PreparedTrials) else super()._prepare(X)

    def _outputs(self, X: TrialsLike) -> Tensor:
        # Call `forward_iter`, because a scoring callback replaces that with cached outputs. They are on
        # the network's device, so the CPU is asked for explicitly.
        outputs = torch.cat(list(self.forward_iter(X, device="cpu"))).detach().double()
        if len(rows := np.flatnonzero(~np.isfinite(outputs.numpy()).all(1))):
            if not all(weight.isfinite().all() for weight in self.module_.parameters()):
                raise divergence_error("the weights are not finite")
            raise not_finite_error(rows)
        return outputs

    def _fitted_attributes(self, model: Model) -> dict[str, object]:
        return super()._fitted_attributes(model) | {"seed_": model.plan.seed}

    def _snapshot(self) -> Callable[[], None]:
        restore_attributes = super()._snapshot()
        if not self.initialized_:
            return restore_attributes
        weights = copy.deepcopy(self.module_.state_dict())
        trainable = [weight.requires_grad for weight in self.module_.parameters()]

        def undo() -> None:
            restore_attributes()
            load_weights(self.module_.to(self.device_).eval(), weights)
            for weight, requires_grad in zip(self.module_.parameters(), trainable, strict=True):
                weight.requires_grad_(requires_grad)

        return undo

    def __sklearn_is_fitted__(self) -> bool:
        return self.initialized_

    # skorch's hooks.

    def initialize(self) -> Self:
        """Build a fresh network. Before the first fit this does nothing, as its sizes are unknown."""
        if "model_" in vars(self):
            self.initialized_, self.history_, self.best_ = False, None, None
            with self._on_resolved_device(), torch_defaults():
                skorch_internals.build_module(self)
                skorch_internals.build_optimizer(self)
            self.initialize_history().initialized_ = True
        return self

    def initialize_module(self) -> Self:
        """Build ``module_`` with the settings that the fit has resolved."""
        with borrowed_generator(self.model_.first_seed, torch.device("cpu")):
            self.module_ = self._recipe.network(self.plan_, self.preparation_)
        if self.plan_.values["uniform_attention"] and not set_uniform_attention(self.module_, True):
            raise ValueError(
                "`uniform_attention` would change nothing, as this network has none of the attention "
                "layers of `riemattn.nn`. Leave it at False."
            )
        return self

    def initialize_criterion(self) -> Self:
        """Build ``criterion_``, and set its label smoothing unless the user gave the criterion its own."""
        options = self.get_params_for("criterion")
        criterion = copy.deepcopy(self.initialized_instance(self.criterion, options))
        if getattr(criterion, "label_smoothing", None) == 0 and "label_smoothing" not in options:
            criterion.label_smoothing = self.plan_.values.get("label_smoothing", 0.0)
        self.criterion_ = criterion.float() if isinstance(criterion, torch.nn.Module) else criterion
        return self

    def initialize_optimizer(self) -> Self:
        """Build ``optimizer_``, and record the module, optimizer and criterion settings for unpickling."""
        params = self.get_params(deep=False).items()
        self.built_with_ = {
            name: value
            for name, value in params
            if name.startswith(("module", "optimizer", "criterion"))
        }
        return super().initialize_optimizer()

    def get_params_for_optimizer(
        self, prefix: str, named_parameters: Iterator
    ) -> tuple[tuple, dict]:
        """Return the optimizer's arguments. ``optimizer__*`` overrides ``lr`` and ``weight_decay``."""
        (groups,), options = super().get_params_for_optimizer(prefix, named_parameters)
        exempt = ids_exempt_from_decay(self.module_)
        add_optimizer_settings(self.optimizer, groups, options, exempt, self.weight_decay)
        return (groups,), options

    def check_data(self, X: object, y: object = None) -> None:
        """Do nothing: ``fit`` has checked the data."""

    def get_default_callbacks(self) -> list[tuple[str, Callback]]:
        """Make the callbacks that every fit has."""
        return self._standard_callbacks()

    def get_split_datasets(self, X: object, y: object = None, **fit_params: object) -> tuple:
        """Return the training and validation examples, which ``fit`` has made."""
        if not (isinstance(X, tuple) and isinstance(X[0], Examples)):
            raise TypeError("`fit_loop` cannot prepare trials. Call `partial_fit` instead.")
        return X

    def get_iterator(self, dataset: Examples, training: bool = False) -> Batches:
        """Return an iterable of batches. During a fit, training batches are shuffled and augmented."""
        size = self._batch_size(len(dataset), training)
        if not (training and self.is_training_):
            return Batches(dataset, size)
        rng = self.rng_ if getattr(self, "iterator_train__shuffle", True) else None
        return Batches(dataset, size, rng, self.augment)

    @torch_defaults()
    def get_dataset(self, X: TrialsLike, y: ArrayLike | None = None) -> Examples:
        """Return a dataset of the network's inputs for X, with ``y`` encoded as the loss expects it."""
        prepared = self._prepare(X)
        if isinstance(X, Examples):
            if X.y is None or torch.is_tensor(X.y):
                return X
            y = X.y
        if y is None:
            return Examples(prepared, None, None)
        labels = self._task.read(y, len(prepared))
        targets = loss_targets(self.task_, labels, np.ones(len(labels)), self.device_)
        return Examples(prepared, torch.from_numpy(self.task_.encode(labels)), targets)

    def on_epoch_begin(self, net: NeuralNet, **kwargs: object) -> None:
        """Seed the shuffling and the network's random layers for this epoch."""
        super().on_epoch_begin(net, **kwargs)
        entropy = self.plan_.seed, len(self.history)
        loop.seed_epoch(
            self.rng_, self.module_, self.device_, entropy, self._recipe.uses_global_generator
        )

    def on_epoch_end(self, net: NeuralNet, **kwargs: object) -> None:
        """Add the epoch to the count that ``describe`` reports."""
        super().on_epoch_end(net, **kwargs)
        self.model_ = replace(self.model_, provenance=self.model_.provenance.plus(n_epochs=1))

    def infer(self, x: dict[str, Tensor], **fit_params: object) -> Tensor:
        """Run the network on a batch.

        For a batch from :meth:`get_iterator` in evaluation mode, the classical decoders' share is added,
        so that validation scores are those of the whole model.
        """
        arguments = {
            name: tensor.to(self.device_, non_blocking=self.device_.type == "cuda")
            for name, tensor in x.items()
            if name not in LOSS_KEYS
        }
        outputs = self._recipe.run(self.plan_, self.module_, arguments)
        if isinstance(x, Batch) and not self.module_.training:
            return self.model_.outputs(x.prepared, outputs)
        return outputs

    def get_loss(
        self,
        y_pred: Tensor,
        y_true: Tensor | NDArray,
        X: Batch | None = None,
        training: bool = False,
    ) -> Tensor:
        """Compute the loss of a batch. If ``X`` is given, its targets and weights replace ``y_true``."""
        if isinstance(self.criterion_, torch.nn.NLLLoss):
            y_pred = y_pred.log_softmax(-1)
        if X is not None:
            return batch_loss(self.criterion_, y_pred, X)
        encoded = y_true if torch.is_tensor(y_true) else torch.tensor(self.task_.encode(y_true))
        return self.criterion_(y_pred, encoded.to(y_pred.device))

    def forward_iter(
        self, X: TrialsLike, training: bool = False, device: str = "cpu"
    ) -> Iterator[Tensor]:
        """Yield the logits or standardised targets (batch_size, n_outputs) of the trials, on ``device``."""
        with torch_defaults():
            prepared = self._prepare(X)
            with torch.inference_mode(not training):
                outputs = self._network_outputs(prepared, training)
                if not training:
                    outputs = self.model_.outputs(prepared, outputs)
        size = self._batch_size(len(prepared), training=False)
        return iter(outputs.to(device, copy=True).split(size))

    def _set_training(self, training: bool = True) -> None:
        skorch_internals.set_training(self, training)

    def trim_for_prediction(self) -> None:
        """Permanently drop everything that only training needs."""
        super().trim_for_prediction()
        self.callbacks, self.callbacks_ = None, []  # skorch would empty the user's own list.
        # skorch also unsets these settings, without which a clone could neither load nor fit.
        kept = {name: vars(self)[name] for name in ("optimizer", "criterion", "iterator_train")}
        NeuralNet.trim_for_prediction(self)
        self.__dict__.update(kept)

    def __setstate__(self, state: SavedState) -> None:
        NetworkEstimator.__init__(self)  # skorch's own attributes are not pickled.
        super().__setstate__(state)

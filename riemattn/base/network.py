"""The shell of an estimator that has a network, joined to skorch by its hooks."""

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
from torch import Tensor

from riemattn.backend.defaults import threads, torch_defaults
from riemattn.backend.devices import resolve_device
from riemattn.backend.gathering import concatenate_batches
from riemattn.backend.generators import borrowed_generator
from riemattn.base.checkpoints import as_run_began
from riemattn.base.network_saving import NetworkSaving
from riemattn.classical.decoders import prior_shift
from riemattn.inputs.labels import unpack_dataset
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.rules import real
from riemattn.inputs.settings import Auto, has_settings, off_values, refuse_unknown, settings_of
from riemattn.inputs.training_set import TrainingSet
from riemattn.model.model import Model
from riemattn.model.patterns import with_patterns_of_call
from riemattn.model.plan import Plan
from riemattn.model.reading import FitArguments, read_labelled
from riemattn.model.recipe import NetworkRecipe
from riemattn.model.share import with_share
from riemattn.nn.attention import set_uniform_attention
from riemattn.nn.orthogonal import exempt_from_decay
from riemattn.nn.stochastic import use_generator
from riemattn.preparation.base import PreparedTrials
from riemattn.training import loop, settings, skorch_internals
from riemattn.training.batches import FOR_THE_LOSS, Batch, Batches, Examples, loss_targets
from riemattn.training.callbacks import divergence_error, not_finite_error, standard_callbacks
from riemattn.training.loss import batch_loss, check_criterion_supports_weights
from riemattn.training.nested import (
    DESCRIPTION,
    PREFIXES,
    check_nested,
    describe_objects,
    flat_setting_names,
)
from riemattn.training.optimizer import (
    carry_moments,
    carry_schedule,
    complete_arguments,
    limited_change,
    load_weights,
    retune,
)
from riemattn.training.own_module import OwnModule, check_same_module
from riemattn.training.protocol import BestEpoch
from riemattn.training.user_callbacks import lr_schedulers
from riemattn.training.validation import Split, apply_train_split, auto_fraction, hold_out


@has_settings
class NetworkEstimator(NetworkSaving):
    """Holds a network, ``module_``, beside the other fitted parts in ``model_``."""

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
    _monitor = "valid_loss"  # What `restore_best` goes by.
    is_training_ = False
    requested_device_ = None  # The user's `device`, while skorch is shown the resolved one.

    if TYPE_CHECKING:
        initialized_: bool = field(init=False)
        module_: torch.nn.Module = field(init=False)
        device_: torch.device = field(init=False)
        history_: Any = field(init=False)
        best_: BestEpoch | None = field(init=False)
        callbacks_: list[tuple[str, Callback]] = field(init=False)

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
        return cls(**cls._preset(dataset) | overrides)

    @classmethod
    def _preset(cls, dataset: str) -> dict[str, Any]:
        """Give a paper's settings, in which every addition of ours is switched off."""
        if not (presets := cls._recipe.presets):
            raise ValueError(
                f"{cls.__name__} has no paper, and so no published settings. Call its constructor."
            )
        if dataset not in presets:
            raise ValueError(
                f"{cls.__name__} has no published settings for {dataset!r}. Choose from: "
                f"{', '.join(presets)}."
            )
        own = {name: value for name, value in presets[dataset].items() if name in settings_of(cls)}
        return off_values(cls) | own

    def __post_init__(self, **params: object) -> None:
        """Finish the constructor: check the names, and let skorch add its own attributes."""
        self.__dict__.pop(DESCRIPTION, None)
        given = dict(vars(self))
        known = [*settings_of(type(self)), DESCRIPTION]
        refuse_unknown(
            flat_setting_names(params, TypeError, self._has_module), known, self, TypeError
        )
        NeuralNet.__init__(self, module=None, criterion=None)
        self.__dict__.update(given)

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
            if name in known or name.startswith((*PREFIXES, "module__"))
        }
        if self.requested_device_ is not None:
            params["device"] = self.requested_device_
        return params | describe_objects(params) if deep else params

    def set_params(self, **params: object) -> Self:
        """Change settings. A fitted model stays as it is until the next fit, but for ``device``.

        From a callback, ``lr``, ``weight_decay`` and ``optimizer__*`` apply from the next step on.

        Parameters
        ----------
        **params
            Settings, by name.

        Returns
        -------
        self
            The estimator.
        """
        params.pop(DESCRIPTION, None)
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
        """Copy the fitted model, with another share for its classical decoders and no further fit.

        The two parts were each fitted alone, so the copy predicts as a fit with this share and the
        same seed would, unless validation trials chose the last epoch. See :ref:`linear-path`.

        Parameters
        ----------
        linear_share : float
            0 gives the network's own answer, and 1 that of the decoders.

        Returns
        -------
        estimator
            The copy. Its ``patterns_``, and what :meth:`adapt` has learned, follow the new share.
        """
        self.check_is_fitted()
        real(0, 1, "[]").check("linear_share", linear_share)
        twin = copy.deepcopy(self).set_params(linear_share=linear_share)
        with threads(1):
            twin._hold(
                with_share(twin.model_, linear_share, twin._network_outputs, self.adapt_decoders)
            )
        return twin

    @property
    def _has_module(self) -> bool:
        return "module" in settings_of(type(self))

    # A fit.

    def _fit(self, call: FitArguments) -> None:
        self.check_training_readiness()
        super()._fit(call)

    def _learn(self, call: FitArguments, plan: Plan, data: TrainingSet) -> None:
        has_new_callbacks = self._begin_run(call.is_warm)
        fraction = auto_fraction(self._users_callbacks(), data, self._recipe.reads_recordings)
        module = OwnModule.among(self.get_params(deep=False))
        if call.is_warm and plan.module is not None:
            check_same_module(
                plan.module.get_state(), module, "Set it back, or fit with warm_start=False."
            )
        plan = replace(plan.resolve_auto(validation_fraction=fraction), module=module)
        train, valid = self._split(call, plan, data)
        influence = self.model_.totals.influence(train) if call.is_warm else 1.0
        with threads(1):
            examples = self._continue(plan, train) if call.is_warm else self._start(plan, train)
            validation = self.model_.validation_examples(valid, self.device_) if valid else None
        self._check_trainable(examples, is_weighted=np.ptp(data.weights[data.weights > 0]) > 0)
        additions = loop.additions_to_training(
            self.get_params(deep=False),
            self._users_callbacks(),
            settings_of(type(self))["criterion"].default,
        )
        self.model_ = self.model_.with_provenance(
            optimizer=type(self.optimizer_).__name__,
            additions=additions,
            stages=self.model_.provenance.stages_with_call(len(train), self._stage_settings()),
        )
        batch_size = min(len(examples), self._batch_size(len(examples), training=True))
        with threads(loop.useful_threads(self.module_, batch_size * math.prod(plan.layout.shape))):
            given = unpack_dataset(call.X)[0], data.y
            with limited_change(self.module_, influence), self._own_randomness():
                self._train((examples, validation), given, has_new_callbacks)
            self._hold(with_patterns_of_call(self.model_, examples, self._network_outputs))

    def _stage_settings(self) -> dict[str, Any]:
        """Give the settings of this call's training that a methods section reports."""
        names = ("lr", "lr_schedule", "weight_decay", "batch_size")
        optimizer = type(self.optimizer_).__name__
        return {name: self.plan_.values[name] for name in names} | {"optimizer": optimizer}

    def _train(
        self,
        examples: tuple[Examples, Examples | None],
        given: tuple[object, NDArray],
        has_new_callbacks: bool,
    ) -> None:
        self.best_, self.is_training_ = None, True
        self.rng_ = np.random.default_rng(0)  # Each epoch seeds it.
        with self._on_resolved_device():
            is_interrupted = loop.run_epochs(self, examples, given, has_new_callbacks)
        self.is_training_ = False
        if is_interrupted:
            raise loop.TrainingInterrupted

    def _begin_run(self, is_warm: bool) -> bool:
        """Settle the device and the callbacks, and tell whether those are new."""
        self.initialized_, self.is_training_ = is_warm, False
        self.history_ = copy.copy(self.history_)
        self._device()
        check_nested(self.get_params(deep=False), skorch_internals.named_callbacks(self))
        has_new_callbacks = not (is_warm and "callbacks_" in vars(self))
        if has_new_callbacks:
            self.initialize_callbacks()
        return has_new_callbacks

    def _split(self, call: FitArguments, plan: Plan, data: TrainingSet) -> Split:
        if self.train_split:
            return apply_train_split(
                self.train_split, data, call.split_params, lambda X, y: read_labelled(plan, X, y)
            )
        call.refuse_split_params("Extra arguments go to `train_split`, which is not set.")
        return hold_out(data, plan.common.validation_fraction, plan.seed)

    def _start(self, plan: Plan, train: TrainingSet) -> Examples:
        """Fit the parts around the network, and build that."""
        if self.augment is not None:  # A transform may have been told the sampling rate.
            plan = plan.resolve_auto(downsampling=1)
        plan, cleaner = as_run_began(plan, self.callbacks_, type(self))
        model, examples = Model.learn(self._recipe, plan, train, self.device_, cleaner)
        self._hold(self._with_schedule(model, len(examples)))
        self.initialize()
        self._recipe.initialize_weights(self.plan_, self.module_, examples)
        return examples

    def _continue(self, plan: Plan, train: TrainingSet) -> Examples:
        """Let the parts around the network learn more, and apply today's settings of training."""
        model, examples = self.model_.updated(plan, train, self.device_)
        change = prior_shift(self.model_.totals, model.totals, plan.task)
        self._recipe.shift_bias(plan, self.module_, change)
        self._hold(self._with_schedule(model, len(examples)))
        self._renew_optimizer()
        return examples

    def _with_schedule(self, model: Model, n_trials: int) -> Model:
        """Make the plan's last choices, which are those of the training schedule."""
        budget = self._recipe.budget(model.plan, n_trials)
        steps_per_epoch = math.ceil(n_trials / self._batch_size(n_trials, training=True))
        plan = model.plan.resolve_auto(
            max_epochs=budget.n_epochs(steps_per_epoch),
            lr_schedule="constant" if lr_schedulers(self.callbacks_) else "one-cycle",
            label_smoothing=budget.label_smoothing,
        )
        return replace(model, plan=plan)

    def _renew_optimizer(self) -> None:
        """Apply the current settings of training, and keep what the optimizer had learned."""
        previous, self.initialized_ = self.optimizer_, False  # Or skorch would announce it.
        with self._on_resolved_device():
            skorch_internals.build_optimizer(self)
        self.initialized_ = True
        carry_moments(previous, self.optimizer_)
        if self.history and (schedulers := lr_schedulers(self.callbacks_)):
            carry_schedule(previous, self.optimizer_, schedulers)

    def _set_params_while_training(self, params: dict[str, object]) -> None:
        loop.check_retunable(params)
        before = self._optimizer_groups()
        self.__dict__.update(params)
        after = self._optimizer_groups()
        retune(self.optimizer_, before, after)
        self.peak_rates_ = [group["lr"] for group in after]
        for name, callback in self.callbacks_:
            callback.set_params(**self.get_params_for(f"callbacks__{name}"))

    def _optimizer_groups(self) -> list[dict]:
        weights = self.get_all_learnable_params()
        (groups,), options = self.get_params_for_optimizer("optimizer", weights)
        return [options | group for group in groups]

    def _batch_size(self, n_rows: int, training: bool) -> int:
        return loop.batch_size(vars(self), n_rows, training)

    @contextmanager
    def _on_resolved_device(self) -> Iterator[None]:
        """Hide "auto" from skorch's methods and from callbacks, which send tensors to ``device``.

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

    def _own_randomness(self) -> AbstractContextManager:
        if not self._recipe.uses_global_generator:
            return nullcontext()
        return borrowed_generator(self.plan_.seed, self.device_)

    def _standard_callbacks(self) -> list[tuple[str, Callback]]:
        return standard_callbacks(self._validation_scores(), self._monitor, self.verbose)

    def _validation_scores(self) -> list[tuple[str, Callback]]:
        return []

    def _users_callbacks(self) -> list[Callback]:
        ours = dict(self._standard_callbacks())
        return [callback for name, callback in self.callbacks_ if name not in ours]

    # What the shared shell asks of a network.

    def _seed(self) -> int:
        if isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            return int(self.random_state.random() * 2**32)
        return int(np.random.SeedSequence(self.random_state).generate_state(1)[0])

    def _device(self) -> torch.device:
        """Resolve the setting, and move a fitted network there."""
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
        """Read, clean and prepare trials, unless a callback passes what is prepared already."""
        self.check_is_fitted()
        self._device()
        if isinstance(X, Examples):
            return X.X
        if isinstance(X, Batch):
            return X.prepared
        return X if isinstance(X, PreparedTrials) else super()._prepare(X)

    def _outputs(self, X: TrialsLike) -> Tensor:
        # A scoring callback replaces forward_iter by a cache, which is on the device.
        outputs = torch.cat(list(self.forward_iter(X, device="cpu"))).detach().double()
        if len(rows := np.flatnonzero(~np.isfinite(outputs.numpy()).all(1))):
            if not all(weight.isfinite().all() for weight in self.module_.parameters()):
                raise divergence_error("the weights are not finite")
            raise not_finite_error(rows)
        return outputs

    def _attributes_of(self, model: Model) -> dict[str, object]:
        return super()._attributes_of(model) | {"seed_": model.plan.seed}

    def _snapshot(self) -> Callable[[], None]:
        restore_attributes = super()._snapshot()
        if not self.initialized_:
            return restore_attributes
        weights = copy.deepcopy(self.module_.state_dict())
        trainable = [weight.requires_grad for weight in self.module_.parameters()]

        def undo() -> None:
            restore_attributes()
            load_weights(self.module_.to(self.device_).eval(), weights)
            for weight, flag in zip(self.module_.parameters(), trainable, strict=True):
                weight.requires_grad_(flag)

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
        """Build ``module_`` by the plan."""
        with borrowed_generator(self.model_.first_seed, torch.device("cpu")):
            self.module_ = self._recipe.network(self.plan_, self.preparation_)
        if self.plan_.values["uniform_attention"] and not set_uniform_attention(self.module_, True):
            raise ValueError(
                "`uniform_attention` would change nothing, as this network has none of the attention "
                "layers of `riemattn.nn`. Leave it at False."
            )
        return self

    def initialize_criterion(self) -> Self:
        """Build ``criterion_``, with our label smoothing unless it was given its own."""
        options = self.get_params_for("criterion")
        criterion = copy.deepcopy(self.initialized_instance(self.criterion, options))
        if getattr(criterion, "label_smoothing", None) == 0 and "label_smoothing" not in options:
            criterion.label_smoothing = self.plan_.values.get("label_smoothing", 0.0)
        self.criterion_ = criterion.float() if isinstance(criterion, torch.nn.Module) else criterion
        return self

    def initialize_optimizer(self) -> Self:
        """Build ``optimizer_``, and note the settings of it, the criterion and the module."""
        given = self.get_params(deep=False).items()
        self.built_with_ = {
            n: v for n, v in given if n.startswith(("module", "optimizer", "criterion"))
        }
        return super().initialize_optimizer()

    def get_params_for_optimizer(
        self, prefix: str, named_parameters: Iterator
    ) -> tuple[tuple, dict]:
        """Add the flat settings to skorch's ``optimizer__*``, which take precedence."""
        (groups,), options = super().get_params_for_optimizer(prefix, named_parameters)
        exempt = exempt_from_decay(self.module_)
        complete_arguments(self.optimizer, groups, options, exempt, self.weight_decay)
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
        """Make the batches of training, which are shuffled and augmented, or of validation."""
        size = self._batch_size(len(dataset), training)
        if not (training and self.is_training_):
            return Batches(dataset, size)
        rng = self.rng_ if getattr(self, "iterator_train__shuffle", True) else None
        return Batches(dataset, size, rng, self.augment)

    @torch_defaults()
    def get_dataset(self, X: TrialsLike, y: ArrayLike | None = None) -> Examples:
        """Prepare trials as the network takes them, with ``y`` coded as the loss takes it."""
        prepared = self._prepare(X)
        if isinstance(X, Examples):
            if X.y is None or torch.is_tensor(X.y):
                return X
            y = X.y
        if y is None:
            return Examples(prepared, None, None)
        labels = self._task.read(y, len(prepared))
        answers = loss_targets(self.task_, labels, np.ones(len(labels)), self.device_)
        return Examples(prepared, torch.from_numpy(self.task_.encode(labels)), answers)

    def on_epoch_begin(self, net: NeuralNet, **kwargs: object) -> None:
        """Seed the epoch."""
        super().on_epoch_begin(net, **kwargs)
        entropy = self.plan_.seed, len(self.history)
        loop.seed_epoch(
            self.rng_, self.module_, self.device_, entropy, self._recipe.uses_global_generator
        )

    def on_epoch_end(self, net: NeuralNet, **kwargs: object) -> None:
        """Count the epoch."""
        super().on_epoch_end(net, **kwargs)
        self.model_ = replace(self.model_, provenance=self.model_.provenance.plus(n_epochs=1))

    def infer(self, x: dict[str, Tensor], **fit_params: object) -> Tensor:
        """Run the network on a batch. Outside training, examples get the decoders' share too."""
        arguments = {
            name: tensor.to(self.device_, non_blocking=self.device_.type == "cuda")
            for name, tensor in x.items()
            if name not in FOR_THE_LOSS
        }
        outputs = self._recipe.run(self.plan_, self.module_, arguments)
        if isinstance(x, Batch) and not self.module_.training:
            return self.model_.outputs(x.prepared, outputs)
        return outputs

    def get_loss(
        self, y_pred: Tensor, y_true: Any, X: Batch | None = None, training: bool = False
    ) -> Tensor:
        """Give the loss of a batch, by the coded targets and weights in ``X`` if there is one."""
        if isinstance(self.criterion_, torch.nn.NLLLoss):
            y_pred = y_pred.log_softmax(-1)
        if X is not None:
            return batch_loss(self.criterion_, y_pred, X)
        coded = y_true if torch.is_tensor(y_true) else torch.tensor(self.task_.encode(y_true))
        return self.criterion_(y_pred, coded.to(y_pred.device))

    def forward_iter(
        self, X: TrialsLike, training: bool = False, device: str = "cpu"
    ) -> Iterator[Tensor]:
        """Yield the logits or coded targets (batch_size, n_outputs) of trials, on some device."""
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
        """Drop all that only training needs, for good."""
        super().trim_for_prediction()
        self.callbacks, self.callbacks_ = None, []  # skorch would empty the user's own list.
        # skorch also unsets these settings, without which a clone could neither load nor fit.
        kept = {name: vars(self)[name] for name in ("optimizer", "criterion", "iterator_train")}
        NeuralNet.trim_for_prediction(self)
        self.__dict__.update(kept)

    def __setstate__(self, state: dict[str, Any]) -> None:
        NetworkEstimator.__init__(self)  # skorch's own attributes are not pickled.
        super().__setstate__(state)

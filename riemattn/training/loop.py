"""The settings that all models share, and the hooks by which skorch's loop follows them."""

import copy
import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from skorch import NeuralNet
from skorch.callbacks import EpochTimer, LRScheduler, PassthroughScoring, PrintLog
from torch import Tensor

from riemattn.inputs import rules, shared_settings
from riemattn.inputs.rules import AUTO, BOOLEAN, CALLABLE, NONE, Rule, instance, integer, real
from riemattn.inputs.settings import Auto, has_settings, refuse_unknown, setting, settings_of
from riemattn.nn.orthogonal import exempt_from_decay
from riemattn.nn.stochastic import use_generator
from riemattn.training.augmentation import augmented
from riemattn.training.batches import Batches, Examples
from riemattn.training.callbacks import DivergenceGuard, EpochBar, KeepBest, Schedule
from riemattn.training.loss import check_weighing, weighted_loss
from riemattn.training.nested import DESCRIPTION, PREFIXES, describe_objects, own_names
from riemattn.training.optimizer import (
    carry_moments,
    carry_schedule,
    complete_arguments,
    retune,
    settle_schedule,
)
from riemattn.training.user_callbacks import catch_up_on_freezing, is_early_stop


@dataclass
class Plan:
    """The settings of training that may be ``"auto"``, as one fit resolves them."""

    validation_fraction: float
    max_epochs: int
    lr_schedule: str | float
    label_smoothing: float = 0.0


@has_settings
class TrainingLoop(NeuralNet):
    """Trains ``module_`` on ``device_`` by ``plan_`` and ``seed_``, from examples that are ready."""

    sfreq: float | None = shared_settings.SFREQ
    expected_sfreq: float | None = setting(
        None,
        rules.POSITIVE | NONE,
        "The sampling rate that the other settings were chosen for. A fit at a rate that differs by "
        "over 3 % warns. ``from_paper`` sets it to the paper's.",
        "training",
        off=None,
    )
    linear_share: Auto[float] = setting(
        "auto",
        real(0, 1, "[]") | AUTO,
        "The share of the output that comes from the classical decoders, which are solved in closed "
        'form; see :ref:`linear-path`. "auto" is most of it with few trials, and less with many.',
        off=0.0,
    )
    remove_drift: bool = shared_settings.REMOVE_DRIFT
    remove_hum: bool = shared_settings.REMOVE_HUM
    repair_channels: bool = shared_settings.REPAIR_CHANNELS
    mute_bursts: bool = shared_settings.MUTE_BURSTS
    lr: float = setting(3e-3, rules.POSITIVE, "The learning rate, at its peak.", "training")
    lr_schedule: str | float = setting(
        "auto",
        rules.one_of("auto", "one-cycle", "constant") | real(0, 1, "(]"),
        'How the rate changes; a number multiplies it after each epoch. "auto" is one cycle, '
        "unless a skorch ``LRScheduler`` is among the callbacks.",
        "training",
    )
    max_epochs: Auto[int] = setting(
        "auto",
        integer(0) | AUTO,
        'Passes over the trials. "auto" spends 200 to 500 steps, by the model, and at least 10 '
        "passes. MAtt, CorAtt and BiMA spend less, down to 6 passes, on under 300 trials or beside "
        "a large ``linear_share``, and more steps on over 1,000.",
        "training",
    )
    batch_size: int = setting(
        32,
        integer(1) | Rule("-1", lambda value: isinstance(value, int) and value == -1),
        "The most trials in a step; -1 for all. The batches of an epoch are evened out.",
        "training",
    )
    weight_decay: float = setting(0.05, real(0), "The optimizer's weight decay.", "training")
    validation_fraction: Auto[float] = setting(
        "auto",
        rules.FRACTION | AUTO,
        'The share of the trials set aside to monitor training. "auto" is none, or an eighth if a '
        "callback such as ``EarlyStopping`` needs some.",
        "training",
    )
    restore_best: bool = setting(
        True,
        BOOLEAN,
        "With validation trials, end with the weights of the best epoch. An ``EarlyStopping`` "
        "decides that by its own ``load_best`` instead.",
        "training",
    )
    augment: Any = setting(
        None,
        CALLABLE | NONE,
        "Called as ``augment(X, y)`` on each training batch of MAtt, CorAtt or BiMA, to return X or "
        "(X, y), as braindecode's transforms do. See :ref:`augmentation`.",
        "session",
        off=None,
    )
    optimizer: Any = setting(torch.optim.AdamW, CALLABLE, "The class of the optimizer.", "session")
    train_split: Any = setting(
        None,
        CALLABLE | NONE | Rule("False", lambda value: value is False),
        "A skorch splitter, such as ``ValidSplit``, to use instead of ``validation_fraction``.",
        "session",
    )
    callbacks: list | None = setting(
        None, instance("list", list) | NONE, "skorch callbacks.", "session"
    )
    warm_start: bool = setting(
        False, BOOLEAN, "Whether ``fit`` continues from the fitted weights.", "session"
    )
    random_state: int | np.random.RandomState | np.random.Generator | None = setting(
        None,
        integer(0) | instance("RandomState", np.random.RandomState, np.random.Generator) | NONE,
        "Seeds every random choice. The global generators are neither read nor changed.",
        "session",
    )
    device: str | torch.device = setting(
        "auto",
        instance("str or torch.device", str, torch.device),
        '"auto" is CUDA where there is one.',
        "session",
    )
    verbose: int = setting(
        0,
        integer(0) | BOOLEAN,
        "1 shows a progress bar, and 2 skorch's table of epochs.",
        "session",
    )

    _monitor = "valid_loss"  # What `restore_best` goes by.
    is_training_ = False

    def __post_init__(self, **params: Any) -> None:
        """Finish the constructor: check the names, and let skorch add its own attributes."""
        self.__dict__.pop(DESCRIPTION, None)
        given = dict(vars(self))
        known = [*settings_of(type(self)), DESCRIPTION]
        refuse_unknown(own_names(params, TypeError), known, self, TypeError)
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
            if name in known or name.startswith(PREFIXES)
        }
        return params | describe_objects(params) if deep else params

    def set_params(self, **params: Any) -> Self:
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
        refuse_unknown(own_names(params, ValueError), self.get_params(deep=False), self, ValueError)
        if self.is_training_:
            self._retune(params)
            return self
        self.__dict__.update(params)
        if any(name.startswith(("callbacks", "verbose")) for name in params):
            self.__dict__.pop("callbacks_", None)
        return self

    def initialize_criterion(self) -> Self:
        """Build ``criterion_``, with our label smoothing unless it was given its own."""
        options = self.get_params_for("criterion")
        criterion = copy.deepcopy(self.initialized_instance(self.criterion, options))
        if getattr(criterion, "label_smoothing", None) == 0 and "label_smoothing" not in options:
            criterion.label_smoothing = self.plan_.label_smoothing
        self.criterion_ = criterion.float() if isinstance(criterion, torch.nn.Module) else criterion
        return self

    def initialize_optimizer(self) -> Self:
        """Build ``optimizer_``, and note the settings that it and the criterion were built with."""
        given = self.get_params(deep=False).items()
        self.built_with_ = {n: v for n, v in given if n.startswith(("optimizer", "criterion"))}
        return super().initialize_optimizer()

    def get_params_for_optimizer(self, prefix: str, named_parameters: Any) -> tuple[Any, dict]:
        """Add the flat settings to skorch's ``optimizer__*``, which take precedence."""
        (groups,), options = super().get_params_for_optimizer(prefix, named_parameters)
        exempt = exempt_from_decay(self.module_)
        complete_arguments(self.optimizer, groups, options, exempt, self.weight_decay)
        return (groups,), options

    def check_data(self, X: Any, y: Any = None) -> None:
        """Do nothing: ``fit`` has checked the data."""

    def get_split_datasets(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Return the training and validation examples, which ``fit`` has made."""
        if not (isinstance(X, tuple) and isinstance(X[0], Examples)):
            raise TypeError("`fit_loop` cannot prepare trials. Call `partial_fit` instead.")
        return X

    def get_iterator(self, dataset: Examples, training: bool = False) -> Batches:
        """Make the batches of training, which are shuffled, or of validation."""
        shuffle = training and self.is_training_ and getattr(self, "iterator_train__shuffle", True)
        size = self._batch_size(training, len(dataset))
        return Batches(dataset, size, self.rng_ if shuffle else None, skips_withheld=training)

    def on_epoch_begin(self, net: Any, **kwargs: Any) -> None:
        """Seed by the epoch's number, so that a resumed run draws what the whole run would have."""
        super().on_epoch_begin(net, **kwargs)
        sequence = np.random.SeedSequence([self.seed_, len(self.history)])
        self.rng_.bit_generator.state = np.random.PCG64(sequence).state
        generator = torch.Generator(self.device_).manual_seed(int(self.rng_.integers(2**63)))
        use_generator(self.module_, generator)

    def run_single_epoch(
        self, iterator: Iterable | None, training: bool, prefix: str, step_fn: Callable, **_: Any
    ) -> None:
        """Run the steps of an epoch. Unless a callback may read them, fetch the losses only once."""
        if iterator is None:
            return
        key, records = f"{prefix}_loss", []
        try:
            for batch in iterator:
                if training and self.augment is not None:
                    batch = augmented(batch[0], self.augment), batch[1]
                self.notify("on_batch_begin", batch=batch, training=training)
                step = step_fn(batch)
                loss = step["loss"].item() if self.callbacks else step["loss"].detach()
                self.history.record_batch(key, loss)
                self.history.record_batch(f"{prefix}_batch_size", len(batch[1]))
                records.append(self.history[-1]["batches"][-1])
                self.notify("on_batch_end", batch=batch, training=training, **step)
        finally:
            if pending := [record for record in records if torch.is_tensor(record[key])]:
                losses = torch.stack([record[key] for record in pending]).tolist()
                for record, loss in zip(pending, losses, strict=True):
                    record[key] = loss
        self.history.record(f"{prefix}_batch_count", len(records))

    def infer(self, x: dict[str, Tensor], **fit_params: Any) -> Tensor:
        """Run the network on a batch."""
        arguments = {
            name: tensor.to(self.device_, non_blocking=self.device_.type == "cuda")
            for name, tensor in x.items()
            if name not in ("target", "weight", "other_target", "share")
        }
        return self.module_(**arguments)

    def get_loss(
        self, y_pred: Tensor, y_true: Any, X: Any = None, training: bool = False
    ) -> Tensor:
        """Give the loss of a batch, by the coded targets and weights in ``X`` if there is one."""
        if isinstance(self.criterion_, torch.nn.NLLLoss):
            y_pred = y_pred.log_softmax(-1)
        if X is None:
            coded = y_true if torch.is_tensor(y_true) else torch.tensor(self.task_.encode(y_true))
            return self.criterion_(y_pred, coded.to(y_pred.device))
        target, weight = (X[name].to(y_pred.device) for name in ("target", "weight"))
        if "share" not in X:
            return weighted_loss(self.criterion_, y_pred, target, weight)
        other, share = (X[name].to(y_pred.device) for name in ("other_target", "share"))
        parts = (target, weight * share), (other, weight * (1 - share))
        return torch.stack([weighted_loss(self.criterion_, y_pred, *part) for part in parts]).sum()

    @property
    def _default_callbacks(self) -> list[tuple[str, Any]]:
        progress = ("epoch_bar", EpochBar()) if self.verbose == 1 else ("print_log", PrintLog())
        return [
            ("epoch_timer", EpochTimer()),
            ("train_loss", PassthroughScoring("train_loss", on_train=True)),
            ("valid_loss", PassthroughScoring("valid_loss")),
            *self._validation_scores(),
            ("schedule", Schedule()),
            ("keep_best", KeepBest(self._monitor)),
            ("divergence_guard", DivergenceGuard()),
            *([progress] if self.verbose else []),
        ]

    def _set_training(self, training: bool = True) -> None:
        if self.module_.training != training:  # skorch would walk every layer in every step.
            super()._set_training(training)

    def _validation_scores(self) -> list[tuple[str, Any]]:
        return []

    def _additions(self) -> tuple[str, ...]:
        """Name what the user has added to training, beside the settings that are saved."""
        ours = dict(self._default_callbacks)
        callbacks = [type(each).__name__ for name, each in self.callbacks_ if name not in ours]
        given = [name for name in ("augment", "train_split") if getattr(self, name)]
        nested = [name for name in self.get_params(deep=False) if "__" in name]
        declared = settings_of(type(self)).get("criterion")
        is_own_loss = declared is not None and self.criterion is not declared.default
        return (*callbacks, *given, *nested, *["criterion"] * is_own_loss)

    def _schedulers(self) -> list[LRScheduler]:
        return [callback for _, callback in self.callbacks_ if isinstance(callback, LRScheduler)]

    def _batch_size(self, training: bool, n_rows: int) -> int:
        name = f"iterator_{'train' if training else 'valid'}__batch_size"
        name = name if name in vars(self) else "batch_size"
        if (size := getattr(self, name)) != -1:
            integer(1).check(name, size)
        return n_rows if size == -1 else size

    def _retune(self, params: dict[str, Any]) -> None:
        """Change settings in the middle of a fit."""
        for name in params.keys() - {"lr", "weight_decay", "restore_best", "verbose"}:
            if not name.startswith("optimizer__") and name.count("__") != 2:
                raise ValueError(
                    f"`{name}` cannot change during a fit. Set it before the next one."
                )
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

    def _check_weighing(self, examples: Examples, n_outputs: int, is_requested: bool) -> None:
        """Object if the trials have unequal weights that the criterion cannot apply."""
        assert examples.answers
        answers = examples.answers.tensors
        if not answers["weight"].eq(1).all():
            target = answers["target"][:2].to(self.device_)
            outputs = torch.zeros(len(target), n_outputs, device=self.device_)
            check_weighing(self.criterion_, outputs, target, is_requested)

    def _renew_optimizer(self) -> None:
        """Apply the current settings of training, and keep what the optimizer had learned."""
        previous, self.initialized_ = self.optimizer_, False
        with self._on_resolved_device():
            self._initialize_criterion()._initialize_optimizer()
        self.initialized_ = True
        carry_moments(previous, self.optimizer_)
        if self.history and (schedulers := self._schedulers()):
            carry_schedule(previous, self.optimizer_, schedulers)

    def _train(
        self, examples: tuple[Examples, Examples | None], X: Any, y: Any, has_new_callbacks: bool
    ) -> KeyboardInterrupt | None:
        """Train, and return the Ctrl-C that cut it short, if one did."""
        self.best_: Any = None
        self.rng_, self.is_training_ = np.random.default_rng(0), True
        epochs_before, interrupt = len(self.history), None
        with self._on_resolved_device():
            self.notify("on_train_begin", X=X, y=y)
            settle_schedule(self.optimizer_, self._schedulers())
            if has_new_callbacks:
                catch_up_on_freezing(self)
            resumed = len(self.history) - epochs_before  # LoadInitState brings its history.
            try:
                self.fit_loop(examples, epochs=self.plan_.max_epochs - resumed)
            except KeyboardInterrupt as signal:
                interrupt = None if is_early_stop(signal) else signal
                if self.history and "train_loss" not in self.history[-1]:
                    self.history.pop()  # The unfinished epoch has no scores.
            if self.history:
                self.notify("on_train_end", X=X, y=y)
        self.is_training_ = False
        self.module_.eval().zero_grad()
        return interrupt

    @contextmanager
    def _on_resolved_device(self) -> Iterator[None]:
        """Hide "auto" from skorch's own methods and callbacks."""
        requested, self.device = self.device, str(self.device_)
        try:
            yield
        finally:
            self.device = requested

"""The settings of training, and the torch objects that are built from them."""

import copy
import inspect
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from skorch.exceptions import NotInitializedError

from riemattn.estimators.devices import resolve_device
from riemattn.estimators.settings import Configurable, setting
from riemattn.inputs.rules import (
    AUTO,
    BOOLEAN,
    CALLABLE,
    FRACTION,
    NONE,
    POSITIVE,
    Rule,
    instance,
    integer,
    one_of,
    real,
)
from riemattn.nn.stochastic import use_generator

# Modules draw their first weights from torch's global generator, which threads share.
_GLOBAL_GENERATOR = threading.Lock()


class Components(Configurable):
    """Builds ``module_``, ``criterion_`` and ``optimizer_``, and can undo a failed change."""

    module_: Any

    sfreq: float | None = setting(
        None,
        POSITIVE | NONE,
        "The sampling rate in Hz. It is read from Epochs when not given.",
        "training",
    )
    lr: float = setting(3e-3, POSITIVE, "The learning rate, at its peak.", "training")
    lr_schedule: str | float = setting(
        "auto",
        one_of("auto", "one-cycle", "constant") | real(0, 1, "(]"),
        'How the rate changes; a number multiplies it after each epoch. "auto" is one cycle, '
        "unless a skorch ``LRScheduler`` is among the callbacks.",
        "training",
    )
    max_epochs: int | str = setting(
        "auto",
        integer(0) | AUTO,
        'Passes over the trials. "auto" spends 200 to 500 steps, by the model, and at least 10 '
        "passes.",
        "training",
    )
    batch_size: int = setting(
        32,
        integer(1) | Rule("-1", lambda value: isinstance(value, int) and value == -1),
        "The most trials in a step; -1 for all. The batches of an epoch are evened out.",
        "training",
    )
    weight_decay: float = setting(0.05, real(0), "The optimizer's weight decay.", "training")
    validation_fraction: float | str = setting(
        "auto",
        FRACTION | AUTO,
        'The share of the trials set aside to monitor training. "auto" is none, or an eighth if a '
        "callback such as ``EarlyStopping`` needs some.",
        "training",
    )
    restore_best: bool = setting(
        True, BOOLEAN, "With validation trials, end with the weights of the best epoch.", "training"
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
    random_state: Any = setting(
        None,
        integer(0) | instance("RandomState", np.random.RandomState, np.random.Generator) | NONE,
        "Seeds every random choice. The global generators are neither read nor changed.",
        "session",
    )
    device: Any = setting(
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

    def initialize(self) -> Self:
        """Build a fresh network. Before the first fit this does nothing, as its sizes are unknown.

        Returns
        -------
        self
            The estimator.
        """
        if "layout_" not in vars(self):
            return self
        self.initialized_, self.history_, self.best_ = False, None, None
        with self._on_resolved_device():
            self._initialize_module()._initialize_criterion()._initialize_optimizer()
        self.initialize_history()
        self.initialized_ = True
        return self

    def initialize_module(self) -> Self:
        """Build ``module_`` from the resolved settings."""
        with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed_)
            self.module_ = self._build_module().float()
        return self

    def initialize_criterion(self) -> Self:
        """Build ``criterion_``, which gives one loss a trial so that trials can be weighted."""
        options = self.get_params_for("criterion")
        criterion = copy.deepcopy(self.initialized_instance(self.criterion, options))
        if hasattr(criterion, "reduction"):
            criterion.reduction = "none"
        if getattr(criterion, "label_smoothing", None) == 0 and "label_smoothing" not in options:
            criterion.label_smoothing = self.settings_["label_smoothing"]
        self.criterion_ = criterion
        return self

    def initialize_optimizer(self) -> Self:
        """Build ``optimizer_``, and note the settings that it and the criterion were built with."""
        self.built_with_ = {
            name: value
            for name, value in self.get_params().items()
            if name.startswith(("optimizer", "criterion"))
        }
        return super().initialize_optimizer()

    def get_params_for_optimizer(self, prefix: str, named_parameters: Any) -> tuple[Any, dict]:
        """Add the flat settings to skorch's ``optimizer__*``, which take precedence."""
        named_parameters = list(named_parameters)
        (groups,), options = super().get_params_for_optimizer(prefix, named_parameters)
        accepted = inspect.signature(self.optimizer).parameters
        if "weight_decay" in accepted:
            options.setdefault("weight_decay", self.settings_["weight_decay"])
        if self.optimizer in (torch.optim.Adam, torch.optim.AdamW) and "foreach" not in options:
            options.setdefault("fused", True)
        # Decay would shrink what is orthonormalised anyway, and so inflate its steps.
        exempt = {id(weight) for name, weight in named_parameters if name.endswith("unnormalised")}
        if exempt and "weight_decay" in accepted:
            free = [weight for weight in groups[-1]["params"] if id(weight) in exempt]
            groups[-1]["params"] = [
                weight for weight in groups[-1]["params"] if id(weight) not in exempt
            ]
            groups.append({"params": free, "weight_decay": 0.0})
        return (groups,), options

    def check_is_fitted(self, *args: Any, **kwargs: Any) -> None:
        """Raise an error unless the estimator was fitted or loaded."""
        if not self.initialized_:
            raise NotInitializedError(
                f"This {type(self).__name__} is not fitted yet. Call `fit` or `load_params` first."
            )

    def __sklearn_is_fitted__(self) -> bool:
        return self.initialized_

    def _build_module(self) -> torch.nn.Module:
        """Make the network from ``layout_``, ``settings_`` and the shapes in ``statistics_``."""
        raise NotImplementedError

    def _set_up_session(self) -> None:
        self._follow_device()
        if isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            self.seed_ = int(self.random_state.random() * 2**32)
        else:
            self.seed_ = int(np.random.SeedSequence(self.random_state).generate_state(1)[0])
        if "callbacks_" not in vars(self):
            self._initialize_callbacks()

    def _seed_epoch(self) -> None:
        """Seed by the epoch's number, so that a resumed run draws what the whole run would have."""
        sequence = np.random.SeedSequence([self.seed_, len(self.history)])
        self.rng_.bit_generator.state = np.random.PCG64(sequence).state
        generator = torch.Generator(self.device_).manual_seed(int(self.rng_.integers(2**63)))
        use_generator(self.module_, generator)

    def _follow_device(self) -> None:
        device = resolve_device(self.device)
        if self.initialized_ and device != self.device_:
            self.module_.to(device)
            use_generator(self.module_, None)
        self.device_: torch.device = device

    def _renew_optimizer(self) -> None:
        """Apply the current settings of training, and keep the optimizer's moments if it can."""
        previous, self.initialized_ = self.optimizer_, False
        with self._on_resolved_device():
            self._initialize_criterion()._initialize_optimizer()
        self.initialized_ = True
        if type(previous) is type(self.optimizer_):
            for weight, state in previous.state.items():
                self.optimizer_.state[weight] = {
                    name: value.to(weight.device, copy=True)
                    if torch.is_tensor(value)
                    else copy.deepcopy(value)
                    for name, value in state.items()
                }

    def _expose_settings(self) -> None:
        for name, value in self.settings_.items():
            if self._settings[name].rule.allows("auto"):
                self.__dict__[f"{name}_"] = value
        self.sfreq_, self.ch_names_ = self.layout_.sfreq, self.layout_.ch_names
        self.n_channels_, self.n_times_ = self.layout_.n_channels, self.layout_.n_times

    def _forget(self) -> None:
        self.initialized_ = False
        self.__dict__.pop("callbacks_", None)

    @contextmanager
    def _on_resolved_device(self) -> Iterator[None]:
        """Hide "auto" from skorch's own methods and callbacks."""
        requested, self.device = self.device, str(self.device_)
        try:
            yield
        finally:
            self.device = requested

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        attributes = dict(vars(self))
        weights = copy.deepcopy(self.module_.state_dict()) if self.initialized_ else None
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(attributes)
            if weights is not None:
                self.module_.to(self.device_).load_state_dict(weights)
            raise

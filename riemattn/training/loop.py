"""One run of skorch's training loop, on examples that are ready."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.typing import NDArray
from skorch import NeuralNet

from riemattn.backend.generators import reseed
from riemattn.inputs.rules import integer
from riemattn.inputs.settings import settings_of
from riemattn.nn.stochastic import use_generator
from riemattn.training import skorch_internals
from riemattn.training.batches import Examples
from riemattn.training.optimizer import carry_moments, carry_schedule, retune, settle_schedule
from riemattn.training.user_callbacks import catch_up_on_freezing, is_early_stop, schedulers_of

# Measured: with fewer values in a batch and fewer weights, a second thread gains little.
VALUES_FOR_THREADS = 2**20
WEIGHTS_FOR_THREADS = 2**20
_RETUNABLE = ("lr", "weight_decay", "restore_best", "verbose")


class TrainingInterrupted(KeyboardInterrupt):
    """Ctrl-C cut the training short, and the estimator holds what it had learned by then."""


def run_epochs(
    net: NeuralNet,
    examples: tuple[Examples, Examples | None],
    given: tuple[object, NDArray],
    has_new_callbacks: bool,
) -> None:
    """Do as skorch's ``partial_fit``, which would hide a Ctrl-C and not count resumed epochs.

    Parameters
    ----------
    net : estimator
        With its network and optimizer built.
    examples : tuple
        For training, and for validation if any.
    given : tuple
        ``X`` and ``y``, for the callbacks.
    has_new_callbacks : bool
        Whether they have missed the earlier epochs.
    """
    net.best_, net.is_training_ = None, True
    net.rng_ = np.random.default_rng(0)  # Each epoch seeds it.
    (X, y), epochs_before, is_interrupted = given, len(net.history), False
    with on_resolved_device(net):
        net.notify("on_train_begin", X=X, y=y)
        settle_schedule(net.optimizer_, schedulers_of(net))
        if has_new_callbacks:
            catch_up_on_freezing(net)
        resumed = len(net.history) - epochs_before  # LoadInitState brings its history.
        try:
            net.fit_loop(examples, epochs=net.max_epochs_ - resumed)
        except KeyboardInterrupt as signal:
            is_interrupted = not is_early_stop(signal)
            if net.history and "train_loss" not in net.history[-1]:
                net.history.pop()  # The unfinished epoch has no scores.
        if net.history:
            net.notify("on_train_end", X=X, y=y)
    net.is_training_ = False
    net.module_.eval().zero_grad()
    if is_interrupted:
        raise TrainingInterrupted


def seed_epoch(net: NeuralNet, has_global_generator: bool) -> None:
    """Seed by the epoch's number, so that a resumed run draws what the whole run would have."""
    sequence = np.random.SeedSequence([net.seed_, len(net.history)])
    net.rng_.bit_generator.state = np.random.PCG64(sequence).state
    generator = torch.Generator(net.device_).manual_seed(int(net.rng_.integers(2**63)))
    use_generator(net.module_, generator)
    if has_global_generator:
        reseed(int(net.rng_.integers(2**63)), net.device_)


def batch_size(net: NeuralNet, n_rows: int, training: bool) -> int:
    """Give the most trials in a batch of training, or of validation and prediction."""
    name = f"iterator_{'train' if training else 'valid'}__batch_size"
    name = name if name in vars(net) else "batch_size"
    if (size := getattr(net, name)) != -1:
        integer(1).check(name, size)
    return n_rows if size == -1 else size


def useful_threads(net: NeuralNet, n_trials: int) -> int:
    """Count the threads that speed up a step."""
    values = min(n_trials, batch_size(net, n_trials, training=True)) * math.prod(net.layout_.shape)
    weights = sum(weight.numel() for weight in net.module_.parameters())
    is_heavy = values >= VALUES_FOR_THREADS or weights >= WEIGHTS_FOR_THREADS
    return torch.get_num_threads() if is_heavy else 1


def renew_optimizer(net: NeuralNet) -> None:
    """Apply the current settings of training, and keep what the optimizer had learned."""
    previous, net.initialized_ = net.optimizer_, False  # Or skorch would announce it.
    with on_resolved_device(net):
        skorch_internals.build_optimizer(net)
    net.initialized_ = True
    carry_moments(previous, net.optimizer_)
    if net.history and (schedulers := schedulers_of(net)):
        carry_schedule(previous, net.optimizer_, schedulers)


def change_while_training(net: NeuralNet, params: dict[str, object]) -> None:
    """Change settings from a callback."""
    for name in params:
        if name not in _RETUNABLE and not name.startswith("optimizer__") and name.count("__") != 2:
            raise ValueError(f"`{name}` cannot change during a fit. Set it before the next one.")
    before = _optimizer_groups(net)
    vars(net).update(params)
    after = _optimizer_groups(net)
    retune(net.optimizer_, before, after)
    net.peak_rates_ = [group["lr"] for group in after]
    for name, callback in net.callbacks_:
        callback.set_params(**net.get_params_for(f"callbacks__{name}"))


def additions_to_training(net: NeuralNet, callbacks: list[object]) -> tuple[str, ...]:
    """Name the user's callbacks, and all else that changes training but is no saved setting."""
    names = [type(callback).__name__ for callback in callbacks]
    names += [name for name in ("augment", "train_split") if getattr(net, name)]
    names += [
        name for name in net.get_params(deep=False) if "__" in name and "module__" not in name
    ]
    declared = settings_of(type(net)).get("criterion")
    if declared is not None and net.criterion is not declared.default:
        names.append("criterion")
    return tuple(names)


@contextmanager
def on_resolved_device(net: NeuralNet) -> Iterator[None]:
    """Hide "auto" from skorch's own methods and callbacks."""
    requested, net.device = net.device, str(net.device_)
    try:
        yield
    finally:
        net.device = requested


def _optimizer_groups(net: NeuralNet) -> list[dict]:
    weights = net.get_all_learnable_params()
    (groups,), options = net.get_params_for_optimizer("optimizer", weights)
    return [options | group for group in groups]

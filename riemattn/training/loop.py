"""One run of skorch's training loop, on examples that are ready."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.backend.generators import reseed
from riemattn.inputs.rules import integer
from riemattn.nn.stochastic import use_generator
from riemattn.training.batches import Examples
from riemattn.training.optimizer import settle_schedule
from riemattn.training.protocol import TrainingNet
from riemattn.training.user_callbacks import catch_up_on_freezing, is_early_stop, lr_schedulers

# Measured: with fewer values in a batch and fewer weights, a second thread gains little.
VALUES_FOR_THREADS = 2**20
WEIGHTS_FOR_THREADS = 2**20
_RETUNABLE = ("lr", "weight_decay", "restore_best", "verbose")


class TrainingInterrupted(KeyboardInterrupt):
    """Ctrl-C cut the training short, and the estimator holds what it had learned by then."""


def run_epochs(
    net: TrainingNet,
    examples: tuple[Examples, Examples | None],
    given: tuple[object, NDArray],
    has_new_callbacks: bool,
) -> bool:
    """Do as skorch's ``partial_fit``, which would hide a Ctrl-C and not count resumed epochs.

    Parameters
    ----------
    net : TrainingNet
        With its network and optimizer built.
    examples : tuple
        For training, and for validation if any.
    given : tuple
        ``X`` and ``y``, for the callbacks.
    has_new_callbacks : bool
        Whether they have missed the earlier epochs.

    Returns
    -------
    bool
        Whether Ctrl-C ended the run.
    """
    (X, y), epochs_before, is_interrupted = given, len(net.history), False
    net.notify("on_train_begin", X=X, y=y)
    settle_schedule(net.optimizer_, lr_schedulers(net.callbacks_))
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
    net.module_.eval().zero_grad()
    return is_interrupted


def seed_epoch(
    rng: np.random.Generator,
    network: torch.nn.Module,
    device: torch.device,
    entropy: tuple[int, int],
    has_global_generator: bool,
) -> None:
    """Seed the shuffling and the network's random layers, from the fit's seed and the epoch's number.

    A resumed run then draws what the whole run would have.
    """
    rng.bit_generator.state = np.random.PCG64(np.random.SeedSequence(entropy)).state
    use_generator(network, torch.Generator(device).manual_seed(int(rng.integers(2**63))))
    if has_global_generator:
        reseed(int(rng.integers(2**63)), device)


def batch_size(params: Mapping[str, Any], n_rows: int, training: bool) -> int:
    """Give the most trials in a batch of training, or of validation and prediction."""
    name = f"iterator_{'train' if training else 'valid'}__batch_size"
    name = name if name in params else "batch_size"
    if (size := params[name]) != -1:
        integer(1).check(name, size)
    return n_rows if size == -1 else size


def useful_threads(network: torch.nn.Module, values_in_batch: int) -> int:
    """Count the threads that speed up a step."""
    weights = sum(weight.numel() for weight in network.parameters())
    is_heavy = values_in_batch >= VALUES_FOR_THREADS or weights >= WEIGHTS_FOR_THREADS
    return torch.get_num_threads() if is_heavy else 1


def check_retunable(names: Iterable[str]) -> None:
    """Refuse the settings that a callback cannot change during a fit."""
    for name in names:
        if name not in _RETUNABLE and not name.startswith("optimizer__") and name.count("__") != 2:
            raise ValueError(f"`{name}` cannot change during a fit. Set it before the next one.")


def additions_to_training(
    params: Mapping[str, Any], callbacks: list[object], default_criterion: object
) -> tuple[str, ...]:
    """Name the user's callbacks, and all else that changes training but is no saved setting."""
    names = [type(callback).__name__ for callback in callbacks]
    names += [name for name in ("augment", "train_split") if params[name]]
    names += [name for name in params if "__" in name and "module__" not in name]
    if params["criterion"] is not default_criterion:
        names.append("criterion")
    return tuple(names)

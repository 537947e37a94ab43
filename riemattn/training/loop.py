"""Run skorch's training loop on prepared examples, and settle the details of a run.

The details are each epoch's seed, the batch size, the number of threads and which settings may change
during training. ``NetworkEstimator`` calls all of these functions.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.backend.generators import reseed
from riemattn.inputs.rules import integer
from riemattn.nn.stochastic import use_generator
from riemattn.training.batches import Examples
from riemattn.training.optimizer import restore_reached_rates
from riemattn.training.protocol import TrainingNet
from riemattn.training.user_callbacks import catch_up_on_freezing, is_early_stop, lr_schedulers

# In our measurements a second thread gains little unless the values in a batch, or the network's
# weights, number at least this many.
VALUES_FOR_THREADS = 2**20
WEIGHTS_FOR_THREADS = 2**20
_CHANGEABLE_DURING_FIT = ("lr", "weight_decay", "restore_best", "verbose")


class TrainingInterrupted(KeyboardInterrupt):
    """Raised when Ctrl-C stops training. The estimator keeps what it had learned by then."""


def run_epochs(
    net: TrainingNet,
    examples: tuple[Examples, Examples | None],
    fit_data: tuple[object, NDArray],
    has_new_callbacks: bool,
) -> bool:
    """Train for ``net.max_epochs_`` epochs, and report whether Ctrl-C ended the run.

    This replaces skorch's ``partial_fit``, which would swallow a Ctrl-C, and would not subtract the
    epochs that a loaded checkpoint has already run.

    Parameters
    ----------
    net : TrainingNet
        The estimator, with its network and optimizer built.
    examples : tuple
        The training examples, and the validation examples or None.
    fit_data : tuple
        ``X`` and ``y``, which are only passed on to the callbacks.
    has_new_callbacks : bool
        Whether the callbacks were initialised for this run, and so missed any earlier epochs.

    Returns
    -------
    bool
        True after Ctrl-C. False after the last epoch, or after an ``EarlyStopping``.
    """
    X, y = fit_data
    epochs_before = len(net.history)
    is_interrupted = False
    net.notify("on_train_begin", X=X, y=y)
    restore_reached_rates(net.optimizer_, lr_schedulers(net.callbacks_))
    if has_new_callbacks:
        catch_up_on_freezing(net)
    n_resumed = len(net.history) - epochs_before  # LoadInitState loads a checkpoint's history.
    try:
        net.fit_loop(examples, epochs=net.max_epochs_ - n_resumed)
    except KeyboardInterrupt as interrupt:
        is_interrupted = not is_early_stop(interrupt)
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
    """Seed the shuffling and the network's random layers for one epoch.

    Seeding each epoch afresh lets a resumed run draw the same numbers as an uninterrupted one.

    Parameters
    ----------
    rng : numpy.random.Generator
        The generator that shuffles the trials. It is reseeded in place.
    network : torch.nn.Module
        Its layers from ``nn.stochastic`` get a new generator on ``device``.
    device : torch.device
        Where the network is.
    entropy : tuple of int
        The fit's seed and the epoch's number.
    has_global_generator : bool
        Whether the network may draw from torch's global generator, which is then seeded too.
    """
    rng.bit_generator.state = np.random.PCG64(np.random.SeedSequence(entropy)).state
    use_generator(network, torch.Generator(device).manual_seed(int(rng.integers(2**63))))
    if has_global_generator:
        reseed(int(rng.integers(2**63)), device)


def batch_size(params: Mapping[str, Any], n_rows: int, training: bool) -> int:
    """Return the largest number of trials in a batch, for training or else for evaluation.

    As in skorch, ``iterator_train__batch_size`` and ``iterator_valid__batch_size`` among the settings
    ``params`` take precedence over ``batch_size``, and -1 means all ``n_rows`` trials.
    """
    name = f"iterator_{'train' if training else 'valid'}__batch_size"
    name = name if name in params else "batch_size"
    if (size := params[name]) != -1:
        integer(1).check(name, size)
    return n_rows if size == -1 else size


def useful_threads(network: torch.nn.Module, values_in_batch: int) -> int:
    """Return the number of threads to train with: torch's current number, or 1 if a step is small."""
    n_weights = sum(weight.numel() for weight in network.parameters())
    is_heavy = values_in_batch >= VALUES_FOR_THREADS or n_weights >= WEIGHTS_FOR_THREADS
    return torch.get_num_threads() if is_heavy else 1


def check_changeable_during_fit(names: Iterable[str]) -> None:
    """Raise an error if a callback tries to change a setting that is fixed during a fit.

    Besides a few flat settings, ``optimizer__*`` and names of the form ``callbacks__name__argument``
    may change.
    """
    for name in names:
        if (
            name not in _CHANGEABLE_DURING_FIT
            and not name.startswith("optimizer__")
            and name.count("__") != 2
        ):
            raise ValueError(f"`{name}` cannot change during a fit. Set it before the next one.")


def additions_to_training(
    params: Mapping[str, object], callbacks: list[object], default_criterion: object
) -> tuple[str, ...]:
    """List what the user has added to training that a saved model's settings do not record.

    The list has the class names of the user's ``callbacks``, and the names of any ``augment``,
    ``train_split``, nested skorch settings and non-default ``criterion``. ``describe`` reports it.
    """
    names = [type(callback).__name__ for callback in callbacks]
    names += [name for name in ("augment", "train_split") if params[name]]
    names += [name for name in params if "__" in name and "module__" not in name]
    if params["criterion"] is not default_criterion:
        names.append("criterion")
    return tuple(names)

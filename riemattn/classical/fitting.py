"""Solve for the ridge regression that stands beside a network."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.classical.decoders import ClassicalPath
from riemattn.classical.linear_path import LinearPath
from riemattn.classical.ridge import Stream, solve_ridge
from riemattn.classical.solving import solve_classical
from riemattn.inputs.tasks import Task

# Between so many training trials "auto" hands over to the network.
FEW_TRIALS, MANY_TRIALS = 1000, 4000
MAX_TRIALS_A_SOLUTION = 1024
MAX_VALUES_A_SOLUTION = 2**25


def auto_share(full: float, n_trials: int) -> float:
    """Give the linear path's share of the output, which fades as the trials become many."""
    return float(np.interp(n_trials, [FEW_TRIALS, MANY_TRIALS], [full, 0]))


def solve_path(
    path: LinearPath,
    streams_of: Callable[[dict[str, Tensor]], list[Stream]],
    train: Any,
    task: Task,
    seed: int,
) -> None:
    """Average into a path the solutions for some examples, whose batches give ``streams_of``."""
    for batch, design, weights in _parts(train, task, len(path.weight), seed):
        solution = solve_ridge(streams_of(batch), design, weights, task.is_classification)
        path.absorb(torch.from_numpy(solution.weight), torch.from_numpy(solution.bias), len(design))


def solve_classical_path(path: ClassicalPath, train: Any, task: Task, seed: int) -> float:
    """Do the same for a path that reads the signals, and give how far it rests on phase locking."""
    device, n_values = path.weight.device, train.X.batch(np.arange(1))["trials"].numel()
    path, locking = path.cpu(), []
    for batch, design, weights in _parts(train, task, max(len(path.weight), n_values), seed):
        solution, share = solve_classical(
            path, batch["trials"], design, weights, task.is_classification
        )
        path.absorb(torch.from_numpy(solution.weight), torch.from_numpy(solution.bias), len(design))
        locking.append(share)
    path.to(device)
    return float(np.mean(locking))


def _parts(
    train: Any, task: Task, n_values: int, seed: int
) -> Iterator[tuple[dict[str, Tensor], NDArray, NDArray]]:
    """Deal the examples into batches on the CPU that fit in memory, each with design and weights."""
    most = min(MAX_TRIALS_A_SOLUTION, max(64, MAX_VALUES_A_SOLUTION // n_values))
    # At random, as a stride could fall in step with the labels; sorted, for the folds.
    order = np.random.default_rng(seed).permutation(len(train))
    for rows in map(np.sort, np.array_split(order, math.ceil(len(train) / most))):
        batch, y = train.batch(rows)
        batch = {name: tensor.cpu() for name, tensor in batch.items()}
        yield batch, task.design(y).astype(float), batch["weight"].double().numpy()

"""Solve for the ridge regression that stands beside a network."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from riemattn.closed_form.ridge import Stream, solve_ridge
from riemattn.inputs.tasks import Task
from riemattn.nn.linear_path import LinearPath

# Between so many training trials "auto" hands over to the network.
FEW_TRIALS, MANY_TRIALS = 1000, 4000
MAX_TRIALS_A_SOLUTION = 1024
MAX_VALUES_A_SOLUTION = 2**24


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
    most = min(MAX_TRIALS_A_SOLUTION, max(64, MAX_VALUES_A_SOLUTION // len(path.weight)))
    # At random, as a stride could fall in step with the labels; sorted, for the folds.
    order = np.random.default_rng(seed).permutation(len(train))
    for rows in map(np.sort, np.array_split(order, math.ceil(len(train) / most))):
        batch, y = train.batch(rows)
        batch = {name: tensor.cpu() for name, tensor in batch.items()}
        design, weights = task.design(y).astype(float), batch["weight"].double().numpy()
        weight, bias = solve_ridge(streams_of(batch), design, weights, task.is_classification)
        path.absorb(torch.from_numpy(weight), torch.from_numpy(bias), len(rows))

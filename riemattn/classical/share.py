"""How MAtt, CorAtt and BiMA share their output with the classical decoders, by the data they have."""

from typing import Any

import numpy as np

from riemattn.classical.fitting import solve_classical_path
from riemattn.inputs.settings import given_or, is_auto

# A network needs trials for each channel and class. As these grow, this much is left to the path.
TRIALS_A_CHANNEL_AND_CLASS, LEFT_TO_THE_PATH = (4, 24, 96), (1.0, 0.75, 0.0)
LOCKED_SHARE = 0.95  # For a fixed waveform in Gaussian noise a linear decoder is the best there is.
FULL_TRAINING_TRIALS, MANY_TRIALS = 300, 1000
LEAST_TRAINING = 0.1

SHARE_DOC = (
    "The share of the output that comes from classical decoders, solved in closed form; see "
    ':ref:`linear-path`. "auto" is most of it with few trials, and none with many.'
)


def left_to_the_path(recipe: Any, n_trials: int) -> float:
    """Give how much of its full share the path keeps, from 1 with few trials to 0 with many."""
    amount = n_trials / recipe.layout.n_channels / max(2, len(recipe.task.names))
    return float(np.interp(np.log(amount), np.log(TRIALS_A_CHANNEL_AND_CLASS), LEFT_TO_THE_PATH))


def resolve_share(recipe: Any, n_trials: int) -> None:
    """Do without the path if there are many trials. Otherwise its share waits for its evidence."""
    if not left_to_the_path(recipe, n_trials):
        recipe.settings.linear_share = given_or(recipe.settings.linear_share, 0.0)


def scaled_steps(recipe: Any, steps: int, n_trials: int) -> int:
    """Train less where the path does most of the work, and more on many trials."""
    if recipe.settings.linear_share and n_trials < FULL_TRAINING_TRIALS:
        return round(steps * max(LEAST_TRAINING, n_trials / FULL_TRAINING_TRIALS))
    return round(steps * max(1, n_trials / MANY_TRIALS) ** 0.5)


def share_so_far(recipe: Any) -> float:
    """Give the share to build a network with."""
    return given_or(recipe.settings.linear_share, 1.0)


def solve_and_share(
    recipe: Any, path: Any, train: Any, unlocked: float, locked: float = LOCKED_SHARE
) -> None:
    """Solve a network's path, and settle its share, given the most for band power and for a waveform."""
    locking = solve_classical_path(path, train, recipe.task, recipe.seed)
    if is_auto(recipe.settings.linear_share):
        full = unlocked + locking * (locked - unlocked)
        # Above zero, as a saved model with a share of zero has no path.
        share = max(0.01, round(full * left_to_the_path(recipe, len(train)), 2))
        recipe.settings.linear_share = path.share = share

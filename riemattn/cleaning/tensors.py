"""The few operations on batches of trials that all remedies share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

TINY = 1e-300  # Stands in for a power of zero in a denominator.


def is_needed(marks: Tensor) -> bool:
    """Tell whether any trial is marked. A graph cannot depend on values, and so always is."""
    return torch.compiler.is_exporting() or bool(marks.any())


def where_needed(
    needed: Tensor, otherwise: Tensor, compute: Callable[..., Tensor], *rows: Any
) -> Tensor:
    """Give ``compute(*rows)`` for the trials that ``needed`` (n_trials,) marks, computing no other."""
    if torch.compiler.is_exporting():
        return torch.where(needed.view(-1, *[1] * (otherwise.ndim - 1)), compute(*rows), otherwise)
    if not needed.any():
        return otherwise
    return otherwise.index_put((needed,), compute(*(each[needed] for each in rows)))


def centred(trials: Tensor) -> Tensor:
    """Subtract the mean along the last axis, such that a constant becomes exactly zero."""
    shifted = trials - trials[..., :1]
    return shifted.sub_(shifted.mean(-1, keepdim=True))


def power(signals: Tensor) -> Tensor:
    """Sum the squares along the last axis."""
    return torch.linalg.vector_norm(signals, dim=-1).square()


def typical_amplitudes(powers: Tensor) -> Tensor:
    """Give each channel's median (n, 1) over the trials in which it has any power (n_trials, n)."""
    return powers.where(powers > 0, torch.nan).nanmedian(0).values.nan_to_num(1).sqrt().unsqueeze(1)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide powers. Nothing over nothing is zero, and no result exceeds 1e12."""
    return numerator / denominator.add(numerator, alpha=1e-12).clamp_min(TINY)

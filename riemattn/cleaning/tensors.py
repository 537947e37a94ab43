"""Small operations on batches of trials, shared by the cleaning steps in this package.

The steps skip trials that have no fault. A graph made by ``torch.export`` cannot branch on the data, so
they skip only through :func:`any_or_exporting` and :func:`apply_where`, which skip nothing in an export.
"""

from collections.abc import Callable

import torch
from torch import Tensor

TINY = 1e-300  # Stands in for a power of zero in a denominator.


def any_or_exporting(mask: Tensor) -> bool:
    """Check whether any entry of a mask is true. Always True during ``torch.export``."""
    return torch.compiler.is_exporting() or bool(mask.any())


def apply_where(
    mask: Tensor, default: Tensor, compute: Callable[..., Tensor], *inputs: Tensor
) -> Tensor:
    """Return ``compute(*inputs)`` for the trials that ``mask`` (n_trials,) selects, and else ``default``.

    The first axis of ``default`` and of every input is the trials. Except during ``torch.export``,
    ``compute`` receives only the selected trials.
    """
    if torch.compiler.is_exporting():
        return torch.where(mask.view(-1, *[1] * (default.ndim - 1)), compute(*inputs), default)
    if not mask.any():
        return default
    return default.index_put((mask,), compute(*(tensor[mask] for tensor in inputs)))


def centred(trials: Tensor) -> Tensor:
    """Subtract the mean along the last axis, such that a constant becomes exactly zero."""
    shifted = trials - trials[..., :1]
    return shifted.sub_(shifted.mean(-1, keepdim=True))


def power(signals: Tensor) -> Tensor:
    """Sum the squares along the last axis, without dividing by its length."""
    return torch.linalg.vector_norm(signals, dim=-1).square()


def typical_amplitudes(powers: Tensor) -> Tensor:
    """Return each channel's median amplitude (n_channels, 1) from powers (n_trials, n_channels).

    Trials in which the channel has no power are ignored. A channel that never has any gets 1.
    """
    return powers.where(powers > 0, torch.nan).nanmedian(0).values.nan_to_num(1).sqrt().unsqueeze(1)


def power_ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide powers safely: 0 / 0 is 0, and no result exceeds 1e12."""
    return numerator / denominator.add(numerator, alpha=1e-12).clamp_min(TINY)

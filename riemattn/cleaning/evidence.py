"""What the training labels say about an apparent fault: whatever tells them apart is signal."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.classical.evidence import phase_locking

CONVINCING = 6.0  # In standard deviations under the hypothesis of no relation.
EXTREME_SHARE = 0.2


def label_groups(design: NDArray) -> list[NDArray]:
    """List the rows of each class, or for each target those of its low, middle and high values."""
    if design.min() >= 0 and (design.max(1) == 1).all() and (design.sum(1) == 1).all():
        return [rows for column in design.T if len(rows := np.flatnonzero(column))]
    edge = max(1, round(EXTREME_SHARE * len(design)))
    orders = np.argsort(design, 0, kind="stable").T
    return [rows for order in orders for rows in np.split(order, [edge, -edge]) if len(rows)]


def by_group(values: Tensor, design: Tensor, quantile: float) -> Tensor:
    """Give a quantile (n_groups, ...) of values (n_trials, ...) within each group of labels."""
    return torch.stack(
        [values[rows].quantile(quantile, 0) for rows in label_groups(design.numpy())]
    )


def tells_labels(features: Tensor, design: Tensor) -> bool:
    """Tell whether features (n_trials, ...) are more alike in trials whose labels are alike."""
    features = (features - features.mean(0)).reshape(len(features), 1, -1)
    if not features.any() or not design.std(0, correction=0).any():
        return False
    return phase_locking((features / features.std()).float(), design.float()) > CONVINCING


def where_needed(needed: Tensor, remedy: Callable[..., Tensor], *rows: Tensor) -> Tensor:
    """Replace those rows of the first tensor that ``needed`` (n_trials,) marks by ``remedy(*rows)``."""
    if torch.compiler.is_exporting():  # A graph cannot depend on the values.
        return torch.where(needed[:, None, None], remedy(*rows), rows[0])
    if not needed.any():
        return rows[0]
    return rows[0].index_put((needed,), remedy(*(each[needed] for each in rows)))


def power(signals: Tensor) -> Tensor:
    """Sum the squares along the last axis."""
    return torch.linalg.vector_norm(signals, dim=-1).square()


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide powers; nothing over nothing is zero."""
    return numerator / (denominator + 1e-12 * numerator).clamp_min(1e-300)

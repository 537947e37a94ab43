"""Set trials aside to monitor training."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skorch.dataset import Dataset
from torch.utils.data import Dataset as TorchDataset
from torch.utils.data import Subset

from riemattn.inputs.trials import Labelled

Split = tuple[Labelled, Labelled | None]


def hold_out(
    data: Labelled, fraction: float, strata: NDArray, groups: NDArray, rng: np.random.Generator
) -> Split:
    """Split off whole ``groups`` (n_trials,) if there are several, else a share of each stratum."""
    if not fraction:
        return data, None

    def count(members: NDArray) -> int:
        return min(max(1, round(fraction * len(members))), len(members) - 1)

    held, labels = np.zeros(len(strata), dtype=bool), np.unique(groups)
    if len(labels) > 1:
        held = np.isin(groups, rng.choice(labels, count(labels), replace=False))
    else:
        for stratum in np.unique(strata):
            members = rng.permutation(np.flatnonzero(strata == stratum))
            held[members[: count(members)]] = True
    if not held.any():
        raise ValueError(
            f"{len(held)} trials are too few to set any aside for validation. Set "
            "`validation_fraction=0`, and use no callback that monitors validation."
        )
    return data.select(~held), data.select(held)


def apply_train_split(
    train_split: Any, data: Labelled, split_params: dict[str, Any], read: Callable[..., Labelled]
) -> Split:
    """Run a skorch splitter. A dataset of its own that it returns goes through ``read(X, y)``."""
    whole = Dataset(np.arange(len(data.y)), data.y)

    def resolve(part: Any) -> Labelled:
        if part is whole:
            return data
        if isinstance(part, Subset) and part.dataset is whole:
            return data.select(np.asarray(part.indices))
        if isinstance(part, TorchDataset):
            return read(part.X, part.y) if isinstance(part, Dataset) else read(part, None)
        raise ValueError(
            f"`train_split` returned a {type(part).__name__}. Use skorch's `ValidSplit`, or "
            "`predefined_split(skorch.dataset.Dataset(X, y))`."
        )

    train, valid = train_split(whole, data.y, **split_params)
    train = resolve(train)
    return train.select(train.weights > 0), None if valid is None else resolve(valid)

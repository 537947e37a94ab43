"""Set trials aside to monitor training."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from skorch.dataset import Dataset
from torch.utils.data import Subset

from riemattn.inputs.trials import Trials


class Labelled(NamedTuple):
    """Trials with their labels or targets (n_trials, ...) and their weights (n_trials,)."""

    trials: Trials
    y: NDArray
    weights: NDArray

    def select(self, index: Any) -> "Labelled":
        """View some of the trials."""
        return Labelled(self.trials.select(index), self.y[index], self.weights[index])


def watches_validation(callbacks: list[Any]) -> bool:
    """Tell whether a callback, such as ``EarlyStopping()``, needs validation trials."""
    return any(
        str(getattr(callback, "monitor", "")).startswith("valid")
        or getattr(callback, "on_train", True) is False
        for callback in (item[1] if isinstance(item, tuple | list) else item for item in callbacks)
    )


def stratified_holdout(strata: NDArray, fraction: float, rng: np.random.Generator) -> NDArray:
    """Mark (n_trials,) a share of each stratum at random, never a stratum's last trial."""
    held = np.zeros(len(strata), dtype=bool)
    for stratum in np.unique(strata):
        members = rng.permutation(np.flatnonzero(strata == stratum))
        held[members[: min(max(1, round(fraction * len(members))), len(members) - 1)]] = True
    return held


def apply_train_split(train_split: Any, data: Labelled, split_params: dict[str, Any]) -> list[Any]:
    """Run a skorch splitter: each part is some of ``data``, a pair (X, y) of its own, or None."""
    whole = Dataset(np.arange(len(data.y)), data.y)

    def resolve(part: Any) -> Any:
        if part is whole:
            return data
        if isinstance(part, Subset) and part.dataset is whole:
            return data.select(np.asarray(part.indices))
        if part is None or isinstance(part, Dataset):
            return None if part is None else (part.X, part.y)
        raise ValueError(
            f"`train_split` returned a {type(part).__name__}. Use skorch's `ValidSplit`, or "
            "`predefined_split(skorch.dataset.Dataset(X, y))`."
        )

    return [resolve(part) for part in train_split(whole, data.y, **split_params)]

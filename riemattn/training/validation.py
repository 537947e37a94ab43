"""Set trials aside to monitor training."""

import inspect
import warnings
from collections.abc import Callable, Mapping

import numpy as np
from skorch.callbacks import Callback
from skorch.dataset import Dataset
from torch.utils.data import Dataset as TorchDataset
from torch.utils.data import Subset

from riemattn.inputs.sequence import Nights
from riemattn.inputs.splits import validation_rows
from riemattn.inputs.training_set import TrainingSet
from riemattn.training.user_callbacks import watches_validation

AUTO_FRACTION = 0.125  # As in MAtt's paper.

Split = tuple[TrainingSet, TrainingSet | None]


def auto_fraction(callbacks: list[Callback], data: TrainingSet, reads_recordings: bool) -> float:
    """Set trials aside if a callback watches them, or if a model of whole nights can spare one."""
    trials, n_nights = data.trials, 0
    if reads_recordings and isinstance(trials, Nights):
        n_nights = len(np.unique(trials.recording[trials.rows]))
    is_wanted = any(map(watches_validation, callbacks)) or n_nights * AUTO_FRACTION >= 1
    return AUTO_FRACTION if is_wanted else 0.0


def hold_out(data: TrainingSet, fraction: float, seed: int) -> Split:
    """Split off a fraction of the distinct trials, as whole groups where there are several."""
    n_given, data = np.count_nonzero(data.weights), data.distinct()
    if not fraction:
        return data, None
    held = validation_rows(data, fraction, np.random.default_rng(seed))
    if not held.any() and len(data) < n_given:
        warnings.warn(
            f"The {n_given} trials are copies of only {len(data)}, too few to set any aside. The "
            "validation scores are those of the training trials.",
            stacklevel=2,
        )
        return data, data
    if not held.any():
        raise ValueError(
            f"{len(held)} trials are too few to set any aside for validation. Set "
            "`validation_fraction=0`, and use no callback that monitors validation."
        )
    return data.select(~held), data.select(held)


def apply_train_split(
    train_split: Callable,
    data: TrainingSet,
    split_params: Mapping[str, object],
    read: Callable[..., TrainingSet],
) -> Split:
    """Run a skorch splitter. A dataset of its own that it returns goes through ``read(X, y)``."""
    whole = Dataset(np.arange(len(data)), data.y)

    def resolve(part: object) -> TrainingSet:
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

    if data.groups is not None and _takes_groups(train_split):
        split_params = {**split_params, "groups": data.groups}
    train_part, valid_part = train_split(whole, data.y, **split_params)
    train = resolve(train_part).distinct()
    if valid_part is None:
        return train, None
    valid = resolve(valid_part)
    is_copy = np.isin(valid.fingerprints, train.fingerprints)
    # A splitter cannot see copies. Validation trials that the user has chosen stay as they are.
    if isinstance(valid_part, Subset) and not is_copy.all():
        valid = valid.select(~is_copy)
    return train, valid


def _takes_groups(train_split: Callable) -> bool:
    arguments = inspect.signature(train_split).parameters
    return "groups" in arguments or any(
        each.kind == each.VAR_KEYWORD for each in arguments.values()
    )

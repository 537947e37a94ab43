"""Split a training set into the trials to train on and the trials that monitor training.

``NetworkEstimator`` calls ``apply_train_split`` if the user has set ``train_split``, and otherwise
``split_off_validation``. Both merge copies of a trial in the training part, and try to keep a trial's
copies out of the validation part.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping

import numpy as np
from skorch.callbacks import Callback
from skorch.dataset import Dataset
from torch.utils.data import Dataset as TorchDataset
from torch.utils.data import Subset

from riemattn.inputs.sequence import Nights
from riemattn.inputs.splits import validation_mask
from riemattn.inputs.training_set import TrainingSet, is_among
from riemattn.training.user_callbacks import watches_validation

AUTO_FRACTION = 0.125  # As in MAtt's paper.

Split = tuple[TrainingSet, TrainingSet | None]  # The training and the validation trials.


def auto_fraction(callbacks: list[Callback], data: TrainingSet, reads_recordings: bool) -> float:
    """Return the value of ``validation_fraction="auto"``, which is an eighth or zero.

    It is an eighth if a callback needs validation trials, or if the model reads whole recordings
    (``reads_recordings``) and an eighth of them is at least one recording.
    """
    trials, n_nights = data.trials, 0
    if reads_recordings and isinstance(trials, Nights):
        n_nights = len(np.unique(trials.recording[trials.rows]))
    is_wanted = any(map(watches_validation, callbacks)) or n_nights * AUTO_FRACTION >= 1
    return AUTO_FRACTION if is_wanted else 0.0


def split_off_validation(data: TrainingSet, fraction: float, seed: int) -> Split:
    """Set aside a fraction of the distinct trials for validation, as whole groups where possible.

    The validation part of the result is None if ``fraction`` is zero.
    """
    n_given, data = np.count_nonzero(data.weights), data.distinct()
    if not fraction:
        return data, None
    is_validation = validation_mask(data, fraction, np.random.default_rng(seed))
    if not is_validation.any() and len(data) < n_given:
        warnings.warn(
            f"The {n_given} trials are copies of only {len(data)}, too few to set any aside. The "
            "validation scores are those of the training trials.",
            stacklevel=2,
        )
        return data, data
    if not is_validation.any():
        raise ValueError(
            f"{len(is_validation)} trials are too few to set any aside for validation. Set "
            "`validation_fraction=0`, and use no callback that monitors validation."
        )
    return data.select(~is_validation), data.select(is_validation)


def apply_train_split(
    train_split: Callable,
    data: TrainingSet,
    split_params: Mapping[str, object],
    read: Callable[..., TrainingSet],
) -> Split:
    """Split the trials with the user's skorch splitter.

    Parameters
    ----------
    train_split : callable
        The splitter. It is given a dataset of trial indices, the labels, and the groups if it takes
        them.
    data : TrainingSet
        The trials to split.
    split_params : mapping
        Further keyword arguments for the splitter.
    read : callable
        ``read(X, y)`` makes a training set. It is used if the splitter returns a dataset of its own, as
        ``predefined_split`` does.

    Returns
    -------
    train : TrainingSet
        The distinct training trials.
    valid : TrainingSet or None
        The validation trials, if the splitter returns any.
    """
    indices = Dataset(np.arange(len(data)), data.y)

    def as_training_set(part: object) -> TrainingSet:
        if part is indices:
            return data
        if isinstance(part, Subset) and part.dataset is indices:
            return data.select(np.asarray(part.indices))
        if isinstance(part, TorchDataset):
            return read(part.X, part.y) if isinstance(part, Dataset) else read(part, None)
        raise ValueError(
            f"`train_split` returned a {type(part).__name__}. Use skorch's `ValidSplit`, or "
            "`predefined_split(skorch.dataset.Dataset(X, y))`."
        )

    if data.groups is not None and _takes_groups(train_split):
        split_params = {**split_params, "groups": data.groups}
    train_part, valid_part = train_split(indices, data.y, **split_params)
    train = as_training_set(train_part).distinct()
    if valid_part is None:
        return train, None
    valid = as_training_set(valid_part)
    is_copy = is_among(valid.fingerprints, train.fingerprints)
    # The splitter sees only indices, so it may put copies of training trials in the validation part.
    # Drop those, but leave a validation set that the user has supplied as it is.
    if isinstance(valid_part, Subset) and not is_copy.all():
        valid = valid.select(~is_copy)
    return train, valid


def _takes_groups(train_split: Callable) -> bool:
    arguments = inspect.signature(train_split).parameters
    return "groups" in arguments or any(
        argument.kind == argument.VAR_KEYWORD for argument in arguments.values()
    )

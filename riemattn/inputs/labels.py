"""Extract labels that come inside X: in a torch dataset, or as the events of Epochs.

The estimators call :func:`resolve_labels` before they read ``y``. MNE may give the same event another
integer code in each file, so this module also translates event codes, by their names, to the codes that
the model saw in ``fit``.
"""

import warnings

import mne
import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from riemattn.inputs.epochs import as_epochs_list
from riemattn.inputs.tasks import Classes, Task
from riemattn.inputs.trials import TrialsLike


def unpack_dataset(X: TrialsLike) -> tuple[TrialsLike, NDArray | None]:
    """Split a torch dataset of (trial, label) pairs into a list of trials and an array of labels.

    A list of such pairs, which scikit-learn's splitters make of a dataset, is split likewise. Any other X
    is returned as it is, with None for the labels.
    """
    is_dataset = isinstance(X, torch.utils.data.Dataset) and hasattr(X, "__len__")
    if not (is_dataset or isinstance(X, list)) or not len(X):
        return X, None
    if not isinstance(X[0], tuple | list) or len(getattr(X[0][0], "shape", ())) < 2:
        return X, None
    items = [X[index] for index in range(len(X))]  # braindecode's have a third element.
    labels = np.array([_as_array(item[1]) for item in items]) if len(items[0]) > 1 else None
    return [_as_array(item[0]) for item in items], labels


def resolve_labels(
    X: TrialsLike, y: ArrayLike | None, task: Task | type[Task]
) -> tuple[TrialsLike, ArrayLike | None]:
    """Return the trials and their labels, taking the labels from X if ``y`` is None.

    Parameters
    ----------
    X : array-like, mne.Epochs, list of mne.Epochs or torch dataset
        A dataset supplies its own labels. For a classifier, Epochs supply their events: by name in the
        first fit, and later by name or by code, whichever the model's classes are.
    y : array-like or None
        The user's labels. If they are the event codes of X, see :func:`to_training_codes`.
    task : Classes or Targets, or one of these two types
        The task of a fitted model or, before the first fit, its type.

    Returns
    -------
    X : array-like, mne.Epochs or list of mne.Epochs
        As it was passed, except that a dataset is unpacked.
    y : array-like or None
        None if neither the user nor X supplies labels.
    """
    X, dataset_labels = unpack_dataset(X)
    if task.is_classification and (runs := as_epochs_list(X)) and (y is None or len(runs) > 1):
        codes, names = _codes_and_names(runs)
        if y is None:
            if not isinstance(task, Classes):  # The first fit, which has no classes yet.
                return X, names
            return X, task.of_events(_translate_codes(codes, names, task), names)
        _warn_of_mixed_codes(codes, names, np.asarray(y))
    return X, dataset_labels if y is None else to_training_codes(X, y, task)


def to_training_codes(
    X: TrialsLike, y: ArrayLike | None, task: Task | type[Task]
) -> ArrayLike | None:
    """Translate ``y``, if it is the event codes of X, to the codes that those events had in fit.

    Any other ``y`` is returned as it is.
    """
    if y is None or not isinstance(task, Classes) or not has_other_codes(X, task):
        return y
    codes, names = _codes_and_names(as_epochs_list(X) or [])
    return _translate_codes(codes, names, task) if np.array_equal(codes, y) else y


def has_other_codes(X: TrialsLike, task: Task | type[Task]) -> bool:
    """Check whether the model's classes are event codes, and X has another code for one of the events."""
    training_codes = getattr(task, "event_codes", None)
    return training_codes is not None and any(
        training_codes.get(name, code) != code
        for run in as_epochs_list(X) or []
        for name, code in run.event_id.items()
    )


def event_codes_of(X: TrialsLike) -> dict[str, int] | None:
    """Return the code of each event name in the Epochs X, or None if a name has several codes."""
    codes, names = _codes_and_names(as_epochs_list(X) or [])
    pairs = set(zip(names.tolist(), codes.tolist(), strict=True))
    return dict(sorted(pairs)) if len(pairs) == len(set(names.tolist())) else None


def are_event_codes(X: TrialsLike, y: NDArray) -> bool | None:
    """Check whether ``y`` equals the event codes of X. Return None if X is not Epochs."""
    runs = as_epochs_list(X)
    return _codes_and_names(runs)[0].tolist() == y.tolist() if runs else None


def _translate_codes(codes: NDArray, names: NDArray, task: Classes) -> NDArray:
    """Return the code (n_trials,) that each event had in fit. An event that is new keeps its code."""
    training_codes = task.event_codes or {}
    return np.array(list(map(training_codes.get, names.tolist(), codes.tolist())))


def _as_array(value: ArrayLike | torch.Tensor) -> NDArray:
    return value.numpy(force=True) if torch.is_tensor(value) else np.asarray(value)


def _codes_and_names(runs: list[mne.BaseEpochs]) -> tuple[NDArray, NDArray]:
    """Return the code and the name (n_trials,) of each trial's event, after dropping bad epochs."""
    codes, names = [], []
    for run in runs:
        run.drop_bad(verbose="error")
        name_of = {code: name for name, code in run.event_id.items()}
        run_codes = run.events[:, 2].tolist()
        codes += run_codes
        names += [name_of.get(code, str(code)) for code in run_codes]
    return np.array(codes), np.array(names)


def _warn_of_mixed_codes(codes: NDArray, names: NDArray, y: NDArray) -> None:
    """Warn if ``y`` was made from event codes that stand for different events in different runs."""

    def determines(keys: NDArray, values: NDArray) -> bool:
        pairs = set(zip(keys.tolist(), values.tolist(), strict=True))
        return len(pairs) == len(set(keys.tolist()))

    # If each name has only one label, the files just spell their events differently, which is harmless.
    follows_codes = y.shape == codes.shape and determines(codes, y) and not determines(names, y)
    if follows_codes and not determines(codes, names):
        warnings.warn(
            "`y` follows the event codes, but the Epochs' `event_id` give one code several "
            "meanings. Pass y=None to label the trials by the events' names.",
            stacklevel=2,
        )

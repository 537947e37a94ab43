"""Labels that come inside X: in a torch dataset, or as the events of Epochs."""

import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.inputs.epochs import as_epochs_list
from riemattn.inputs.tasks import Classes


def unpack_dataset(X: Any) -> tuple[Any, Any]:
    """Split a dataset of (trial, label) pairs, or a list of them as a splitter makes, into X and y."""
    is_dataset = isinstance(X, torch.utils.data.Dataset) and hasattr(X, "__len__")
    if not (is_dataset or isinstance(X, list)) or not len(X):
        return X, None
    if not isinstance(X[0], tuple | list) or len(getattr(X[0][0], "shape", ())) < 2:
        return X, None
    items = [X[index] for index in range(len(X))]  # braindecode's have a third part.
    labels = np.array([_as_array(item[1]) for item in items]) if len(items[0]) > 1 else None
    return [_as_array(item[0]) for item in items], labels


def with_labels(X: Any, y: Any, task: Any) -> tuple[Any, Any]:
    """Give X and y, taking a missing y from a dataset or, for a classifier, from the events.

    ``task`` is that of a fitted model, or before the first fit its class.
    """
    X, own = unpack_dataset(X)
    if task.is_classification and (parts := as_epochs_list(X)) and (y is None or len(parts) > 1):
        codes, names = _events(parts)
        if y is None and not isinstance(task, Classes):
            return X, names
        if y is None:
            return X, task.of_events(_as_in_training(codes, names, task), names)
        _warn_of_mixed_codes(codes, names, np.asarray(y))
    return X, own if y is None else in_training_codes(X, y, task)


def in_training_codes(X: Any, y: Any, task: Any) -> Any:
    """Translate labels that are the event codes of X into the codes that those events had in fit."""
    if y is None or not has_other_codes(X, task):
        return y
    codes, names = _events(as_epochs_list(X) or [])
    return _as_in_training(codes, names, task) if np.array_equal(codes, y) else y


def has_other_codes(X: Any, task: Any) -> bool:
    """Tell whether Epochs give an event another code than the one that a model learned as its class."""
    known = getattr(task, "event_codes", None)
    return known is not None and any(
        known.get(name, code) != code
        for part in as_epochs_list(X) or []
        for name, code in part.event_id.items()
    )


def event_codes_of(X: Any) -> dict[str, int] | None:
    """Give the code of each event's name in some Epochs, unless a name has several."""
    codes, names = _events(as_epochs_list(X) or [])
    pairs = set(zip(names.tolist(), codes.tolist(), strict=True))
    return dict(sorted(pairs)) if len(pairs) == len(set(names.tolist())) else None


def are_event_codes(X: Any, y: NDArray) -> bool | None:
    """Tell whether labels are the codes of the events in X; None if it has no events."""
    parts = as_epochs_list(X)
    return _events(parts)[0].tolist() == y.tolist() if parts else None


def _as_in_training(codes: NDArray, names: NDArray, task: Classes) -> NDArray:
    known = task.event_codes or {}
    return np.array(list(map(known.get, names.tolist(), codes.tolist())))


def _as_array(value: Any) -> NDArray:
    return value.numpy(force=True) if torch.is_tensor(value) else np.asarray(value)


def _events(parts: list[Any]) -> tuple[NDArray, NDArray]:
    codes, names = [], []
    for part in parts:
        part.drop_bad(verbose="error")
        name_of = {code: name for name, code in part.event_id.items()}
        codes += (own := part.events[:, 2].tolist())
        names += [name_of.get(code, str(code)) for code in own]
    return np.array(codes), np.array(names)


def _warn_of_mixed_codes(codes: NDArray, names: NDArray, y: NDArray) -> None:
    def decides(cause: NDArray, effect: NDArray) -> bool:
        pairs = set(zip(cause.tolist(), effect.tolist(), strict=True))
        return len(pairs) == len(set(cause.tolist()))

    # Names that merely differ between files, each with one label, do no harm.
    follows_codes = y.shape == codes.shape and decides(codes, y) and not decides(names, y)
    if follows_codes and not decides(codes, names):
        warnings.warn(
            "`y` follows the event codes, but the Epochs' `event_id` give one code several "
            "meanings. Pass y=None to label the trials by the events' names.",
            stacklevel=2,
        )

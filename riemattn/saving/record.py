"""A fitted model as plain values and arrays: the form between the live model and the bytes of a file.

``model.records`` converts between a model and a record, and ``saving.archive`` serialises the record.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from riemattn.inputs.parts import SavedState
from riemattn.inputs.versioning import STAMP, VERSION


@dataclass(kw_only=True)
class Record:
    """Everything that is saved of a fitted model. The field names are part of the file format.

    Attributes
    ----------
    estimator : str
        The estimator's class name.
    requested : dict
        The settings as the user gave them.
    defaults : list of str
        The names of the settings that were left at their defaults.
    settings : dict
        The settings with every ``"auto"`` resolved.
    layout, coding : dict
        The fields of the trials' ``Layout``, and of the ``Task`` that encodes ``y``.
    statistics : dict
        The state of the preparation, which turns trials into the network's inputs.
    seed : int
        The seed of the latest fit.
    weights : dict of str to Tensor
        The network's ``state_dict``.
    module : dict
        What identifies the network and its arguments, if it is the user's own module.
    best : dict or None
        The score and the weights of the best epoch so far, in a run that is under way.
    cleaning : dict or None
        The state of the cleaner.
    totals : dict
        The ``RunningTotals`` of the training labels and weights.
    classical : dict or None
        The classical decoders.
    components : dict or None
        The spatial filters and patterns.
    alignment : dict or None
        The common mean covariance of the groups.
    calibration : dict or None
        What ``adapt`` has learned about the present subject.
    provenance : dict
        The history of training.
    riemattn_version : str
        The release that wrote the file.
    optimizer : dict or None
        The optimizer's ``state_dict``. Only a pickle has it.
    frozen : list of str
        The names of the network's parameters that require no gradient. Only a pickle has them.
    """

    estimator: str
    requested: SavedState
    defaults: list[str] = field(default_factory=list)
    settings: SavedState
    layout: SavedState
    coding: SavedState
    statistics: SavedState
    seed: int
    weights: dict[str, Tensor] = field(default_factory=dict)
    module: SavedState = field(default_factory=dict)
    best: Any = None
    cleaning: SavedState | None = None
    totals: SavedState = field(default_factory=dict)
    classical: SavedState | None = None
    components: SavedState | None = None
    alignment: SavedState | None = None
    calibration: SavedState | None = None
    provenance: SavedState = field(default_factory=dict)
    riemattn_version: str = VERSION
    optimizer: SavedState | None = None
    frozen: list[str] = field(default_factory=list)


def is_close(first: object, second: object) -> bool:
    """Check whether two nested values are equal to within rounding.

    Dictionaries are compared on the keys that both have, except for version stamps and event codes.
    """
    if isinstance(first, dict) and isinstance(second, dict):
        shared = (first.keys() & second.keys()) - {*STAMP, "are_event_codes", "event_codes"}
        return all(is_close(first[key], second[key]) for key in shared)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(is_close, first, second))
    first, second = np.asarray(first), np.asarray(second)
    if first.shape == second.shape and first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(
            first, second, atol=1e-5 * np.abs(first[np.isfinite(first)]).max(initial=0)
        )
    return np.array_equal(first, second)

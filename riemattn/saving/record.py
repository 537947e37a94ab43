"""A fitted model as plain values and arrays."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from riemattn.inputs.versioning import STAMP, VERSION


@dataclass(kw_only=True)
class Record:
    """All that is saved of a fitted model. The dictionaries hold the fields of its parts."""

    estimator: str
    requested: dict[str, Any]  # The settings as given,
    defaults: list[str] = field(default_factory=list)  # those of them that were left alone,
    settings: dict[str, Any]  # and what "auto" became.
    layout: dict[str, Any]
    coding: dict[str, Any]  # The task.
    statistics: dict[str, Any]  # The preparation's state.
    seed: int
    weights: dict[str, Tensor] = field(default_factory=dict)  # Of the network.
    module: dict[str, Any] = field(default_factory=dict)  # What names it, if it is the user's.
    best: Any = None  # The best epoch of a run that is under way.
    cleaning: dict[str, Any] | None = None  # The cleaner's state.
    totals: dict[str, Any] = field(default_factory=dict)  # Running, of training.
    classical: dict[str, Any] | None = None  # The classical decoders.
    components: dict[str, Any] | None = None  # Spatial filters and patterns.
    alignment: dict[str, Any] | None = None  # The common mean of the groups.
    calibration: dict[str, Any] | None = None  # Of the present person.
    provenance: dict[str, Any] = field(default_factory=dict)  # How the model came about.
    riemattn_version: str = VERSION  # Of the release that wrote the file.
    # Only in a pickle.
    optimizer: dict[str, Any] | None = None
    frozen: list[str] = field(default_factory=list)


def is_close(first: Any, second: Any) -> bool:
    """Compare nested values to within rounding, on the keys that their dictionaries share."""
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

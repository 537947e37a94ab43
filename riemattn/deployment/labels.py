"""Which annotations of a recording the live decoder learns from, and as which class or target."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.recordings import AnnotatedSpan, Recording, is_bad, is_boundary

# The setting `labels`: descriptions, a class or target for each description, or None for all.
Labels = Collection[str] | Mapping[str, Any] | None


def labelled_stretches(recording: Recording, labels: Labels) -> list[AnnotatedSpan]:
    """List the annotations that ``labels`` names, or else all that are neither bad nor boundaries."""
    return [
        stretch
        for stretch in recording.stretches()
        if (
            not (is_bad(stretch.description) or is_boundary(stretch.description))
            if labels is None
            else stretch.description in labels
        )
    ]


def labels_of(stretches: list[AnnotatedSpan], labels: Labels, is_classification: bool) -> NDArray:
    """Give the class or target (n_stretches,) of some annotations."""
    descriptions = [stretch.description for stretch in stretches]
    values = (
        [labels[each] for each in descriptions] if isinstance(labels, Mapping) else descriptions
    )
    if is_classification:
        return np.array(values)
    try:
        return np.array(values, float)
    except ValueError as error:
        raise ValueError(
            f"For a regressor, each annotation must be a number. Name the annotations to learn from "
            f"in `labels`, as a list or as a dictionary of their targets. {error}"
        ) from error


def warn_of_unused_labels(stretches: list[AnnotatedSpan], labels: Labels) -> None:
    """Warn of descriptions that ``labels`` names and no recording has, as they may be misspelt."""
    named = set() if labels is None else set(labels)
    if unused := sorted(named - {stretch.description for stretch in stretches}):
        warnings.warn(
            f"`labels` names {unused}, but no annotation has such a description.", stacklevel=2
        )


def overlapping_classes(stretches: list[AnnotatedSpan], y: NDArray, is_cued: bool) -> set[str]:
    """Name the annotations of one recording that overlap one of another class.

    Cues may follow each other faster than they last, so of those only one inside another counts.
    """
    found: set[str] = set()
    starts, stops = np.array([stretch[:2] for stretch in stretches], int).reshape(-1, 2).T
    for index, (start, stop, description) in enumerate(stretches):
        shared = np.minimum(stop, stops) - np.maximum(start, starts)
        is_inside = (start <= starts) & (starts < max(stop, start + 1)) & (stops <= stop)
        # Rounding may give two neighbours one sample in common.
        overlaps = is_inside if is_cued else shared > 1
        is_other = (y != y[index]).reshape(len(y), -1).any(1)
        if others := np.flatnonzero(overlaps & is_other).tolist():
            found |= {description, *(stretches[other].description for other in others)}
    return found

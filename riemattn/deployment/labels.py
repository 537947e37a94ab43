"""Select the annotations that a live decoder learns from, and map them to classes or targets.

These functions interpret the ``labels`` setting of ``OnlineDecoder``, for ``online.py`` and
``calibration.py``.
"""

import warnings
from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import NDArray

from riemattn.inputs.recordings import AnnotatedSpan, Recording, is_bad_annotation, is_boundary

# The setting `labels`: the descriptions to learn from, a mapping from each of them to its class or
# target, or None for all descriptions.
Labels = Collection[str] | Mapping[str, object] | None


def labelled_annotations(recording: Recording, labels: Labels) -> list[AnnotatedSpan]:
    """List the annotations that ``labels`` names, or else all that are neither bad nor boundaries."""
    annotations = recording.annotated_spans()
    if labels is not None:
        return [span for span in annotations if span.description in labels]
    return [
        span
        for span in annotations
        if not (is_bad_annotation(span.description) or is_boundary(span.description))
    ]


def annotation_labels(
    annotations: list[AnnotatedSpan], labels: Labels, is_classification: bool
) -> NDArray:
    """Return each annotation's class or target: its description, or what ``labels`` maps that to."""
    descriptions = [span.description for span in annotations]
    values = (
        [labels[description] for description in descriptions]
        if isinstance(labels, Mapping)
        else descriptions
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


def warn_of_unused_labels(annotations: list[AnnotatedSpan], labels: Labels) -> None:
    """Warn of descriptions that ``labels`` names and no recording has, as they may be misspelt."""
    named = set() if labels is None else set(labels)
    if unused := sorted(named - {span.description for span in annotations}):
        warnings.warn(
            f"`labels` names {unused}, but no annotation has such a description.", stacklevel=2
        )


def overlapping_descriptions(
    annotations: list[AnnotatedSpan], y: NDArray, is_cued: bool
) -> set[str]:
    """Return the descriptions of a recording's annotations that overlap a differently labelled one.

    ``y`` holds the label of each annotation. In a cued paradigm (``is_cued``) the next cue may come before
    an annotation ends, so there only an annotation that lies wholly inside another counts.
    """
    descriptions: set[str] = set()
    starts, stops = np.array([span[:2] for span in annotations], int).reshape(-1, 2).T
    for index, (start, stop, description) in enumerate(annotations):
        n_shared = np.minimum(stop, stops) - np.maximum(start, starts)
        is_inside = (start <= starts) & (starts < max(stop, start + 1)) & (stops <= stop)
        # Rounding may leave adjacent annotations with one sample in common, which is no overlap.
        overlaps = is_inside if is_cued else n_shared > 1
        has_other_label = (y != y[index]).reshape(len(y), -1).any(1)
        if others := np.flatnonzero(overlaps & has_other_label).tolist():
            descriptions |= {description, *(annotations[other].description for other in others)}
    return descriptions

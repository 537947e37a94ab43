"""What a fit of the accuracy benchmark gets beyond its own training trials, or instead of them."""

from typing import Any

import numpy as np

from riemattn import Recenter


def shuffled(train: Any, seed: int) -> Any:
    """Break the tie between trials and labels."""
    return train._replace(y=np.random.default_rng(seed).permutation(train.y))


def recentred(part: Any) -> Any:
    """Whiten each session of each subject by its own trials, without their labels."""
    groups = [
        f"{subject}/{session}" for subject, session in zip(part.subject, part.session, strict=True)
    ]
    return part._replace(X=Recenter().fit_transform(part.X, groups=groups))


def other_subjects(splits: list, train: Any, test: Any) -> Any:
    """Gather a training set of every subject who is in neither part."""
    parts, taken = [], {*train.subject, *test.subject}
    for other, _ in splits:
        if taken.isdisjoint(other.subject):
            parts.append(other)
            taken.update(other.subject)
    if not parts:
        raise ValueError(
            "No subject is left to pretrain on. Choose `--tasks` that train within one subject."
        )
    return type(train)(*map(np.concatenate, zip(*parts, strict=True)))
